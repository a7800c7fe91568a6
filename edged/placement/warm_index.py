"""What is warm where, as a dispatcher or the controller last heard."""

import math
from collections.abc import Mapping
from operator import attrgetter

from edged.placement.updates import PINNED, Held, Warmth

_WORTH = attrgetter("worth")
_NOWHERE: Mapping[str, "Site"] = {}


class Site:
    """A computer's memory for deployed lambdas."""

    __slots__ = ("_victims", "free", "held", "labels", "memory", "name")

    def __init__(self, name: str) -> None:
        self.name = name
        self.labels: frozenset[str] = frozenset()
        self.memory = self.free = 0
        self.held: dict[str, Held] = {}
        self._victims: list[Held] | None = None

    def price(self, footprint: int, patient: bool = False) -> float:
        """The worth that would be evicted to make room now, or once the busy ones have ended."""
        short, price = footprint - self.free, 0.0
        if short <= 0:
            return 0.0
        for victim in self._victims or self.victims():
            if patient or not victim.busy:
                price += victim.worth * victim.footprint
                short -= victim.footprint
                if short <= 0:
                    return price
        return math.inf

    def loss(self, footprint: int) -> float:
        """The price now, or else later."""
        price = self.price(footprint)
        return price if price < math.inf else self.price(footprint, patient=True)

    def dearest(self, footprint: int) -> float:
        """The highest worth among those that would be evicted to make room now."""
        short, dearest = footprint - self.free, -math.inf
        for victim in self.victims():
            if short > 0 and not victim.busy:
                short, dearest = short - victim.footprint, victim.worth
        return dearest if short <= 0 else math.inf

    def victims(self) -> list[Held]:
        if self._victims is None:
            held = [each for each in self.held.values() if each.worth < PINNED]
            self._victims = sorted(held, key=_WORTH)
        return self._victims

    def put(self, held: Held) -> None:
        self.held[held.name] = held
        self._victims = None

    def recount(self) -> None:
        """Further instances count as free, since they are the first to go."""
        self.free = self.memory - sum(each.footprint for each in self.held.values())
        self._victims = None


class WarmIndex:
    def __init__(self) -> None:
        self.sites: dict[str, Site] = {}
        self._heard: dict[str, Warmth] = {}
        self._where: dict[str, dict[str, Site]] = {}

    def where(self, name: str) -> Mapping[str, Site]:
        """The computers on which a lambda is warm or on its way."""
        return self._where.get(name, _NOWHERE)

    def heard(self) -> list[Warmth]:
        return list(self._heard.values())

    def warm_on(self, computer: str) -> list[str]:
        site = self.sites.get(computer)
        return [name for name, held in site.held.items() if held.ready] if site else []

    def update(self, warmth: Warmth) -> list[str]:
        """Returns the lambdas that have come, gone or changed their readiness."""
        site = self.sites.setdefault(warmth.computer, Site(warmth.computer))
        self._heard[site.name] = warmth
        before, site.held = site.held, {held.name: held for held in warmth.held}
        site.memory, site.labels = warmth.memory, warmth.labels
        site.recount()
        changed = []
        for name, held in site.held.items():
            old = before.pop(name, None)
            if old is None:
                self._where.setdefault(name, {})[site.name] = site
            if old is None or old.ready != held.ready:
                changed.append(name)
        for name in before:
            self._unlist(name, site)
        return changed + list(before)

    def remove(self, computer: str) -> list[str]:
        if computer not in self.sites:
            return []
        changed = self.update(Warmth(computer, 0, frozenset(), ()))
        del self.sites[computer], self._heard[computer]
        return changed

    def expect(self, site: Site, held: Held) -> list[str]:
        """Act as if the computer had this, until it says otherwise. Returns what it evicts."""
        evicted = []
        if held.name not in site.held:
            for victim in site.victims():
                if site.free < held.footprint and not victim.busy:
                    site.free += victim.footprint
                    evicted.append(victim.name)
                    del site.held[victim.name]
                    self._unlist(victim.name, site)
            self._where.setdefault(held.name, {})[site.name] = site
            site.free -= held.footprint
        site.put(held)
        return evicted

    def retract(self, computer: str) -> list[str]:
        """What was expected has not come, so nothing was evicted for it either."""
        return self.update(self._heard[computer]) if computer in self._heard else []

    def _unlist(self, name: str, site: Site) -> None:
        del self._where[name][site.name]
        if not self._where[name]:
            del self._where[name]
