"""Sends each call to one of several dispatchers, enforces its deadline, and fails over."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from edged.calls import DEFAULT_TIMEOUT, OK, Code, Loss, Reply, Request, Response
from edged.calls.deadlines import Deadlines
from edged.calls.streams import StreamMonitor
from edged.client.nearest import Nearest
from edged.client.poll import Poll
from edged.client.route import Route
from edged.errors import EdgedError
from edged.net.wire.address import parse_address
from edged.net.wire.connection import Wire
from edged.net.wire.link import DEFAULT_PATIENCE, Connector
from edged.system.clock import Cancellable

MAX_IN_FLIGHT = 100_000
LONE_PATIENCE = 10.0  # With nowhere else to go, little is gained by giving up early.
# The rest would be the same elsewhere, or (OVERLOADED) worse for being repeated.
_MAY_SUCCEED_ELSEWHERE = {Code.UNAVAILABLE, Code.UNKNOWN_LAMBDA, Code.UNAUTHORIZED}
_MAX_ROUTES = 128
_CLOSED = "the client is closed"


class _FailoverCall:
    def __init__(self, failover: "Failover", request: Request, reply: Reply) -> None:
        seconds = failover._clock.seconds
        self.failover = failover
        self.request = request
        self.reply = reply
        self.span = request.timeout
        self.deadline = seconds() + self.span
        self.extended = 0.0  # The deadline, when the lambda's own timeout was last added.
        self.monitor = StreamMonitor(request, self, seconds, self.span) if request.outlet else None
        self.route: Route | None = None
        self.ticket: Cancellable | None = None
        self.failures: dict[Route, Response] = {}

    def answered(self, response: Response) -> None:
        self.ticket = None
        if response.code is OK:
            self.finish(response)
        else:
            self.failover._failed(self, response)

    def cancel(self) -> None:
        self.failover.calls.pop(self, None)
        if self.monitor is not None:
            self.monitor.close()
        ticket, self.ticket = self.ticket, None
        if ticket is not None:
            ticket.cancel()

    def expire(self) -> None:
        if self.request.soft and self.route and self.extended != self.deadline:
            more = self.route.timeouts.get(self.request.name, 0.0) - self.span
            if more > 0.0:
                self.deadline = self.extended = self.deadline + more
                return
        where = self.route.link.label if self.route else "any dispatcher"
        message = f"the deadline passed with no answer from {where}"
        self.finish(Response(Code.DEADLINE_EXCEEDED, message=message))

    def finish(self, response: Response) -> None:
        self.cancel()
        self.reply(response)


class Failover:
    """Prefers the dispatchers in the order given or, `by_estimate`, asks them before each call."""

    def __init__(
        self,
        wire: Wire,
        connectors: Mapping[str, Connector],
        timeout: float = DEFAULT_TIMEOUT,
        by_estimate: bool = False,
        soft: bool = False,
        discover: Callable[[str], Connector] | None = None,
    ) -> None:
        """With `discover`, it learns the fleet's other dispatchers, and prefers the nearest."""
        several = len(connectors) > 1 or discover is not None
        self._wire, self._discover, wire.discovers = wire, discover, discover is not None
        self._given = set(connectors)
        self.routes = [self._route(*entry, several) for entry in connectors.items()]
        self._nearest = Nearest(wire.clock, self.routes) if discover else None
        self.resent = 0
        self._timeout = timeout
        self._soft = soft
        self._by_estimate = by_estimate and several
        self._clock = wire.clock
        self._deadlines: Deadlines[_FailoverCall] = Deadlines(wire.clock)
        self.calls = self._deadlines.pending
        self._connected = False
        self._closed = False

    def handle(self, request: Request, reply: Reply, retry: bool = True) -> Cancellable | None:
        """Without `retry`, a call that may have run is not sent again, by us or by a dispatcher."""
        if self._closed:
            reply(Response(Code.UNAVAILABLE, message=_CLOSED))
            return None
        if len(self.calls) >= MAX_IN_FLIGHT:
            reply(Response(Code.OVERLOADED, message=f"the client has {MAX_IN_FLIGHT} calls out"))
            return None
        if not self._connected:
            self._connected = True
            for route in self.routes:
                route.link.connect()
        if not request.timeout:
            request.timeout, request.soft = self._timeout, self._soft or request.outlet is not None
        request.no_retry |= not retry
        if self._nearest is not None:
            self._nearest.called(request.name)
        call = _FailoverCall(self, request, reply)
        self._deadlines.add(call)
        first = self.routes[0]
        if first.healthy and not self._by_estimate:
            self._send(call, first)
        else:
            self._choose(call)
        return call if call in self.calls else None

    def close(self) -> None:
        """Calls in flight are answered UNAVAILABLE, as are any later ones."""
        self._closed = True
        for call in list(self.calls):
            if call in self.calls:
                call.finish(Response(Code.UNAVAILABLE, message=_CLOSED))
        self._deadlines.stop()
        if self._nearest is not None:
            self._nearest.stop()
        for route in list(self.routes):
            route.link.close()

    def _route(self, address: str, connector: Connector, several: bool = True) -> Route:
        route = Route(
            self._wire, address, connector, DEFAULT_PATIENCE if several else LONE_PATIENCE
        )
        # A frozen one is then found out even if every deadline is shorter than our patience.
        route.link.watchful = several
        route.on_lapse = partial(self._forbid_retries, route)
        route.on_dispatchers = self._learn
        return route

    def _learn(self, addresses: list[str]) -> None:
        """One that is no longer listed stays while it answers, as the controller may be new."""
        if self._discover is None or self._closed:
            return
        for route in list(self.routes):
            link = route.link
            if not (link.up or link.in_flight or link.label in {*addresses, *self._given}):
                self.routes.remove(route)
                link.close()
        known = {route.link.label for route in self.routes}
        for address in [each for each in addresses if each not in known]:
            with suppress(EdgedError):
                if len(self.routes) < _MAX_ROUTES and parse_address(address).host:
                    self.routes.append(route := self._route(address, self._discover(address)))
                    route.link.connect()
        self.routes.sort(key=lambda route: not route.is_dispatcher)

    def _choose(self, call: _FailoverCall) -> None:
        untried = [route for route in self.routes if route not in call.failures]
        healthy = [route for route in untried if route.healthy]
        if not healthy:
            self._send_late(call, max(untried, key=lambda route: route.link.up))
            return
        for route in untried:
            if not route.healthy:
                route.recheck(call.request.name)
        if self._by_estimate and len(healthy) > 1:
            call.route = None
            poll = call.ticket = Poll(self._clock, partial(self._send_late, call))
            poll.ask(healthy, call.request)
        else:
            self._send_late(call, healthy[0])

    def _send_late(self, call: _FailoverCall, route: Route) -> None:
        call.request.timeout = call.deadline - self._clock.seconds()
        if call.request.timeout > 0:
            self._send(call, route)
        else:
            call.route = None
            call.expire()

    def _send(self, call: _FailoverCall, route: Route) -> None:
        call.route = route
        ticket = route.link.handle(call.request, call.answered)
        if ticket is not None:  # Otherwise it is answered, and a retry may hold a ticket.
            call.ticket = ticket

    def _failed(self, call: _FailoverCall, response: Response) -> None:
        began = call.monitor is not None and call.monitor.opened_at is not None
        if response.code not in _MAY_SUCCEED_ELSEWHERE or response.final or began:
            call.finish(response)
            return
        assert call.route is not None
        call.failures[call.route] = response
        if response.code is Code.UNAVAILABLE and not response.status:
            call.route.mark_unhealthy()
        request = call.request
        no_retry = request.no_retry or any(request.name in route.no_retry for route in self.routes)
        if all(route in call.failures for route in self.routes):
            call.finish(_combined(call.failures))
        elif no_retry and _may_have_run(request, response):
            response.message += "; the call may have run, so it was not sent again"
            call.finish(_combined(call.failures))
        else:
            self.resent += 1
            self._choose(call)

    def _forbid_retries(self, route: Route, names: frozenset[str]) -> None:
        for call in self.calls:
            if call.route is route and call.request.name in names:
                call.request.no_retry = True


def _may_have_run(request: Request, response: Response) -> bool:
    # A dispatcher also says UNAVAILABLE when it loses a computer in the middle of a call.
    cannot_have_run = response.not_run or response.loss is Loss.UNSENT or request.dry
    return response.code is Code.UNAVAILABLE and not cannot_have_run


def _combined(failures: Mapping[Route, Response]) -> Response:
    """With every cause, and the code of the dispatcher that the call got furthest with."""
    furthest = max(failures.values(), key=_progress)
    furthest.message = "; ".join(dict.fromkeys(failure.message for failure in failures.values()))
    return furthest


def _progress(failure: Response) -> int:
    if failure.loss is Loss.UNSENT:
        return 1 if failure.code is Code.UNAUTHORIZED else 0
    return 3 if failure.code is Code.UNAVAILABLE else 2
