"""The calls at one worker: their answers, streams and timeouts, and whom to blame for its end."""

import os
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from edged.calls import OK, Buffer, Code, Response
from edged.calls.deadlines import Deadlines
from edged.calls.streams import Output
from edged.computer.capacity import Capacity
from edged.computer.runner import Job
from edged.computer.workers import answers
from edged.computer.workers.printing import Printing
from edged.computer.workers.process import GARBLED, WorkerProcess
from edged.computer.workers.program import Program
from edged.system.clock import Clock
from edged.worker import pipe
from edged.worker.serial import INTERRUPT

RECALL_AFTER = 0.02  # Calls that were sent behind one that proves long then go elsewhere.
STOP_STEP = 0.4  # For a cancelled generator to reach a `yield`, and then to take an interrupt.
CLEAN_UP = 2.5  # For its `finally` clauses.
ASYNC_GRACE = 1.0  # For an async call that has timed out to be cancelled.

_pack = pipe.HEADER.pack


class Owner(Protocol):
    program: Program
    clock: Clock
    capacity: Capacity
    tracebacks: Printing
    deadlines: "Deadlines[Call]"

    def loading(self, worker: "Worker", message: pipe.Message) -> None: ...

    def answered(self, job: Job, response: Response, seconds: float) -> None: ...

    def take_back(self, job: Job, most: int = 0) -> None:
        """Queue it again, first in line, for a batch of at `most` so many if that is given."""

    def freed(self, worker: "Worker") -> None: ...

    def lost(self, worker: "Worker", cause: str) -> None: ...


class Call:
    __slots__ = ("company", "deadline", "entry", "flow", "job", "left", "number", "since", "worker")

    def __init__(self, worker: "Worker", job: Job, number: int, now: float, company: int) -> None:
        self.worker = worker
        self.job = job
        self.number = number
        self.company = company  # How many were sent together.
        self.since = self.deadline = now
        self.entry: tuple[float, int] | None = None
        self.left = False
        self.flow: _Flow | None = None

    def cancel(self) -> None:
        self.left = True
        self.worker.stop_call(self)

    def expire(self) -> None:
        self.worker.overdue(self)


class _Flow:
    """What only a call that streams, or is being stopped, needs."""

    def __init__(self) -> None:
        self.output: Output | None = None
        self.owed = 0
        self.paused = self.stopping = self.interrupted = self.cleaning = False
        self.verdict: Response | None = None  # Why we have stopped it.


class Worker(WorkerProcess):
    def __init__(self, owner: Owner, reactor: Any, printing: Printing) -> None:
        super().__init__(reactor, printing)
        self.calls: dict[int, Call] = {}
        self.loaded = self.retiring = False
        self.takes_requests = self.overlaps = False
        self.own_pid = 0
        self.sent = 0  # The number of its latest call.
        self._owner = owner
        self._timeout = owner.program.timeout
        self._batched = bool(owner.program.batch)
        self._seconds = owner.clock.seconds
        self._heard_at = 0.0
        self._culprit: Call | None = None

    def run(self, jobs: list[Job]) -> None:
        """Several jobs are a batch, or else short calls that share a write and run in turn."""
        owner, now, count = self._owner, self._seconds(), len(jobs)
        in_turn = count > 1 and not self._batched
        deadline = now + (min(RECALL_AFTER, self._timeout) if in_turn else self._timeout)
        last = self.sent + count
        parts: list[Buffer] = []
        for job in jobs:
            self.sent = number = self.sent + 1
            job.work = self.calls[number] = call = Call(self, job, number, now, count)
            job.started, call.deadline = True, deadline
            if not in_turn:
                call.entry = owner.capacity.enter(now)
            owner.deadlines.pending[call] = None
            request, head = job.request, b""
            if self.takes_requests and request.http is not None:
                head = b"%b %b\r\n%b" % request.http
            kind = pipe.PART if self._batched and number < last else pipe.CALL
            body = request.input
            parts += _pack(kind, number, len(head), len(body), 0.0, 0.0, 0.0), head, body
        if deadline < owner.deadlines.due:
            owner.deadlines.wake_by(deadline)
        self.send(b"".join(parts))

    def received(self, messages: list[pipe.Message]) -> None:
        now = self._heard_at = self._seconds()
        for message in messages:
            kind, number = message[0], message[1]
            call = self.calls.get(number)
            if not self.alive:
                return
            if call is None:
                if not self.loaded and not number:
                    self._owner.loading(self, message)
                elif kind != pipe.SKIPPED:
                    self.kill(GARBLED)
            elif kind == pipe.DONE and call.flow is None and not message[2]:
                self._end(call, Response(OK, message[3], len(message[3])), now, message)
            else:
                self._hear(call, message, now)
        if self.alive and self.loaded:
            self._owner.freed(self)

    def stop_call(self, call: Call, verdict: Response | None = None) -> None:
        """A plain function that is no generator cannot be stopped safely, so it runs on."""
        if not (self.alive and call.number in self.calls and (call.flow or self.overlaps)):
            return
        flow = call.flow = call.flow or _Flow()
        flow.verdict = flow.verdict or verdict
        if not flow.stopping:
            flow.stopping = True
            self.set_mark(pipe.CANCELLED, call.number)
            self.send(pipe.pack(pipe.CANCEL, call.number))
            if not self.overlaps:
                self._allow(call, STOP_STEP)

    def overdue(self, call: Call) -> None:
        flow, now = call.flow, self._seconds()
        late = f"the function ran past its timeout of {self._timeout:g} s"
        if call.entry is None:
            self._recall(now)
        elif flow and flow.paused and not flow.stopping:
            self._allow(call, self._timeout)
        elif self.overlaps:
            if not (flow and flow.interrupted):
                self.stop_call(call, Response(Code.FAILED, message=late, final=True))
                assert call.flow is not None
                call.flow.interrupted = True
            elif (running := self.calls.get(self.mark(pipe.RUNNING), call)) is call:
                self._kill_for(call, late)
                return
            elif running.flow and running.flow.interrupted:
                self._kill_for(running, late)
                return
            self._allow(call, ASYNC_GRACE)
        elif flow and flow.stopping and not flow.interrupted:
            flow.interrupted = True
            with suppress(OSError):
                os.kill(self.own_pid, INTERRUPT)
            self._allow(call, STOP_STEP)
        elif flow and flow.stopping and not (flow.cleaning or self.mark(pipe.RUNNING)):
            flow.cleaning = True
            self._allow(call, CLEAN_UP)
        else:
            self.kill("the generator did not stop when told to" if flow and flow.stopping else late)

    def lost(self, cause: str) -> None:
        """The call that ended it is final. Any other runs again here, if it may."""
        self.set_mark(pipe.RECALLED, self.sent)
        begun, now = self.mark(pipe.BEGUN), self._seconds()
        suspects = [call for call in self.calls.values() if call.number <= begun]
        culprit = self._culprit or self.calls.get(self.mark(pipe.RUNNING))
        if culprit is None and len(suspects) == 1:
            culprit = suspects[0]
        if self.told_to_end:
            culprit = None
        known = culprit is not None or self._batched
        self._owner.lost(self, cause)
        for call in reversed(list(self.calls.values())):
            response = Response(Code.FAILED, message=cause, final=call is culprit)
            if call.flow is not None and culprit not in (None, call):
                call.flow.verdict = None  # It was late because the other blocked their loop.
            if call.number > begun or (known and call is not culprit and self._may_repeat(call)):
                self._give_back(call, now, int(self._batched and call.number <= begun))
            else:
                self._end(call, response, now)
        self._owner.freed(self)

    def _kill_for(self, culprit: Call, cause: str) -> None:
        self._culprit = culprit
        self.kill(cause)

    def _hear(self, call: Call, message: pipe.Message, now: float) -> None:
        kind, _, head, body = message[:4]
        flow = call.flow
        if kind == pipe.STREAM:
            if call.entry is None:
                self._recall(now, call)
            call.flow = flow or _Flow()
            if call.left:
                self.stop_call(call)
        elif kind == pipe.CHUNK and flow is not None:
            self._pass_on(call, flow, head, body)
        elif kind == pipe.STOPPED:
            own = Response(Code.FAILED, message="the function cancelled its own call")
            self._end(call, Response(Code.CANCELLED) if flow and flow.stopping else own, now)
        elif kind == pipe.SKIPPED:
            self._give_back(call, now)
        elif kind == pipe.SPLIT and (not head or self._may_repeat(call)):
            self._give_back(call, now, (call.company + 1) // 2)
        elif kind == pipe.DONE:
            response = answers.output_head(call.job.request, head) or answers.unsound_head()
            if response.code is OK or response.status:
                response.output, response.size = body, len(body)
            self._end(call, response, now, message)
        else:
            if kind == pipe.QUIT:
                self.retiring = True
                self._owner.freed(self)
            program, log = self._owner.program, self._owner.tracebacks
            self._end(call, answers.failure(call.job.request, message, program, log), now)

    def _pass_on(self, call: Call, flow: _Flow, head: bytes, chunk: bytes) -> None:
        if flow.stopping:
            return
        if flow.output is None:
            request = call.job.request
            if (opening := answers.output_head(request, head)) is None:
                self.stop_call(call, answers.unsound_head())
                return
            done = partial(self._owner.answered, call.job, seconds=RECALL_AFTER)
            flow.output = Output(request, done, partial(self._pause, call, flow))
            flow.output.open(opening)
        flow.owed += len(chunk)
        if flow.output.write(chunk):
            self._pause(call, flow, flow.paused)
        else:
            self.stop_call(call)

    def _pause(self, call: Call, flow: _Flow, paused: bool) -> None:
        flow.paused = paused
        if not (paused or flow.stopping) and self.alive:
            call.deadline = self._seconds() + self._timeout
            if 2 * flow.owed >= pipe.WINDOW:
                self.send(pipe.pack(pipe.GRANT, call.number, b"%d" % flow.owed))
                flow.owed = 0

    def _recall(self, now: float, running: Call | None = None) -> None:
        """The worker tells of each call before it looks at the mark for the next. So once the mark
        is set and the pipe is read, only the first that is unanswered can be running."""
        self.set_mark(pipe.RECALLED, self.sent)
        if running is None:
            sent = self.sent
            self.read()
            if self.sent != sent or not self.calls:
                return
        first, *rest = self.calls.values()
        if first.entry is None:
            first.entry = self._owner.capacity.enter(now)
            first.since = max(first.since, self._heard_at)
            first.deadline = first.since + self._timeout
        for call in reversed(rest):
            self._give_back(call, now)
        self._owner.freed(self)

    def _allow(self, call: Call, seconds: float) -> None:
        call.deadline = self._seconds() + seconds
        if call.deadline < self._owner.deadlines.due:
            self._owner.deadlines.wake_by(call.deadline)

    def _may_repeat(self, call: Call) -> bool:
        begun_to_answer = call.flow and call.flow.output
        return self._owner.program.retry and not (call.job.request.no_retry or begun_to_answer)

    def _give_back(self, call: Call, now: float, most: int = 0) -> None:
        if call.left:
            self._end(call, Response(Code.CANCELLED), now)
            return
        del self.calls[call.number], self._owner.deadlines.pending[call]
        if call.entry is not None:
            self._owner.capacity.leave(now)
        self._owner.take_back(call.job, most)

    def _end(
        self, call: Call, response: Response, now: float, message: pipe.Message | None = None
    ) -> None:
        owner, flow = self._owner, call.flow
        del self.calls[call.number], owner.deadlines.pending[call]
        seconds = message[4] - message[6] if message else now - call.since
        response.service_time = max(seconds, 1e-6)
        if call.entry is not None:
            response.service_time = now - call.since
            if message and not (flow and flow.output):  # A stream's time is partly its reader's.
                owner.capacity.learn(call.entry, call.since, now, seconds, message[5])
            owner.capacity.leave(now)
        if flow is not None:
            flow.stopping, spent = True, response.service_time
            response = flow.verdict or response
            response.service_time = spent
            if flow.output is not None:
                output, flow.output = flow.output, None
                output.end(None if response.code is OK else response, spent)
                return
        owner.answered(call.job, response, seconds)
