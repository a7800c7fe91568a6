"""An instance that is one Python process. It sends calls to the process and reads their answers.

A plain function runs one call or one batch at a time, and an async function runs many. Very short
calls are sent in groups, since waking a worker costs as much as one of them. When the process ends,
the call that ended it fails, and the others go back to the pool's queue.
"""

import os
from contextlib import suppress
from functools import partial
from typing import Any

from edged.calls import OK, Buffer, Code, Response
from edged.calls.deadlines import Deadlines
from edged.calls.streams import Output
from edged.computer.capacity import Capacity
from edged.computer.instances.spec import Owner
from edged.computer.runner import Job
from edged.computer.workers import answers
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.messages import one_line
from edged.computer.workers.nested import WorkerCalls
from edged.computer.workers.output_log import OutputLog
from edged.computer.workers.process import GARBLED, WorkerProcess
from edged.computer.workers.program import Program
from edged.system.clock import Clock, Timer
from edged.worker import pipe
from edged.worker.serial import INTERRUPT

RECALL_AFTER = 0.02  # The rest of a group goes back to the queue if one of its calls takes this.
STOP_STEP = 0.4  # For a cancelled generator to reach a `yield`, and then to take an interrupt.
CLEAN_UP = 2.5  # For its `finally` clauses.
ASYNC_GRACE = 1.0  # For an async call that has timed out to be cancelled.
_GROUP_TIME = 0.0005
_GROUP_CALLS = 32
_GROUP_BYTES = 32 * 1024
_BATCH_BYTES = 64 * 2**20

_pack = pipe.HEADER.pack


class _Execution:
    """A job at this worker."""

    __slots__ = ("count", "deadline", "entry", "job", "left", "number", "since", "stream", "worker")

    def __init__(self, worker: "Worker", job: Job, number: int, now: float, count: int) -> None:
        self.worker = worker
        self.job = job
        self.number = number
        self.count = count  # How many were sent together.
        self.since = self.deadline = now
        self.entry: tuple[float, int] | None = None  # From `Capacity`; None within a group.
        self.left = False  # Whether its caller has.
        self.stream: _Stream | None = None

    def cancel(self) -> None:
        self.left = True
        if self.worker.nested is not None:
            self.worker.nested.leave(self.job)
        self.worker.interrupt(self)

    def expire(self) -> None:
        self.worker.overdue(self)


class _Stream:
    """The state that only a call which streams, or is being stopped, needs."""

    def __init__(self) -> None:
        self.output: Output | None = None
        self.owed = 0  # Bytes that were passed on since the worker was last granted more.
        self.paused = False  # By a slow reader.
        # The steps of stopping it: it was asked to, it was signalled, it runs its `finally`.
        self.stopping = self.interrupted = self.cleaning = False
        self.failure: Response | None = None  # Why we have stopped it.


class Worker(WorkerProcess):
    def __init__(
        self,
        pool: Owner,
        program: Program,
        capacity: Capacity,
        context: ProcessContext,
        output_log: OutputLog,
        reactor: Any,
        clock: Clock,
    ) -> None:
        super().__init__(pool, program, context, output_log, reactor)
        self.group = program.batch or 1
        self.group_bytes = _BATCH_BYTES if program.batch else _GROUP_BYTES
        self._capacity = capacity
        self._clock = clock
        self._seconds = clock.seconds
        self._timeout = program.timeout
        self._tracebacks = output_log.sibling()  # With a bound that ordinary output cannot use up.
        self._executions: dict[int, _Execution] = {}
        self._deadlines: Deadlines[_Execution] = Deadlines(clock)
        self._load_timer = Timer(clock)
        self._pid = 0  # Of the process that runs the function, once it has loaded it.
        self._is_async = self._quitting = False
        self._sent = 0  # The number of its latest call.
        self._usual = _GROUP_TIME  # Seconds that a call takes.
        self._heard_at = 0.0
        self._culprit: _Execution | None = None
        self.nested: WorkerCalls | None = None  # From its first nested call on.

    def start(self) -> None:
        try:
            self.spawn()
        except OSError as error:
            self.pool.lost(self, f"cannot start a worker: {error}")
            self.pool.exited(self)
        else:
            self._load_timer.set(self._program.start_timeout, self._too_slow)

    def stop(self) -> None:
        self.told_to_end = True
        self.kill("the lambda was stopped")

    def run(self, jobs: list[Job], now: float) -> None:
        count, batched, deadlines = len(jobs), self._program.batch, self._deadlines
        grouped = count > 1 and not batched
        deadline = now + (min(RECALL_AFTER, self._timeout) if grouped else self._timeout)
        last = self._sent + count
        parts: list[Buffer] = []
        for job in jobs:
            self._sent = number = self._sent + 1
            job.work = self._executions[number] = call = _Execution(self, job, number, now, count)
            call.deadline = deadline
            if not grouped:
                call.entry = self._capacity.enter(now)
            deadlines.pending[call] = None
            request, head = job.request, b""
            if self.takes_requests and request.http is not None:
                head = b"%b %b\r\n%b" % request.http
            kind = pipe.PART if batched and number < last else pipe.CALL
            body, is_path = request.input, 0.0
            if request.file is not None:
                body, is_path = bytes(request.file.absolute()), 1.0
            parts += _pack(kind, number, len(head), len(body), is_path, 0.0, 0.0), head, body
        deadlines.wake_by(deadline)
        self.send(b"".join(parts))

    def received(self, messages: list[pipe.Message]) -> None:
        now = self._heard_at = self._seconds()
        for message in messages:
            kind, number = message[0], message[1]
            call = self._executions.get(number)
            if not self.alive:
                return
            if kind >= pipe.NESTED:
                self._nested_message(message, now)
            elif call is None:
                if not (self._pid or number):
                    self._loaded(message)
                elif kind != pipe.SKIPPED:
                    self.kill(GARBLED)
            elif kind == pipe.DONE and call.stream is None and not message[2]:
                self._end(call, Response(OK, message[3], len(message[3])), now, message)
            else:
                self._handle(call, message, now)
        if self._quitting and not self._executions:
            self.stop()
        elif not (self._is_async or self._program.batch):
            self.group = min(_GROUP_CALLS, int(_GROUP_TIME / (self._usual + 1e-6))) or 1
            self._capacity.ahead = (self.group - 1) * self._capacity.slots
        self.pool.freed(self)

    def ended(self, cause: str) -> None:
        self._load_timer.cancel()
        self._deadlines.stop()
        if self.nested is not None:
            self.nested.stop()
        self.set_mark(pipe.RECALLED, self._sent)
        begun, now, batched = self.mark(pipe.BEGUN), self._seconds(), bool(self._program.batch)
        culprit = None if self.told_to_end else self._find_culprit(begun)
        self.has_worked = begun > 0
        cause = one_line(self._program.environment.redact(cause))
        self.pool.lost(self, cause, private=not self._program.error_text)
        for call in reversed(list(self._executions.values())):
            if call.stream is not None and culprit not in (None, call):
                call.stream.failure = None  # It was late because the other blocked their loop.
            innocent = (culprit is not None or batched) and call is not culprit
            if call.number > begun or (innocent and self._may_repeat(call)):
                # Each input of a batch that has crashed is tried alone.
                self._requeue(call, now, batch=int(batched and call.number <= begun))
            else:
                self._end(call, Response(Code.FAILED, message=cause, final=call is culprit), now)
        self.pool.freed(self)

    def interrupt(self, call: _Execution, failure: Response | None = None) -> None:
        """Stop a generator or an async call. Any other cannot be stopped safely, and runs on."""
        if not (self.alive and call.number in self._executions and (call.stream or self._is_async)):
            return
        stream = call.stream = call.stream or _Stream()
        stream.failure = stream.failure or failure
        if not stream.stopping:
            stream.stopping = True
            self.set_mark(pipe.CANCELLED, call.number)
            self.send(pipe.pack(pipe.CANCEL, call.number))
            if not self._is_async:
                self._allow(call, STOP_STEP)

    def overdue(self, call: _Execution) -> None:
        stream = call.stream
        late = f"the function ran past its timeout of {self._timeout:g} s (its `timeout` key)"
        if call.entry is None:
            self._recall_group(self._seconds())
        elif stream and stream.paused and not stream.stopping:
            self._allow(call, self._timeout)  # It is the reader that is slow.
        elif self._is_async:
            self._stop_async(call, late)
        elif stream and stream.stopping:
            self._stop_generator(call, stream)
        else:
            self.kill(late)

    def _stop_async(self, call: _Execution, cause: str) -> None:
        """Cancel it. If that has no effect, kill the worker for the call that blocks its loop."""
        if not (call.stream and call.stream.interrupted):
            self.interrupt(call, Response(Code.FAILED, message=cause, final=True))
            assert call.stream is not None
            call.stream.interrupted = True
        else:
            running = self._executions.get(self.mark(pipe.RUNNING), call)
            if running.stream and running.stream.interrupted:
                self._culprit = running
                self.kill(cause)
                return
        self._allow(call, ASYNC_GRACE)

    def _stop_generator(self, call: _Execution, stream: _Stream) -> None:
        """Take the next step with one that was asked to stop and has not."""
        if not stream.interrupted:
            stream.interrupted = True
            with suppress(OSError):
                os.kill(self._pid, INTERRUPT)
            self._allow(call, STOP_STEP)
        elif not (stream.cleaning or self.mark(pipe.RUNNING)):
            stream.cleaning = True
            self._allow(call, CLEAN_UP)
        else:
            self.kill("the generator did not stop when told to")

    def _loaded(self, message: pipe.Message) -> None:
        kind, _, head, body = message[:4]
        traits = head.split()
        if kind != pipe.READY or len(traits) != 3 or not all(map(bytes.isdigit, traits)):
            self.child.read_output()
            self._output_log.flush()
            self._tracebacks.feed(body.partition(b"\0")[2] + b"\n")
            self.kill(head.decode(errors="replace"))
            return
        self._load_timer.cancel()
        self._pid, self.takes_requests = int(traits[0]), traits[1] == b"1"
        if traits[2] == b"1":
            self._is_async, self.concurrency = True, self._program.concurrency
        self.pool.ready(self)

    def _nested_message(self, message: pipe.Message, now: float) -> None:
        if self.nested is None:
            dispatch = self._context.dispatch
            self.nested = WorkerCalls(self, dispatch, self._clock, self.send_result)
        first = next(iter(self._executions.values()), None)
        if first is not None and first.entry is None:  # Its group must not wait behind it.
            self._recall_group(now, first)
        running = {n: call.job for n, call in self._executions.items() if not call.left}
        try:
            self.nested.received(message, running)
        except ValueError:
            self.kill(GARBLED)

    def _too_slow(self) -> None:
        self.kill(self._program.too_slow_to_load())

    def _find_culprit(self, begun: int) -> _Execution | None:
        suspects = [call for call in self._executions.values() if call.number <= begun]
        known = self._culprit or self._executions.get(self.mark(pipe.RUNNING))
        return known or (suspects[0] if len(suspects) == 1 else None)

    def _handle(self, call: _Execution, message: pipe.Message, now: float) -> None:
        kind, _, head, body = message[:4]
        stream = call.stream
        if kind == pipe.STREAM:
            if call.entry is None:
                self._recall_group(now, call)
            call.stream = stream or _Stream()
            if call.left:
                self.interrupt(call)
        elif kind == pipe.CHUNK and stream is not None:
            self._pass_on(call, stream, head, body)
        elif kind == pipe.STOPPED:
            own = Response(Code.FAILED, message="the function cancelled its own call")
            self._end(call, Response(Code.CANCELLED) if stream and stream.stopping else own, now)
        elif kind == pipe.SKIPPED:
            self._requeue(call, now)
        elif kind == pipe.SPLIT and (not head or self._may_repeat(call)):
            self._requeue(call, now, batch=(call.count + 1) // 2)
        elif kind == pipe.DONE:
            response = answers.output_head(call.job.request, head) or answers.unsound_head()
            if response.code is OK or response.status:
                response.output, response.size = body, len(body)
            self._end(call, response, now, message)
        else:
            if kind == pipe.QUIT:  # An async worker still finishes its other calls.
                self._quitting = self.has_worked = True
                self.pool.lost(self, "the function raised SystemExit")
            failure = answers.failure(call.job.request, message, self._program, self._tracebacks)
            self._end(call, failure, now)

    def _pass_on(self, call: _Execution, stream: _Stream, head: bytes, chunk: bytes) -> None:
        if stream.stopping:
            return
        if stream.output is None:
            request = call.job.request
            if (opening := answers.output_head(request, head)) is None:
                self.interrupt(call, answers.unsound_head())
                return
            done = partial(self._stream_ended, call.job)
            stream.output = Output(request, done, partial(self._pause, call, stream))
            stream.output.open(opening)
        stream.owed += len(chunk)
        if stream.output.write(chunk):
            self._pause(call, stream, stream.paused)
        else:
            self.interrupt(call)

    def _pause(self, call: _Execution, stream: _Stream, paused: bool) -> None:
        stream.paused = paused
        if not (paused or stream.stopping) and self.alive:
            call.deadline = self._seconds() + self._timeout
            if 2 * stream.owed >= pipe.WINDOW:
                self.send(pipe.pack(pipe.GRANT, call.number, b"%d" % stream.owed))
                stream.owed = 0

    def _stream_ended(self, job: Job, response: Response) -> None:
        self._usual = RECALL_AFTER
        self.pool.answered(self, job, response, self._seconds())

    def _recall_group(self, now: float, running: _Execution | None = None) -> None:
        """Take back the calls of a group that wait behind a long one.

        The worker answers each call before it looks at the mark for the next. So once the mark is
        set and the pipe is read, only the first that is unanswered can be running.
        """
        self.set_mark(pipe.RECALLED, self._sent)
        if running is None:
            sent = self._sent
            self.read()
            if self._sent != sent or not self._executions:
                return
        first, *rest = self._executions.values()
        if first.entry is None:
            first.entry = self._capacity.enter(now)
            first.since = max(first.since, self._heard_at)
            first.deadline = first.since + self._timeout
        for call in reversed(rest):
            self._requeue(call, now)
        self.pool.freed(self)

    def _allow(self, call: _Execution, seconds: float) -> None:
        call.deadline = self._seconds() + seconds
        self._deadlines.wake_by(call.deadline)

    def _may_repeat(self, call: _Execution) -> bool:
        has_answered = call.stream and call.stream.output
        return self._program.retry and not (call.job.request.no_retry or has_answered)

    def _requeue(self, call: _Execution, now: float, batch: int = 0) -> None:
        if call.left:
            self._end(call, Response(Code.CANCELLED), now)
            return
        del self._executions[call.number], self._deadlines.pending[call]
        if self.nested is not None:
            self.nested.leave(call.job)
        if call.entry is not None:
            self._capacity.leave(now)
        self.pool.requeue(self, call.job, batch)

    def _end(
        self, call: _Execution, response: Response, now: float, message: pipe.Message | None = None
    ) -> None:
        stream = call.stream
        del self._executions[call.number], self._deadlines.pending[call]
        if self.nested is not None:
            self.nested.leave(call.job)
        seconds = message[4] - message[6] if message else now - call.since
        usual = self._usual + 0.1 * (seconds - self._usual)
        self._usual = usual if usual < 100 * _GROUP_TIME else 100 * _GROUP_TIME
        if call.entry is None:
            response.service_time = seconds if seconds > 1e-6 else 1e-6
        else:
            response.service_time = now - call.since
            if message and not (stream and stream.output):  # A reader slows a stream.
                self._capacity.learn(call.entry, call.since, now, seconds, message[5])
            self._capacity.leave(now)
        if stream is not None:
            stream.stopping, spent = True, response.service_time
            response = stream.failure or response
            response.service_time = spent
            if stream.output is not None:
                output, stream.output = stream.output, None
                output.end(None if response.code is OK else response, spent)
                return
        self.pool.answered(self, call.job, response, now)
