"""What a placement scheme is given, and what it may decide."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from edged.placement.demand import Demand
from edged.placement.distances import NEGLIGIBLE
from edged.placement.route import Route
from edged.placement.territory import Territory
from edged.placement.updates import Order
from edged.policies.base import Candidates, Computer

# A further copy must save this many start-ups, since it evicts something or takes a core to start.
RELUCTANCE = 1.5
_WIDEST_TIE = 0.02
_ROOM_WAIT = 5.0  # A guess at the wait for memory that long calls hold.


@dataclass(slots=True, eq=False)
class Resident:
    """A deployed lambda as one computer knows it. The computer keeps these fields current."""

    name: str
    footprint: int
    start_up: float
    calls: int = 0
    last_call: float = 0.0
    order: Order | None = None
    memo: Any = None  # The scheme's own.


class Wish(NamedTuple):
    """What the controller wants of a lambda on one computer. The figures are an `Order`'s."""

    computer: str
    worth: float
    hold: bool = False
    reason: str = ""  # Recorded, if it leads to a start.
    stay: float = 0.0


class Scheme:
    """Sends calls to what is warm, evicts the least recently used, and plans nothing.

    Each daemon makes one, and calls the methods that concern it.
    """

    def called(self, resident: Resident, now: float) -> None:
        """On a computer: a call has come."""

    def worth(self, resident: Resident, now: float) -> float:
        """On a computer: of its idle lambdas, the one with the least is evicted first."""
        return resident.last_call

    def evicted(self, resident: Resident, now: float) -> None:
        """On a computer: it is being stopped to make room."""

    def stay(self, resident: Resident) -> float:
        """On a computer: for how long it may be idle, if its memory is not needed."""
        return 600.0

    def route(self, route: Route, now: float) -> Candidates:
        """On a dispatcher: warm computers for the policy to choose from, or one that is not."""
        least, chosen = math.inf, route.warm
        for computer in route.warm:
            cost = route.distance(computer) + route.wait(computer, now)
            if cost <= route.start_up / 2:
                return chosen
            least = min(least, cost)
        for computer in route.starting:
            cost = route.distance(computer) + route.wait(computer, now) + route.start_up
            if cost < least:
                least, chosen = cost, (computer,)
        if least > RELUCTANCE * route.start_up and (offered := self._cheapest(route)):
            cost, computer = offered
            if cost + RELUCTANCE * route.start_up < least:
                return (computer,)
        return chosen or route.candidates[:1]

    def plan(self, demand: Demand, territory: Territory, now: float) -> Iterable[Wish]:
        """On the controller: asked whenever there is an update about a lambda."""
        return ()

    def price(self, route: Route, computer: Computer) -> float:
        """On a dispatcher: of equally near computers, a lambda starts on that with the least."""
        return route.site(computer).dearest(route.footprint)

    def _cheapest(self, route: Route) -> tuple[float, Computer] | None:
        """Where to start it, and how long a call would take to get to its start."""
        costs = {}
        for computer in route.candidates:
            if computer not in route.warm and computer not in route.starting:
                site, cost = route.site(computer), route.distance(computer)
                if site.price(route.footprint) == math.inf:
                    never = site.price(route.footprint, patient=True) == math.inf
                    cost += _ROOM_WAIT * (2 if never else 1)
                costs[computer] = cost
        if not costs:
            return None
        # Dispatchers that are about as far from some computers agree on one of them.
        near = min(costs.values()) + min(max(NEGLIGIBLE, route.start_up / 50), _WIDEST_TIE)
        nearest = (computer for computer, cost in costs.items() if cost <= near)
        best = min(nearest, key=lambda computer: (self.price(route, computer), route.lot(computer)))
        return costs[best], best
