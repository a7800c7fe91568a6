"""The computers, as the controller knows them: what they hold, and how far they are."""

import math
from collections.abc import Iterator, Mapping, Sequence

from edged.placement.demand import Demand
from edged.placement.warm_index import Site, WarmIndex

_FEW = 10
_NEAREST = 3
_MAX_LISTS = 4096


class Territory(WarmIndex):
    def __init__(self) -> None:
        super().__init__()
        self._distances: dict[str, dict[str, float]] = {}  # By dispatcher and computer.
        self._farthest: dict[str, float] = {}
        self._lists: dict[tuple[str, frozenset[str]], list[Site]] = {}
        self._turn = 0

    def distance(self, dispatcher: str, computer: str) -> float:
        """The round trip. One that has not been measured is taken to be the longest."""
        known = self._distances.get(dispatcher)
        return known.get(computer, self._farthest[dispatcher]) if known else 0.0

    def able(self, demand: Demand, dispatcher: str = "") -> Sequence[Site]:
        """The computers with the labels that it needs, the nearest to a dispatcher first."""
        needs = demand.terms.needs
        sites = self._lists.get((dispatcher, needs))
        if sites is None:
            sites = [site for site in self.sites.values() if needs <= site.labels]
            if known := self._distances.get(dispatcher):
                sites.sort(key=lambda site: known.get(site.name, math.inf))
            if len(self._lists) >= _MAX_LISTS:
                self._lists.clear()
            self._lists[dispatcher, needs] = sites
        return sites

    def shortlist(
        self, demand: Demand, dispatcher: str, now: float, others: int = 2
    ) -> Iterator[Site]:
        """Where it is cold and may be started: of a large fleet, the nearest and others in turn."""
        sites = self.able(demand, dispatcher)
        if len(sites) > _FEW + others:
            self._turn += others
            far = range(self._turn, self._turn + others)
            count = len(sites) - _NEAREST
            sites = [*sites[:_NEAREST], *[sites[_NEAREST + other % count] for other in far]]
        return (site for site in sites if self.is_open(site, demand, now))

    def is_open(self, site: Site, demand: Demand, now: float) -> bool:
        if demand.name in site.held or site.name in demand.ordered:
            return False
        shunned = demand.shunned.get(site.name)
        return demand.footprint <= site.memory and not (shunned and now < shunned[0])

    def measured(self, dispatcher: str, distances: Mapping[str, float]) -> None:
        known = self._distances.setdefault(dispatcher, {})
        known.update(distances)
        if len(known) > 2 * len(self.sites) + 64:
            known = {name: known[name] for name in known.keys() & self.sites.keys()}
            self._distances[dispatcher] = known
        self._farthest[dispatcher] = max(known.values(), default=0.0)
        self._lists = {key: sites for key, sites in self._lists.items() if key[0] != dispatcher}

    def forget(self, dispatcher: str) -> None:
        self._distances.pop(dispatcher, None)
        self._farthest.pop(dispatcher, None)

    def reshaped(self) -> None:
        """A computer has come or gone, or has other labels."""
        self._lists.clear()
