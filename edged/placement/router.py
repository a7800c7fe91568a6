"""The dispatcher's side: it narrows a policy's choice to what is warm, and reports demand."""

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
from edged.system.clock import Cancellable

REPORT_INTERVAL = 1.0
_SPARE_ROUTES = 1024  # Of lambdas that may have been removed.


class Router(Policy):
    """The policy of deployed lambdas. The policy within never hears of a call that goes cold."""

    def __init__(self, host: Host, policy: Policy, computers: Mapping[str, Computer]) -> None:
        super().__init__(host)
        self.scheme: Scheme = Foresight()
        self.index = WarmIndex()
        self.distances = Distances(host.clock, computers)
        self.cold: set[Call] = set()  # Attempts that wait for a start.
        self.on_report: Callable[[Report], object] = lambda report: None
        self._policy = policy
        self._computers = computers
        self._routes: dict[str, Route] = {}
        self._most_routes = _SPARE_ROUTES
        self._running: Counter[Computer] = Counter()
        self._called: dict[Route, tuple[int, float]] = {}  # How often, and when last.
        self._timer: Cancellable | None = None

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
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        route = self._route(call.name, candidates, now)
        self._called[route] = self._called.get(route, (0, 0.0))[0] + 1, now
        if self._timer is None:
            self._timer = self.host.clock.callLater(REPORT_INTERVAL, self._report)
            self.distances.survey(now)
        chosen = self.scheme.route(route, now)
        if chosen is route.warm or chosen[0] in route.warm:
            return self._policy.choose(call, chosen, now)
        self.cold.add(call)
        site = self.index.sites.get(chosen[0].name)
        if site is not None and route.name not in site.held:
            held = Held(route.name, route.footprint, route.start_up, ready=False, busy=True)
            self._outdate(self.index.expect(site, held))
        route.stale = True
        return chosen[0]

    def sent(self, call: Call, computer: Computer, now: float) -> bool:
        """Whether the attempt waits for a start."""
        if route := self._routes.get(call.name):
            route.sent(call, computer, now)
        return call in self.cold

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        route = self._route(call.name, candidates, now)
        chosen = self.scheme.route(route, now)
        if chosen[0] in route.warm:
            return self._policy.estimate(call, chosen, now)
        way = route.distance(chosen[0]) + route.wait(chosen[0], now)
        return chosen[0], way + route.start_up + route.service_time

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if route := self._routes.get(call.name):
            route.ended(call, computer, response, now)
        self.distances.observe(computer.name, delay - response.processing_time)
        if call in self.cold:
            self.cold.remove(call)
            return
        # It was evicted while the call was on its way.
        waited = response.cold_start
        response.processing_time -= waited
        try:
            self._policy.succeeded(call, computer, response, delay - waited, now)
        finally:
            response.processing_time += waited

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if route := self._routes.get(call.name):
            route.ended(call, computer, None, now)
        if call in self.cold:
            self.cold.remove(call)
            self._outdate(self.index.retract(computer.name))
        else:
            self._policy.failed(call, computer, response, delay, now)

    def _route(self, name: str, candidates: Candidates, now: float) -> Route:
        route = self._routes.get(name)
        if route is None:
            if len(self._routes) >= self._most_routes:
                self._prune()
            route = Route(name, self.index, self.distances, self._running)
            self._routes[name] = route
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
        now, self._timer = self.host.clock.seconds(), None
        called, self._called = self._called, {}
        uses = [
            Use(route.name, calls, now - last, route.load_now(now))
            for route, (calls, last) in called.items()
        ]
        self.on_report(Report(uses, self.distances.changes()))
