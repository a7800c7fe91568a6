"""Admits a computer's calls, passes each to its lambda's runner, and answers and records it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from edged.calls import (
    CODE_NAMES,
    DEFAULT_TIMEOUT,
    OK,
    Code,
    Handler,
    Offer,
    Reply,
    Request,
    Response,
    call_ids,
    quoted,
)
from edged.calls.deadlines import Deadlines, cancel_code, nobody
from edged.calls.metrics import CallMetrics
from edged.calls.streams import StreamMonitor
from edged.computer.admission import make_room
from edged.computer.config import QueueConfig
from edged.computer.fair_queue import ClientQueue
from edged.computer.lambda_stats import LambdaStats
from edged.computer.runner import Job, Runner
from edged.system.clock import Cancellable, Clock, Ticker
from edged.telemetry.recorder import Recorder

LOAD_INTERVAL = 1.0
_FAULTS = (Code.FAILED, Code.UNAVAILABLE)

Meter = Callable[[], float]


class _Job(Job):
    __slots__ = ("computer", "expected", "load", "monitor", "reply", "stats")

    def __init__(
        self, computer: "Computer", request: Request, reply: Reply, stats: LambdaStats, now: float
    ) -> None:
        self.request = request
        self.arrival = now
        self.started = False
        self.computer = computer
        self.reply: Reply | None = reply  # None once nobody waits for the answer.
        self.stats = stats
        self.work = self.task = None
        self.cold_start = 0.0
        span = stats.time_left(request, computer.timeout)
        self.deadline = now + span
        self.monitor = (
            StreamMonitor(request, self, computer._seconds, span) if request.outlet else None
        )
        self.load = computer.load
        self.expected = stats.service_time

    def finish(self, response: Response) -> None:
        self.computer._finished(self, response)

    def cancel(self) -> None:
        if self.reply is not None:
            self.reply = nobody
            now = self.computer._seconds()
            code = cancel_code(now, self.deadline, self.deadline - self.arrival)
            self.computer._abandon(self, Response(code))

    def expire(self) -> None:
        if self.request.inflow is not None and self.request.soft:
            span = self.stats.time_left(self.request, self.computer.timeout)
            self.deadline = self.request.inflow.extended(self.deadline, span)
            if self.deadline > self.computer._seconds() + 1e-6:
                return
        state = "running" if self.started else f"queued for {self.stats.runner.waiting_for()}"
        message = f"the deadline passed while the call was {state}"
        late = Response(Code.DEADLINE_EXCEEDED, message=message)
        if not self.started and self.stats.runner.is_cold:
            late.cold_start = self.deadline - self.arrival
        self.computer._abandon(self, late)


class Computer:
    """A `Handler`. `install` gives it lambdas, and `start` begins the load samples."""

    def __init__(
        self, name: str, clock: Clock, recorder: Recorder, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        self.name = name
        self.timeout = timeout
        self.load = 0.0
        self.present = 0
        self.bytes_present = 0
        self.draining = False
        self.outcomes = CallMetrics()
        self.lambdas: dict[str, LambdaStats] = {}
        self.queue = QueueConfig()
        self.on_load: Callable[[], object] = lambda: None
        self.on_offers: Callable[[bool], object] = lambda urgent: None
        self.why_late: Callable[[str], str] = lambda name: ""  # Of a lambda that may yet come.
        self.large_inputs: Handler | None = None
        self._installed: set[str] = set()
        self._called: set[LambdaStats] = set()  # Those with calls, and some that had until lately.
        self._cores = 0  # As in `Response`.
        self._backlog = 0.0
        self._meters: Sequence[Meter] = ()
        self._seconds = clock.seconds
        self._record = recorder.sink("executions")
        self._record_load = recorder.sink("loads")
        self._deadlines: Deadlines[_Job] = Deadlines(clock)
        self._sampler = Ticker(clock, LOAD_INTERVAL, self._sample_load)
        self._ids = call_ids()

    @property
    def offers(self) -> tuple[Offer, ...]:
        return () if self.draining else tuple(stats.runner.offer for stats in self.lambdas.values())

    def install(
        self, runners: Mapping[str, Runner], meters: Sequence[Meter], queue: QueueConfig
    ) -> None:
        """Replace the lambdas of the last `install`. Calls already here finish on the old ones."""
        for name in self._installed - runners.keys():
            self.put(name, None)
        for name, runner in runners.items():
            self.put(name, runner)
        self._installed, self._meters, self.queue = set(runners), meters, queue

    def put(self, name: str, runner: Runner | None) -> None:
        """Add, replace or remove one lambda."""
        if runner is None:
            self.lambdas.pop(name, None)
        elif name not in self.lambdas or self.lambdas[name].runner is not runner:
            self.lambdas[name] = LambdaStats(runner)
        self._cores = 0
        self.on_offers(True)

    def refresh(self, name: str) -> None:
        """A lambda's offer may have changed."""
        stats = self.lambdas.get(name)
        if stats is not None and (old := stats.offer) != stats.runner.offer:
            stats.follow()
            self._cores = 0
            self.on_offers(replace(old, cores=stats.offer.cores) != stats.offer)

    def start(self) -> None:
        self._sampler.start()

    def stop(self) -> None:
        """Stop sampling, and answer whatever is still here."""
        self._sampler.stop()
        # Newest first, so that cancelling one job does not start the next.
        for job in reversed(list(self._deadlines.pending)):
            code = Code.FAILED if job.started else Code.UNAVAILABLE
            self._abandon(job, Response(code, message=f"{self.name} stopped"))
        self._deadlines.stop()

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        stats = self.lambdas.get(request.name)
        if self.draining:
            self._fail(
                request, reply, Response(Code.UNAVAILABLE, message=f"{self.name} is stopping")
            )
        elif stats is None:
            message = f"{self.name} does not offer {quoted(request.name)}"
            code = Code.UNKNOWN_LAMBDA
            if cause := self.why_late(request.name):
                code, message = Code.UNAVAILABLE, f"{message} yet: {cause}"
            self._fail(request, reply, Response(code, message=message))
        elif request.http and request.http[:2] != (b"POST", b"") and not stats.offer.http:
            message = f"on {self.name}, {quoted(request.name)} takes only a POST with no path"
            refusal = Response(Code.UNKNOWN_LAMBDA, message=message)
            if not stats.offer.ready:  # Only a worker can tell what its function takes.
                refusal = Response(Code.UNAVAILABLE, message=stats.problem(self._seconds()))
            self._fail(request, reply, refusal)
        elif request.inflow is not None and stats.runner.large_inputs != "stream":
            return self._save_or_refuse(stats, request, reply)
        elif request.dry:
            self._estimate(stats, request, reply)
        elif self.present and (excess := make_room(self, stats, request)):
            self._fail(
                request, reply, Response(Code.OVERLOADED, message=f"{self.name} is full: {excess}")
            )
        else:
            if stats.capacity is not None:  # A real lambda's log names it. Noise is seeded by it.
                request.call_id = request.call_id or next(self._ids)
            job = _Job(self, request, reply, stats, self._seconds())
            self.present += 1
            self.bytes_present += request.size
            self._backlog += job.expected
            stats.present += 1
            if request.inflow is not None:
                stats.inflows += 1
            self._called.add(stats)
            self._deadlines.pending[job] = None
            if parked := stats.queue.parked:
                stats.queue.park(job)
            else:
                stats.runner.submit(job)
            if job.reply is not None:
                if not parked and (stats.room or not job.started) and stats.learns_room:
                    stats.learn_room(job.started)
                if (
                    not (job.started or parked or stats.present <= stats.queue.ahead)
                    and self.queue.fair
                ):
                    stats.queue.count(job)
                self._deadlines.wake_by(job.deadline)
                return job
        return None

    def wind_down(self) -> None:
        for stats in self.lambdas.values():
            stats.runner.wind_down()

    def _save_or_refuse(
        self, stats: LambdaStats, request: Request, reply: Reply
    ) -> Cancellable | None:
        """A function holds its whole input in memory, so it gets a large one only as a job."""
        assert request.inflow is not None
        if request.background and stats.runner.large_inputs and self.large_inputs is not None:
            return self.large_inputs.handle(request, reply)
        status, cause = 413, "the body is over --max-frame; only a server or a job takes more"
        if request.inflow.is_websocket:
            status, cause = 400, "only a server lambda takes WebSocket connections"
        refusal = Response(Code.BAD_INPUT, text := f"{cause}\n".encode(), len(text), message=cause)
        refusal.status, refusal.headers = status, b"Content-Type: text/plain; charset=utf-8\r\n"
        self._fail(request, reply, refusal)
        return None

    def evict(self, queue: ClientQueue | None) -> bool:
        job = queue.last_waiting() if queue else None
        if not isinstance(job, _Job):
            return False
        message = f"{self.name} is full: the call was dropped for a client with fewer calls"
        self._abandon(job, Response(Code.OVERLOADED, message=message))
        return True

    def _estimate(self, stats: LambdaStats, request: Request, reply: Reply) -> None:
        estimate = stats.estimate(request)
        if estimate == math.inf:
            message = f"the call would never fit in the memory of {self.name}"
            self._fail(request, reply, Response(Code.OVERLOADED, message=message))
        else:
            answer = Response(OK, responder=self.name, load=self.load, estimate=estimate)
            answer.present, answer.peers = self.present, stats.present
            answer.service_time = stats.service_time
            reply(answer)

    def _finished(self, job: _Job, response: Response) -> None:
        now = self._seconds()
        request = job.request
        job.task = job.work = None  # Breaks cycles that would keep the input in memory.
        first_byte = None
        if job.monitor is not None:
            job.monitor.close()
            if job.monitor.opened_at is not None:
                first_byte = job.monitor.opened_at - job.arrival
        self._release(job)
        job.stats.present -= 1
        response.processing_time = now - job.arrival
        if job.started:
            if response.code is OK and request.inflow is None:  # Else its client set its length.
                job.stats.learn(response, now, job.cold_start)
                job.stats.streams = first_byte is not None and response.length is None
            self._record(
                (
                    job.arrival,
                    self.name,
                    request.call_id or next(self._ids),
                    request.name,
                    request.size,
                    CODE_NAMES[response.code],
                    response.processing_time,
                    response.service_time,
                    first_byte,
                    job.cold_start,
                    request.chain and request.chain.parent_id,
                )
            )
        reply, job.reply = job.reply, None
        if reply is not None:
            del self._deadlines.pending[job]
        if job.stats.queue.clients:
            job.stats.queue.ended(job)
        if reply is None:
            return
        stats = job.stats
        if response.code is not OK:
            if response.code in _FAULTS:
                stats.failures.failed(request.client, response.code.name, now)
            self._fail(request, reply, response)
            return
        self.outcomes.succeeded(request.name, response.processing_time)
        stats.failures.served, stats.failures.served_at = request.client, now
        if stats.capacity is not None:
            response.cores = cores = self._cores or self._count_cores()
            if stats.offer.cores < cores and stats.offer.cores < stats.workers:
                response.room = max(1, round(stats.offer.cores))
        response.responder = self.name
        response.load = job.load
        response.backlog = self._backlog
        response.present = self.present
        if self.present > response.peers:
            others = (other for other in self._called if other is not stats)
            response.rivals = sum(min(other.present, other.workers) for other in others)
        reply(response)

    def _count_cores(self) -> int:
        """A lambda whose calls need no core counts for as many as it can run at once."""
        measured = (stats.capacity for stats in self.lambdas.values() if stats.capacity)
        most = max((max(each.cores, each.shown) for each in measured), default=0.0)
        self._cores = round(most) if most >= 1.0 else 0
        return self._cores

    def _abandon(self, job: _Job, response: Response) -> None:
        """Stop waiting for a job. One that has started runs on, unless its work can be stopped."""
        reply, job.reply = job.reply, None
        if reply is None:
            return
        del self._deadlines.pending[job]
        if job.monitor is not None:
            job.monitor.close()
        if not job.started:
            self._release(job)
            job.stats.dequeue(job)
            job.task = None
        response.processing_time = self._seconds() - job.arrival
        if job.started and response.code is Code.DEADLINE_EXCEEDED:
            job.stats.failures.failed(job.request.client, response.code.name, self._seconds())
        self._fail(job.request, reply, response)
        if job.work is not None:
            job.work.cancel()

    def _release(self, job: _Job) -> None:
        self.present -= 1
        if job.request.inflow is not None:
            job.stats.inflows -= 1
        self.bytes_present -= job.request.size
        backlog = self._backlog - job.expected
        self._backlog = backlog if self.present and backlog > 0.0 else 0.0

    def _fail(self, request: Request, reply: Reply, response: Response) -> None:
        self.outcomes.failed(request.name if request.name in self.lambdas else None, response.code)
        response.not_run = response.code is Code.UNAVAILABLE and not response.status
        response.responder = self.name
        response.load = self.load
        response.backlog = self._backlog
        response.present = self.present
        reply(response)

    def _sample_load(self) -> None:
        self._called = {stats for stats in self._called if stats.present}
        self.load = max((meter() for meter in self._meters), default=0.0)
        self._record_load((self._seconds(), self.name, self.load, "computer", self.name))
        self.on_load()
