"""The controller's side: it asks the scheme about each lambda, and sends out what follows."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from edged.placement.demand import Demand
from edged.placement.scheme import Scheme, Wish
from edged.placement.settings import Terms
from edged.placement.territory import Territory
from edged.placement.updates import PINNED, Held, Order, Report, Warmth
from edged.placement.warm_index import Site
from edged.system.clock import Clock, Timer
from edged.telemetry.recorder import Recorder

ROUND = 0.25  # The least time between two rounds.
SLICE = 50  # Lambdas or orders, after which a round lets the reactor do other work.
ORDER_TIME = 1.0  # Within which a computer that obeys has said so.
LONGEST_SHUNNING = 30.0
_PIN_AGAIN = 5.0  # When there was no room.
_TOLERANCE = 1.3  # A smaller change in worth is not sent.


class Planner:
    def __init__(
        self,
        scheme: Scheme,
        clock: Clock,
        recorder: Recorder,
        send: Callable[[str, list[Order]], object],
        patience: float = 0.0,
    ) -> None:
        """It waits for `patience`, so that after a restart it first hears what is warm."""
        self.scheme = scheme
        self.territory = Territory()
        self.demands: dict[str, Demand] = {}
        self.plans = 0
        self._clock = clock
        self._record = recorder.sink("events")
        self._send = send
        self._pending: dict[str, None] = {}  # Lambdas to plan for in the next round.
        self._round: list[str] = []  # What is left of this one.
        self._reviews: list[tuple[float, str]] = []
        self._orders: defaultdict[str, list[Order]] = defaultdict(list)
        self._reshaped = False
        self._timer = Timer(clock)
        self._next_round = clock.seconds() + patience

    @property
    def busy(self) -> bool:
        """Whether anything is still to be planned for, or to be started."""
        held = (each for site in self.territory.sites.values() for each in site.held.values())
        planning = self._round or self._pending or self._reshaped
        return bool(planning) or not all(each.ready for each in held)

    def deploy(self, lambdas: Mapping[str, Terms]) -> None:
        """All that are deployed now."""
        known, self.demands = self.demands, {}
        for name, terms in lambdas.items():
            demand = self.demands[name] = known.get(name) or Demand(name, terms)
            if name not in known or terms != demand.terms:
                demand.terms, demand.footprint = terms, terms.footprint or demand.footprint
                demand.start_up = terms.start_up or demand.start_up
                demand.shunned.clear()
                self._consider([name])

    def lacks_copies(self, name: str) -> bool:
        """Whether fewer are ready and pinned than its `warm` asks for and the fleet can hold."""
        demand = self.demands.get(name)
        if demand is None:
            return False
        able = sum(demand.footprint <= site.memory for site in self.territory.able(demand))
        copies = (site.held[name] for site in self.territory.where(name).values())
        ready = sum(copy.ready and copy.worth == PINNED for copy in copies)
        return ready < min(demand.terms.warm, able)

    def heard(self, warmth: Warmth) -> bool:
        """Whether a lambda has come, gone or changed its readiness."""
        site = self.territory.sites.get(warmth.computer)
        if site is None or (site.labels, site.memory) != (warmth.labels, warmth.memory):
            self._reshape()
        # A new version, or a computer that has lost touch, has forgotten its orders.
        ordered = {name for name, held in site.held.items() if held.order} if site else set()
        self._consider(h.name for h in warmth.held if not h.order and h.name in ordered)
        self._consider(changed := self.territory.update(warmth))
        for held in warmth.held:
            if demand := self.demands.get(held.name):
                demand.ordered.pop(warmth.computer, None)
                if held.ready:
                    demand.footprint, demand.start_up = held.footprint, held.start_up
                    demand.shunned.pop(warmth.computer, None)
        return bool(changed)

    def lost(self, computer: str) -> None:
        if computer in self.territory.sites:
            for name in self.territory.remove(computer):
                if name in self.demands:
                    self.demands[name].lost = computer
            self._reshape()

    def reported(self, dispatcher: str, report: Report) -> None:
        now = self._clock.seconds()
        if report.distances:
            self.territory.measured(dispatcher, report.distances)
        for use in report.uses:
            if use.name in self.demands:
                self.demands[use.name].note(dispatcher, use, now)
        self._consider(use.name for use in report.uses)

    def stop(self) -> None:
        self._next_round = math.inf
        self._timer.cancel()

    def _reshape(self) -> None:
        self.territory.reshaped()
        self._reshaped = True
        self._timer.set_by(self._next_round, self._work)

    def _consider(self, names: Iterable[str]) -> None:
        self._pending.update(dict.fromkeys(names))
        if self._pending:
            self._timer.set_by(self._next_round, self._work)

    def _work(self) -> None:
        now = self._clock.seconds()
        if not self._round:
            self._begin_round(now)
        done = 0
        while self._round and done < SLICE:
            demand = self.demands.get(self._round.pop())
            done += 1 + (self._plan(demand, now) // 4 if demand else 0)
        orders, self._orders = self._orders, defaultdict(list)
        for computer, its_orders in orders.items():
            self._send(computer, its_orders)
        if self._round:
            self._timer.set_by(now, self._work)
        elif self._reviews or self._pending:
            review_at = 0.0 if self._pending else self._reviews[0][0]
            self._timer.set_by(max(review_at, self._next_round), self._work)

    def _begin_round(self, now: float) -> None:
        self._next_round = now + ROUND
        names, self._pending, reviews = self._pending, {}, self._reviews
        if self._reshaped:
            names, self._reshaped = dict.fromkeys(self.demands), False
        while reviews and reviews[0][0] <= now + ROUND:
            at, name = heapq.heappop(reviews)
            if name in self.demands and self.demands[name].review_at == at:
                names[name] = None
        if len(reviews) > 4 * len(self.demands) + 64:
            dated = (d for d in self.demands.values() if d.review_at < math.inf)
            self._reviews = sorted((demand.review_at, demand.name) for demand in dated)
        self._round = list(reversed(names))

    def _plan(self, demand: Demand, now: float) -> int:
        """Returns how many wishes there were."""
        self.plans += 1
        demand.review_at = math.inf
        where = self.territory.where(demand.name)
        self._follow_up(demand, now)
        for site in where.values():
            if site.held[demand.name].worth == PINNED and not demand.terms.warm:
                self._unpin(demand, site, now)
        pinned = self._pin(demand, now) if demand.terms.warm else ()
        wishes = list(self.scheme.plan(demand, self.territory, now))
        for wish in wishes:
            if wish.computer not in pinned:
                self._pursue(demand, wish, now)
        demand.lost = ""
        retries = (until for until, _ in demand.shunned.values() if until > now)
        demand.review_at = min([demand.review_at, *demand.ordered.values(), *retries])
        if demand.review_at < math.inf:
            heapq.heappush(self._reviews, (demand.review_at, demand.name))
        return len(wishes)

    def _follow_up(self, demand: Demand, now: float) -> None:
        """Give up on starts that did not happen: room or the version may have been missing."""
        for computer, until in list(demand.ordered.items()):
            if until <= now + ROUND:
                del demand.ordered[computer]
                site = self.territory.sites.get(computer)
                if site is None:
                    demand.shunned.pop(computer, None)
                elif demand.name in site.held:
                    self._consider(self.territory.retract(computer))

    def _pin(self, demand: Demand, now: float) -> list[str]:
        """Keep it warm on as many computers as it asks, first on those that have it."""
        name, wanted, territory = demand.name, demand.terms.warm, self.territory
        sites = sorted(territory.where(name).values(), key=lambda site: -site.held[name].worth)
        for site in sites[wanted:]:
            if site.held[name].worth == PINNED:
                self._unpin(demand, site, now)
        pinned = list(dict.fromkeys([*(site.name for site in sites), *demand.ordered]))[:wanted]
        if len(pinned) < wanted:
            prices = {
                site.name: (price, -site.free)
                for site in territory.shortlist(demand, "", now, others=8 + 2 * wanted)
                if (price := site.price(demand.footprint, patient=True)) < math.inf
            }
            pinned += heapq.nsmallest(wanted - len(pinned), prices, key=prices.__getitem__)
        if len(pinned) < wanted:
            demand.review_at = now + _PIN_AGAIN
        for computer in pinned:
            self._pursue(demand, Wish(computer, PINNED, True, f"it has warm = {wanted}"), now)
        return pinned

    def _unpin(self, demand: Demand, site: Site, now: float) -> None:
        self._order(site, site.held[demand.name], Order(demand.name, 0.0))
        reason = f"it has warm = {demand.terms.warm}"
        self._record((now, site.name, "release", f"{demand.name}: {reason}"))

    def _pursue(self, demand: Demand, wish: Wish, now: float) -> None:
        site = self.territory.sites.get(wish.computer)
        if site is None or not demand.terms.needs <= site.labels:
            return
        order = Order(demand.name, wish.worth, wish.hold, wish.stay)
        held = site.held.get(demand.name)
        if held is not None:
            if _differs(order, held.order):
                if order.worth == PINNED:
                    self._record((now, site.name, "place", f"{demand.name}: {wish.reason}"))
                self._order(site, held, order)
        elif wish.hold and self.territory.is_open(site, demand, now):
            lost = f"{demand.lost} was lost, and " if demand.lost else ""
            self._record((now, site.name, "place", f"{demand.name}: {lost}{wish.reason}"))
            demand.ordered[site.name] = now + ORDER_TIME
            # Lifted once it is ready, so that one which cannot start is tried ever less often.
            span = min(2 * demand.shunned.get(site.name, (0, ORDER_TIME / 2))[1], LONGEST_SHUNNING)
            demand.shunned[site.name] = now + span, span
            starting = Held(demand.name, demand.footprint, demand.start_up, ready=False, busy=True)
            self._order(site, starting, order)

    def _order(self, site: Site, held: Held, order: Order) -> None:
        self._orders[site.name].append(order)
        expected = held._replace(worth=order.worth, order=order)
        if evicted := self.territory.expect(site, expected):
            self._consider(evicted)


def _differs(new: Order, old: Order | None) -> bool:
    if old is None or new.hold != old.hold:
        return True
    return not (_is_close(new.worth, old.worth) and _is_close(new.stay, old.stay))


def _is_close(one: float, other: float) -> bool:
    return one == other or (one <= _TOLERANCE * other and other <= _TOLERANCE * one)
