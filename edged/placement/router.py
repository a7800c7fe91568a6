"""Placement in a dispatcher: it narrows a policy's choice to what is warm, and reports demand.

Until a lambda's first answer, nobody knows whether a burst of its calls is worth more starts. So
the calls that would only queue are held here, and are routed again as that becomes clear.
"""

from collections import Counter
from collections.abc import Callable, Mapping

from edged.calls import Response
from edged.placement.distances import Distances
from edged.placement.foresight import Foresight
from edged.placement.route import Route
from edged.placement.scheme import Scheme
from edged.placement.updates import Held, Report, Use, Warmth
from edged.placement.warm_index import WarmIndex
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.system.clock import Ticker, Timer

REPORT_INTERVAL = 1.0
_RELEASE_INTERVAL = 0.01
_SPARE_ROUTES = 1024  # Of lambdas that may have been removed.


class Router(Policy):
    """The policy of deployed lambdas. The policy within never hears of a call that goes cold."""

    def __init__(self, host: Host, policy: Policy, computers: Mapping[str, Computer]) -> None:
        super().__init__(host)
        self.scheme: Scheme = Foresight()
        self.index = WarmIndex()
        self.distances = Distances(host.clock, computers)
        self.on_report: Callable[[Report], object] = lambda report: None
        self.inner = policy
        self._computers = computers
        self._routes: dict[str, Route] = {}
        self._most_routes = _SPARE_ROUTES
        self._running: Counter[Computer] = Counter()
        self._called: list[Route] = []  # Since the last report.
        self._holding: dict[Route, None] = {}
        self._releaser = Ticker(host.clock, _RELEASE_INTERVAL, self._release)
        self._timer = Timer(host.clock)

    def heard(self, warmth: Warmth) -> None:
        is_new = warmth.computer not in self.index.sites
        self._outdate(self.index.update(warmth))
        self.distances.consider(warmth.computer, is_new)

    def removed(self, computer: Computer, now: float) -> None:
        if computer.name not in self._computers:
            self._outdate(self.index.remove(computer.name))
            self.distances.forget(computer.name)
        for route in self._routes.values():
            route.forget(computer)

    def stop(self) -> None:
        self._timer.cancel()
        self._releaser.stop()

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        route = self._routes.get(call.name)
        if route is None or route.stale or candidates is not route.candidates:
            route = self._route(call.name, candidates, now)
        if not route.calls:
            self._called.append(route)
            if not self._timer.pending:
                self._timer.set(REPORT_INTERVAL, self._report)
                self.distances.probe(now)
        route.calls += 1
        route.called_at = now
        if len(self._computers) == 1 and route.warm:  # There is nothing to decide or to track.
            return self.inner.choose(call, route.warm, now)
        computer = self._place(call, route, now)
        if computer is not None:
            route.sent(call, computer, now)
        return computer

    def sent(self, call: Call, computer: Computer, now: float) -> None:
        """A call that was held has gone to a computer."""
        if route := self._routes.get(call.name):
            route.sent(call, computer, now)

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        route = self._route(call.name, candidates, now)
        chosen = self.scheme.route(route, now)
        if chosen[0] in route.warm:
            return self.inner.estimate(call, chosen, now)
        way = route.distance(chosen[0]) + route.wait(chosen[0], now)
        return chosen[0], way + route.start_up + route.service_time

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if route := self._routes.get(call.name):
            route.ended(call, computer, response, now)
        self.distances.observe(computer.name, delay - response.processing_time)
        if call.cold:
            return
        waited = response.cold_start  # It may have been evicted while the call was on its way.
        response.processing_time -= waited
        try:
            self.inner.succeeded(call, computer, response, delay - waited, now)
        finally:
            response.processing_time += waited

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if route := self._routes.get(call.name):
            route.ended(call, computer, None, now)
        if call.cold:
            self._outdate(self.index.retract(computer.name))
        else:
            self.inner.failed(call, computer, response, delay, now)

    def _place(self, call: Call, route: Route, now: float) -> Computer | None:
        chosen = self.scheme.route(route, now)
        if not (route.service_time or call.request.chain) and route.is_worth_holding(chosen):
            route.held[call] = route.candidates
            self._holding[route] = None
            self._releaser.start()
            return None
        route.held.pop(call, None)
        if chosen is route.warm or chosen[0] in route.warm:
            return self.inner.choose(call, chosen, now)
        call.cold = True
        site = self.index.sites.get(chosen[0].name)
        if site is not None and route.name not in site.held:
            held = Held(route.name, route.footprint, route.start_up, ready=False, busy=True)
            self._outdate(self.index.expect(site, held))
        route.stale = True
        return chosen[0]

    def _release(self) -> None:
        """Route the held calls again, oldest first, until one must still wait."""
        now = self.host.clock.seconds()
        for route in list(self._holding):
            for call, known in list(route.held.items()):
                if not (candidates := tuple(each for each in known if call.name in each.offers)):
                    del route.held[call]
                    call.cold = True
                    self.host.decide(call, known[0])  # The host finds that it has gone.
                    continue
                route.refresh(candidates, now)
                if computer := self._place(call, route, now):
                    self.host.decide(call, computer)
                elif call in route.held:
                    break
        self._holding = {route: None for route in self._holding if route.held}
        if not self._holding:
            self._releaser.stop()

    def _route(self, name: str, candidates: Candidates, now: float) -> Route:
        if name not in self._routes:
            if len(self._routes) >= self._most_routes:
                self._prune()
            self._routes[name] = Route(name, self.index, self.distances, self._running)
        route = self._routes[name]
        if route.stale or candidates is not route.candidates:
            route.refresh(candidates, now)
        return route

    def _prune(self) -> None:
        self._routes = {
            name: route
            for name, route in self._routes.items()
            if any(name in each.offers or route.in_flight(each) for each in route.candidates)
        }
        self._most_routes = len(self._routes) + _SPARE_ROUTES

    def _outdate(self, names: list[str]) -> None:
        for name in names:
            if name in self._routes:
                self._routes[name].stale = True

    def _report(self) -> None:
        now = self.host.clock.seconds()
        uses = [Use(r.name, r.calls, now - r.called_at, r.load_now(now)) for r in self._called]
        while self._called:
            self._called.pop().calls = 0
        self.on_report(Report(uses, self.distances.changes()))
