"""Asks several dispatchers how long a call would take, and picks the quickest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from edged.calls import OK, Code, Request, Response
from edged.client.route import Route
from edged.system.clock import Cancellable, Clock, Timer

LONGEST_GRACE = 0.1


class Poll:
    """A dispatcher's score is its estimate plus the time that the dry call itself took.

    The dry call carries the whole input, so that time is the part which no dispatcher can see.
    """

    def __init__(self, clock: Clock, chosen: Callable[[Route], None]) -> None:
        self._clock = clock
        self._chosen = chosen
        self._started = clock.seconds()
        self._scores: dict[Route, float] = {}
        self._tickets: list[Cancellable] = []
        self._unanswered = 0
        self._timer = Timer(clock)

    def ask(self, routes: Sequence[Route], request: Request) -> None:
        self._scores = dict.fromkeys(routes, math.inf)
        self._unanswered = len(routes)
        dry = replace(request, dry=True, outlet=None)
        for route in routes:
            if ticket := route.link.handle(dry, partial(self._answered, route)):
                self._tickets.append(ticket)

    def cancel(self) -> None:
        self._timer.cancel()
        for ticket in self._tickets:
            ticket.cancel()

    def _answered(self, route: Route, response: Response) -> None:
        self._unanswered -= 1
        if response.code is OK and response.estimate >= 0:
            self._scores[route] = self._clock.seconds() - self._started + response.estimate
            if self._unanswered and not self._timer.pending:
                # One that answers later than this cannot win.
                self._timer.set(min(response.estimate, LONGEST_GRACE), self._choose)
        elif response.code is Code.UNAVAILABLE:
            route.mark_unhealthy()
        if not self._unanswered:
            self._choose()

    def _choose(self) -> None:
        self.cancel()
        self._chosen(min(self._scores, key=self._scores.__getitem__))
