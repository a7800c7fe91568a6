"""Forwarding: one call in, one or more attempts out, exactly one response back."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import TypeVar

from edged.calls import (
    CODE_NAMES,
    DEFAULT_TIMEOUT,
    OK,
    Code,
    Reply,
    Request,
    Response,
    call_ids,
    quoted,
)
from edged.calls.deadlines import Deadlines
from edged.calls.metrics import CallMetrics
from edged.calls.usage import NO_USAGE, Usage
from edged.calls.websocket import SWITCHING
from edged.dispatcher import retries
from edged.dispatcher.endpoint_health import Rank
from edged.dispatcher.endpoint_table import EndpointTable
from edged.dispatcher.forwarding import Forwarding
from edged.dispatcher.health import StallWatch, judge
from edged.dispatcher.pool import Pool
from edged.dispatcher.retries import RETRY_RESERVE
from edged.dispatcher.stages import STAGES
from edged.dispatcher.stages.affinity import Affinity
from edged.dispatcher.stages.base import Handle, Stage
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.system.clock import Cancellable, Clock
from edged.telemetry.recorder import Recorder

_LONGEST_REPORTED_TIME = 1e6

S = TypeVar("S", bound=Stage)


@dataclass(frozen=True, slots=True)
class Limits:
    timeout: float = DEFAULT_TIMEOUT
    calls: int = 10_000
    bytes: int = 64 * 2**20
    runs: int = 3  # Attempts of one call that may have run.
    retry_share: float = 0.2  # Retries earned by each call.


class Dispatcher:
    """A `Handler` for its clients and a `Host` for its policy. Computers join `endpoints`."""

    handle: Handle  # The first stage that is in use, or else `forward`. Look it up for each call.

    def __init__(
        self,
        name: str,
        clock: Clock,
        make_policy: Callable[[Host], Policy],
        recorder: Recorder,
        random: Random | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.name = name
        self.clock = clock
        self.random = random or Random()
        self.limits = limits or Limits()
        self.policy = make_policy(self)
        self.endpoints = EndpointTable(clock, self.policy)
        self.informed = True  # False while it may still learn of its first computers.
        self.draining = False
        self.handle_job: Handle | None = None  # For a request with `job`, which names no lambda.
        self.bytes_in_flight = 0
        self.outcomes = CallMetrics()
        self.retries = 0
        self._seconds = clock.seconds
        self._record = recorder.sink("dispatches")
        self._deadlines: Deadlines[Forwarding] = Deadlines(clock)
        self._calls = self._deadlines.pending
        self._ids = call_ids()
        self._budget = retries.Budget(self.limits.retry_share, RETRY_RESERVE, RETRY_RESERVE)
        self._watch = StallWatch(clock, self._calls, self._move)
        self._stages = [kind(self) for kind in STAGES]
        self.endpoints.observers += self._stages
        self.link_stages()

    @property
    def in_flight(self) -> int:
        return len(self._calls)

    def stage(self, kind: type[S]) -> S:
        return next(stage for stage in self._stages if isinstance(stage, kind))

    def link_stages(self) -> None:
        self.handle = self.forward
        for stage in reversed(self._stages):
            stage.next = self.handle
            if stage.in_use:
                self.handle = stage.handle

    def forward(self, request: Request, reply: Reply, among: Candidates = ()) -> Cancellable | None:
        """`among` narrows the first choice of a computer."""
        pool = self.endpoints.pools.get(request.name)
        if pool is None or (self.draining and not request.chain):  # Running calls may finish.
            if request.job is not None and self.handle_job is not None:
                return self.handle_job(request, reply)
            self._refuse(request, reply, self._cannot_serve(request.name))
            return None
        now = self._seconds()
        candidates = among or (pool.candidates if now < pool.stale_at else pool.refresh(now))
        http = request.http
        is_special = http is not None and (pool.takers or http.target or http.method != b"POST")
        if is_special and len(pool.takers) < len(pool.members):
            candidates, _ = pool.fittest(now, request)
            if not candidates:
                self._refuse(request, reply, _takes_no_requests(request.name, pool))
                return None
        if request.affinity:
            self.stage(Affinity).apply_to(pool)
        if request.dry:
            best, estimate = pool.policy.estimate(Call(request), candidates, now)
            reply(Response(OK, responder=best.name, load=best.load, estimate=estimate))
            return None
        limits = self.limits
        if len(self._calls) >= limits.calls or self.bytes_in_flight + request.size > limits.bytes:
            held = f"{len(self._calls)} calls and {self.bytes_in_flight} bytes"
            self._refuse(
                request, reply, Response(Code.OVERLOADED, message=f"the dispatcher holds {held}")
            )
            return None

        if not request.call_id:
            request.call_id = next(self._ids)
        span = request.timeout or limits.timeout
        if span < pool.timeout and request.soft:
            span = pool.timeout
        call = Forwarding(self, request, reply, pool, now, span)
        self._deadlines.add(call)
        self.bytes_in_flight += request.size
        self._budget.calls += 1
        if not self._watch.timer.pending:
            self._watch.start(now)
        computer = pool.policy.choose(call, candidates, now)
        if computer is not None:
            self._send(call, computer, now)
        return None if call.reply is None else call

    def has_room(self, size: int) -> bool:
        """Whether it would be at most half full with one more call of this size."""
        calls, held = len(self._calls) + 1, self.bytes_in_flight + size
        return 2 * calls <= self.limits.calls and 2 * held <= self.limits.bytes

    def copy(self, call: Forwarding, request: Request, reply: Reply) -> Forwarding:
        """A hedge of a call that is under way, to be given to `attempt`."""
        assert call.computer is not None
        copy = Forwarding(self, request, reply, call.pool, call.arrival, call.span)
        copy.tried = (*call.tried, call.computer)
        call.hedged = copy.hedged = True
        self._calls[copy] = None
        self.bytes_in_flight += copy.size
        return copy

    def check_quota(self, calls: int, held: int, request: Request) -> Response | None:
        """Refuse a client that has its share, given what it has in flight and a new input.

        A share shrinks with the room that is left, so that many greedy ones still leave some.
        """
        limits, size = self.limits, request.size
        free = limits.bytes - self.bytes_in_flight - size
        if calls < limits.calls - len(self._calls) and held + size <= 3 * free:
            return None
        self._count_refusal(request.name, Code.OVERLOADED)
        message = f"this client has its share of the room left: {calls} calls and {held} bytes"
        return Response(Code.OVERLOADED, message=message)

    def decide(self, call: Call, computer: Computer) -> None:
        assert isinstance(call, Forwarding)
        now = self._seconds()
        if call.reply is not None and call.pool.may_take(computer, now, call.request, call.tried):
            if call.pool.on_decided is not None:
                call.pool.on_decided(call, computer, now)
            self._send(call, computer, now)
            return
        gone = Response(Code.UNAVAILABLE, message=f"{computer.name} has left")
        call.pool.policy.failed(call, computer, gone, 0.0, now)
        if call.reply is None:
            return
        if candidates := self._untried(call, now, Rank.UNREACHABLE):
            self.attempt(call, candidates, now)
        else:
            self._end(call, call.failure or gone)

    def stop(self) -> None:
        """Answer whatever is still in flight."""
        for call in list(self._calls):
            self.abandon(call, Response(Code.UNAVAILABLE, message="the dispatcher is stopping"))
        self._deadlines.stop()
        self._watch.stop()
        for stage in self._stages:
            stage.stop()

    def _send(self, call: Forwarding, computer: Computer, now: float) -> None:
        call.computer = computer
        call.sent_at = now
        health = call.health = call.pool.members[computer]
        if not call.cold:  # The wait for a start is no silence.
            health.waiting[call] = None
        if not health.trusted:
            call.pool.review(health, now)
        computer.in_flight += 1
        request = call.request
        request.timeout = call.deadline - now if call.deadline > now else 1e-6
        if call.outlet is not None:
            request.outlet = call
        ticket = computer.link.handle(request, call.answered)
        if ticket is not None:  # Otherwise it is answered, and a retry may hold a ticket.
            call.ticket = ticket

    def succeeded(self, call: Forwarding, response: Response) -> None:
        now = self._seconds()
        delay = now - call.sent_at
        if call.request.inflow is not None:  # Its client sets its length, so that teaches nothing.
            sending = call.request.inflow.moved_at - call.sent_at
            waited = call.first_byte() if response.status == SWITCHING else delay - sending
            call.arrival += delay - (delay := max(0.0, waited or 0.0))
        computer, reply = call.computer, call.reply
        assert computer is not None and reply is not None
        if not (
            0.0 <= response.service_time <= response.processing_time <= delay
            and 0.0 <= response.cold_start <= response.processing_time
            and 0.0 <= response.load <= 1.0
            and 0.0 <= response.backlog < _LONGEST_REPORTED_TIME
        ):
            _repair(response, delay, computer.load)
        call.computer = call.ticket = call.reply = call.request.outlet = None
        if call.monitor is not None:
            call.monitor.close()
        del self._calls[call]
        self.bytes_in_flight -= call.size
        self.outcomes.succeeded(call.name, now - call.arrival)
        if (traffic := self.outcomes.traffic) is not None:
            predicted = (call.estimated_latency or 0.0) + (call.estimated_processing_time or 0.0)
            traffic.succeeded(call.name, computer.name, delay, response.cold_start, predicted)
        computer.in_flight -= 1
        computer.load = response.load
        recent, warm_delay = computer.recent_delay, delay - response.cold_start
        computer.recent_delay = recent + 0.1 * (warm_delay - recent) if recent else warm_delay
        call.health.waiting.pop(call, None)
        call.pool.succeeded(call.health, call.request.client, warm_delay, now)
        usage = NO_USAGE
        if call.pool.models:
            self.outcomes.used(call.name, usage := call.usage(response, delay), delay)
        took, load = response.processing_time, response.load
        self._record_attempt(call, computer, "OK", usage, delay, took, load)
        try:
            call.pool.policy.succeeded(call, computer, response, delay, now)
        finally:  # No deadline watches the call any more.
            if self.endpoints.leaving:
                self.endpoints.release(computer)
            reply(response)

    def failed(self, call: Forwarding, response: Response) -> None:
        now = self._seconds()
        computer = call.computer
        assert computer is not None
        if response.code is Code.UNAUTHORIZED:  # Ours to mend, not the caller's.
            response.code = Code.UNAVAILABLE
        self._close_attempt(call, computer, response, now)
        judge(call, computer, response, now)
        inflow = call.request.inflow
        response.final |= call.first_byte() is not None or bool(inflow and inflow.begun)
        if response.suspect and call.failure is not None:
            response.final |= call.failure.suspect
        call.runs += response.final or retries.may_have_run(response)
        if retries.may_succeed_elsewhere(response) and not call.hedged:
            if call.failure is None or retries.weight(response) >= retries.weight(call.failure):
                call.failure = response
            # A cause in hand is worth more than the chance that a hopeless computer serves it.
            worst = Rank.DOUBTED if retries.weight(call.failure) else Rank.UNREACHABLE
            candidates = self._untried(call, now, worst) if self._may_repeat(call) else ()
            # The calls of a computer that has gone only move: they cannot feed an overload.
            if candidates and (not retries.weight(response) or self._budget.spend()):
                self.retries += 1
                self.attempt(call, candidates, now)
                return
            response = call.failure
        response.not_run = response.code is Code.UNAVAILABLE and not call.runs
        self._end(call, response)

    def abandon(self, call: Forwarding, response: Response) -> None:
        if call.reply is None:
            return
        if (computer := call.computer) is not None:
            now = self._seconds()
            self._cancel_attempt(call, computer, response, now)
            if response.code is not Code.UNAVAILABLE:
                judge(call, computer, response, now)
        response.final = call.first_byte() is not None
        self._end(call, response)

    def _move(self, call: Forwarding, is_safe: Callable[[Candidates], bool]) -> bool:
        """Take a call from a stalled computer, if it may run twice and another can take it."""
        now, computer = self._seconds(), call.computer
        if not (computer and call.may_run_twice) or call.runs + 1 >= self.limits.runs:
            return False
        others = tuple(c for c in self._untried(call, now, Rank.UNTRIED) if c is not computer)
        if call.hedged or not (others and is_safe(others)):
            return False
        self._cancel_attempt(call, computer, Response(Code.CANCELLED), now)
        call.runs += 1
        self.retries += 1
        self.attempt(call, others, now)
        return True

    def _cancel_attempt(
        self, call: Forwarding, computer: Computer, cause: Response, now: float
    ) -> None:
        if call.ticket is not None:
            call.ticket.cancel()
        self._close_attempt(call, computer, cause, now)

    def _close_attempt(
        self, call: Forwarding, computer: Computer, response: Response, now: float
    ) -> None:
        delay = now - call.sent_at
        _repair(response, delay, computer.load)
        call.computer = call.ticket = None
        call.tried += (computer,)
        computer.in_flight -= 1
        call.health.waiting.pop(call, None)
        call.pool.review(call.health, now)
        self._record_attempt(call, computer, CODE_NAMES[response.code], NO_USAGE, delay, None, None)
        call.pool.policy.failed(call, computer, response, delay, now)
        self.endpoints.release(computer)

    def _record_attempt(
        self, call: Forwarding, computer: Computer, code: str, usage: Usage, *measured: float | None
    ) -> None:
        """`measured` is the delay, the processing time and the load."""
        attempt = call.sent_at, self.name, call.request.call_id, call.number, call.name
        forecast = call.estimated_latency, call.estimated_processing_time
        rest = call.monitor and call.first_byte(), (key := call.request.key) and key.name
        parent = (chain := call.request.chain) and chain.parent_id
        self._record(
            (*attempt, computer.name, call.size, code, *measured, *forecast, *rest, parent, *usage)
        )

    def _may_repeat(self, call: Forwarding) -> bool:
        return not call.runs or (call.may_run_twice and call.runs < self.limits.runs)

    def _untried(self, call: Forwarding, now: float, worst: Rank) -> Candidates:
        if now >= call.deadline or len(call.tried) >= retries.MAX_ATTEMPTS:
            return ()
        candidates, rank = call.pool.fittest(now, call.request, call.tried)
        return candidates if rank <= worst else ()

    def attempt(self, call: Forwarding, candidates: Candidates, now: float) -> None:
        """Let the policy choose again, for a retry or a hedge."""
        call.number, call.cold = len(call.tried) + 1, False
        call.estimated_latency = call.estimated_processing_time = call.memo = None
        computer = call.pool.policy.choose(call, candidates, now)
        if computer is not None:
            self._send(call, computer, now)

    def _end(self, call: Forwarding, failure: Response) -> None:
        reply, call.reply, call.request.outlet, call.failure = call.reply, None, None, failure
        assert reply is not None
        if call.monitor is not None:
            call.monitor.close()
        del self._calls[call]
        self.bytes_in_flight -= call.size
        failure.loss = None  # It described our connection, not the caller's.
        if not call.hedged:  # The other copy decides how the call ends.
            self.outcomes.failed(call.name, failure.code)
        reply(failure)

    def _refuse(self, request: Request, reply: Reply, response: Response) -> None:
        self._count_refusal(request.name, response.code)
        reply(response)

    def _count_refusal(self, name: str, code: Code) -> None:
        is_known = name in self.endpoints.pools or self.endpoints.has_lapsed(name)
        self.outcomes.failed(name if is_known else None, code)

    def _cannot_serve(self, name: str) -> Response:
        if self.draining:
            return Response(Code.UNAVAILABLE, message="the dispatcher is stopping", not_run=True)
        if self.informed and self.endpoints.has_lapsed(name):
            message = f"no computer offers {quoted(name)} now: the last one has gone"
            return Response(Code.UNKNOWN_LAMBDA, message=message, lapsed=True)
        if self.informed:
            return Response(Code.UNKNOWN_LAMBDA, message=f"no computer offers {quoted(name)}")
        message = f"no computer offers {quoted(name)} yet: the dispatcher is still connecting"
        return Response(Code.UNAVAILABLE, message=message, not_run=True)


def _takes_no_requests(name: str, pool: Pool) -> Response:
    if pool.ready:
        message = f"{quoted(name)} takes only a POST with no path or query"
        return Response(Code.BAD_INPUT, message=message)
    return Response(Code.UNAVAILABLE, message=f"{quoted(name)} has not loaded yet", not_run=True)


def _repair(response: Response, delay: float, last_load: float) -> None:
    """Replace figures that cannot be true. Each comparison is false for NaN."""
    if not 0.0 <= response.processing_time <= delay:
        response.processing_time = delay
    if not 0.0 <= response.service_time <= response.processing_time:
        response.service_time = response.processing_time
    if not 0.0 <= response.cold_start <= response.processing_time:
        response.cold_start = 0.0
    if not 0.0 <= response.load <= 1.0:
        response.load = last_load
    if not 0.0 <= response.backlog < _LONGEST_REPORTED_TIME:
        response.backlog = 0.0
