"""Times the round trip to each dispatcher, and keeps the quickest first."""

import math
from collections import deque

from edged.calls import OK, Request, Response
from edged.client.route import Route
from edged.system.clock import Clock, Ticker

INTERVAL = 1.0
_IDLE = 30.0  # With no call for so long, it stops asking.
_SAMPLES = 3  # Their least counts, so that one late answer moves nothing.
_MARGIN, _LEAST_GAIN = 0.8, 0.001  # Against flapping.


class Nearest:
    """It asks with an empty dry call, which also shows whether the lambda is served there."""

    def __init__(self, clock: Clock, routes: list[Route]) -> None:
        self._clock = clock
        self._routes = routes  # It reorders them in place.
        self._samples: dict[Route, deque[float]] = {}
        self._asked: dict[Route, float] = {}
        self._name = ""
        self._called_at = -math.inf
        self._ticker = Ticker(clock, INTERVAL, self.measure)

    def called(self, name: str) -> None:
        self._name, self._called_at = name or self._name, self._clock.seconds()
        self._ticker.start()

    def stop(self) -> None:
        self._ticker.stop()

    def measure(self) -> None:
        now = self._clock.seconds()
        if now > self._called_at + _IDLE:
            self._ticker.stop()
        self._samples = {r: self._samples.get(r, deque(maxlen=_SAMPLES)) for r in self._routes}
        for route in list(self._routes):
            if route in self._asked:
                self._note(route, now - self._asked[route])
            elif self._name and route.link.up and route.is_dispatcher:
                self._ask(route, now)

    def _ask(self, route: Route, now: float) -> None:
        def answered(response: Response) -> None:
            del self._asked[route]
            route.healthy |= response.code is OK
            self._note(route, self._clock.seconds() - now if response.code is OK else math.inf)

        self._asked[route] = now
        route.link.handle(Request(self._name, b"", 0, dry=True), answered)

    def _note(self, route: Route, delay: float) -> None:
        if route in self._samples and route in self._routes:
            self._samples[route].append(delay)
            current = self._routes[0]
            self._routes.sort(key=lambda each: self._delay(each, each is current))

    def _delay(self, route: Route, is_current: bool) -> float:
        """The current one stays until it has been measured too."""
        if not (samples := self._samples.get(route)):
            return -math.inf if is_current and route.link.up and route.is_dispatcher else math.inf
        return _MARGIN * min(samples) - _LEAST_GAIN if is_current else min(samples)
