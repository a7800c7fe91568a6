"""A call's state on its way through a dispatcher."""

from dataclasses import replace
from typing import Protocol

from edged.calls import OK, Buffer, Code, Reply, Request, Response, Source
from edged.calls.deadlines import cancel_code, nobody
from edged.calls.streams import StreamMonitor
from edged.calls.usage import Usage, UsageReader
from edged.dispatcher.endpoint_health import EndpointHealth
from edged.dispatcher.pool import Pool
from edged.policies.base import Call, Candidates, Computer
from edged.system.clock import Cancellable, Clock

_GRACE = 0.1
_LATE = Code.DEADLINE_EXCEEDED


class Forwarder(Protocol):
    clock: Clock

    def succeeded(self, call: "Forwarding", response: Response) -> None: ...

    def failed(self, call: "Forwarding", response: Response) -> None: ...

    def abandon(self, call: "Forwarding", response: Response) -> None: ...


class Forwarding(Call):
    """It is also the call's `Outlet`, so that only a stream that begins needs a monitor."""

    __slots__ = (
        *("arrival", "deadline", "forwarder", "monitor", "outlet", "pool", "reply", "span"),
        *("computer", "health", "number", "sent_at", "ticket"),
        *("failure", "hedged", "overdue", "reader", "runs", "tried"),
    )

    health: EndpointHealth  # Of the latest attempt's computer.

    def __init__(
        self,
        forwarder: Forwarder,
        request: Request,
        reply: Reply,
        pool: Pool,
        now: float,
        span: float,
    ) -> None:
        self.name = request.name
        self.size = request.size
        self.request = request
        self.estimated_latency = self.estimated_processing_time = self.memo = None
        self.forwarder = forwarder
        self.reply: Reply | None = reply  # None once the call has ended.
        self.pool = pool
        self.arrival = now
        self.span = span
        self.deadline = now + span
        self.outlet = request.outlet
        self.computer: Computer | None = None  # Where an attempt is under way.
        self.number = 1  # Of the latest attempt.
        self.cold = self.overdue = False
        self.hedged = False  # Another copy is under way, so this one is not retried or moved.
        self.ticket: Cancellable | None = None
        self.sent_at = 0.0
        self.tried: Candidates = ()
        self.runs = 0  # Attempts that may have run.
        self.failure: Response | None = None  # The most informative so far.
        self.monitor: StreamMonitor | None = None
        self.reader: UsageReader | None = None  # Of a model's answer.

    @property
    def may_run_twice(self) -> bool:
        return self.health.offer.retry and not (self.request.no_retry or self.request.inflow)

    def first_byte(self) -> float | None:
        opened_at = self.monitor.opened_at if self.monitor else None
        return None if opened_at is None else opened_at - self.sent_at

    def usage(self, response: Response, delay: float) -> Usage:
        reader = self.reader or UsageReader(b"")
        reader.feed(response.output, delay)
        return reader.usage()

    def take_over(self, other: "Forwarding") -> None:
        """The other copy of a hedged call has failed, and this one goes on as an ordinary call."""
        self.hedged, self.runs = False, self.runs + other.runs
        tried = dict.fromkeys(self.tried + other.tried)
        self.tried = tuple(each for each in tried if each is not self.computer)

    def open(self, head: Response, source: Source) -> None:
        if self.reply is None:
            return
        if self.pool.models:
            self.reader = UsageReader(head.headers)
        outer = replace(self.request, outlet=self.outlet)
        self.monitor = StreamMonitor(outer, self, self.forwarder.clock.seconds, self.span)
        self.monitor.open(head, source)

    def write(self, chunk: Buffer) -> None:
        if self.monitor is not None:
            self.monitor.write(chunk)
        if self.reader is not None:
            self.reader.feed(chunk, self.forwarder.clock.seconds() - self.sent_at)

    def answered(self, response: Response) -> None:
        if response.code is OK:
            self.forwarder.succeeded(self, response)
        elif self.overdue or (response.code is _LATE and self._is_late()):
            self.ticket = None
            self._time_out(
                response.message if response.code is _LATE else "", response.cold_start > 0
            )
        else:
            self.forwarder.failed(self, response)

    def cancel(self) -> None:
        if self.reply is not None:
            self.reply = nobody
            code = cancel_code(self.forwarder.clock.seconds(), self.deadline, self.request.timeout)
            self.forwarder.abandon(self, Response(code))

    def expire(self) -> None:
        if self.request.inflow is not None and self.request.soft:
            self.deadline = self.request.inflow.extended(self.deadline, self.span)
            if not self._is_late():
                return
        # The computer's deadline follows ours closely, and its answer says what the call awaited.
        if self.request.http and self.computer and not (self.overdue or self.monitor):
            self.overdue = True
            self.deadline += min(_GRACE, self.span / 10)
        else:
            self._time_out("", self.cold and self.monitor is None)

    def _is_late(self) -> bool:
        return self.forwarder.clock.seconds() >= self.deadline - 1e-6

    def _time_out(self, cause: str, was_cold: bool) -> None:
        where = self.computer.name if self.computer else "any computer"
        message = f"on {where}, {cause}" if cause else ""
        message = message or f"the deadline passed with no answer from {where}"
        if not self.request.soft:
            limit = "the call's own timeout" + " (X-Edged-Timeout or ?timeout=)" * bool(
                self.request.http
            )
        elif self.span == self.pool.timeout:
            limit = "from the lambda's `timeout` key"
        else:
            limit = "the default; a longer `timeout` key of the lambda or X-Edged-Timeout raises it"
        message += f". The limit was {self.span:.3g} s, {limit}"
        late = Response(_LATE, message=message)
        if was_cold:
            late.cold_start = late.processing_time = self.forwarder.clock.seconds() - self.sent_at
        self.forwarder.abandon(self, late)
