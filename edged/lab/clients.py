"""Makes a scenario's calls, in virtual or real time, and records them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from edged.calls import CODE_NAMES, DEFAULT_TIMEOUT, OK, Code, Handler, Request, Response
from edged.calls.deadlines import Deadlines
from edged.computer import cost
from edged.errors import EdgedError
from edged.lab import inputs
from edged.lab.handovers import moving_clients
from edged.lab.model import RecordedCall, Replay, Scenario, Workload
from edged.lab.plans import Plan, due_calls, plans, size_drawer, stays
from edged.lab.replay import recorded_calls
from edged.lab.task_graph import Progress, Workflow
from edged.lab.workflows.calls import TaskCall, driver_name, task_request
from edged.lab.workloads import MAX_FOLLOW_UPS
from edged.system.clock import Cancellable, Clock
from edged.telemetry.recorder import Recorder

LATE = 0.005
# A call's id is made of its client, its place among that client's calls, and its place in a job.
_IDS_A_JOB = MAX_FOLLOW_UPS + 1
_IDS_A_CLIENT = _IDS_A_JOB << 32


@dataclass(slots=True)
class _CallChain:
    client: str
    workload: Workload | Replay
    node: str
    due: float
    call_id: int
    lambda_name: str
    size: int
    picture: Path | None = None
    follow_ups: list[int] | None = None  # Their sizes; None if nothing is meant to follow.
    unanswered: int = 0
    on_end: Callable[[], None] | None = None
    operations: float | None = None  # As a trace recorded them.
    is_workflow: bool = False
    progress: Progress | None = None  # Of a workflow that the client drives.


@dataclass(slots=True, eq=False)
class _SentCall:
    clients: "Clients"
    job: _CallChain
    due: float
    id: int
    name: str
    size: int
    deadline: float
    ticket: Cancellable | None = None

    def answered(self, response: Response) -> None:
        self.clients._answered(self, response)

    def expire(self) -> None:
        if self.ticket is not None:
            self.ticket.cancel()
        self.answered(Response(Code.DEADLINE_EXCEEDED))


class Clients:
    """Makes a scenario's calls, and records them in `calls`.

    `connect` gives the handler through which a node reaches its dispatcher, and is called once for
    each node, at once. Real time needs `payloads`.
    """

    def __init__(
        self,
        scenario: Scenario,
        clock: Clock,
        connect: Callable[[str], Handler],
        recorder: Recorder,
        payloads: bool = False,
    ) -> None:
        self.sent = 0
        self.late = 0  # Calls sent more than LATE after they were due.
        self.worst_lag = 0.0
        self._scenario = scenario
        self._clock = clock
        self._seconds = clock.seconds
        self._handlers = {node: connect(node) for node in scenario.dispatcher_of}
        self._handlers |= moving_clients(
            scenario, clock, lambda: self._seconds() - self._epoch, self._handlers, recorder
        )
        self._record = recorder.sink("calls")
        self._payloads = payloads
        self._deadlines: Deadlines[_SentCall] = Deadlines(clock)
        self._traces = {
            workload.name: _begun(recorded_calls(scenario, workload))
            for workload in scenario.workloads
            if isinstance(workload, Replay)
        }
        self._epoch = 0.0
        self._unfinished = 0  # Clients with calls still to make, and jobs under way.
        self._done: Callable[[], object] = lambda: None

    def start(self, epoch: float, done: Callable[[], object]) -> None:
        """Begin at `epoch` on the clock, and call `done` once the last call has been answered."""
        self._epoch, self._done = epoch, done
        self._unfinished += 1
        first_ids = itertools.count(_IDS_A_CLIENT, _IDS_A_CLIENT)
        for workload in self._scenario.workloads:
            if isinstance(workload, Replay):
                self._begin(0.0, self._send_next, self._replayed(workload, next(first_ids)))
                continue
            for plan in plans(self._scenario, workload):
                first_id = next(first_ids)
                if workload.arrivals == "closed":
                    self._begin(plan.start, self._loop, self._closed_loop(plan, first_id))
                else:
                    self._begin(plan.start, self._send_next, self._open_loop(plan, first_id))
        self._finished_one()

    def _begin(
        self, start: float, step: Callable[[Iterator[_CallChain]], None], jobs: Iterator[_CallChain]
    ) -> None:
        self._unfinished += 1
        # A little early, so that seeding its streams does not make the first call late.
        self._clock.callLater(max(0.0, self._epoch + start - 0.5 - self._seconds()), step, jobs)

    def _replayed(self, workload: Replay, first_id: int) -> Iterator[_CallChain]:
        calls = enumerate(self._traces.pop(workload.name), start=first_id)
        for call_id, (due, client, node, name, size, operations) in calls:
            yield _CallChain(
                client, workload, node, due, call_id, name, size, operations=operations
            )

    def _open_loop(self, plan: Plan, first_id: int) -> Iterator[_CallChain]:
        make = self._job_maker(plan, "")
        for count, (due, node) in enumerate(due_calls(self._scenario, plan)):
            yield make(node, due, first_id + count * _IDS_A_JOB)

    def _closed_loop(self, plan: Plan, first_id: int) -> Iterator[_CallChain]:
        """To be asked for a job only when the one before has ended."""
        nodes = plan.workload.nodes if plan.node is None else (plan.node,)
        streams = {
            node: (
                self._job_maker(plan, node),
                itertools.count(first_id + index * _IDS_A_JOB, len(nodes) * _IDS_A_JOB),
            )
            for index, node in enumerate(nodes)
        }
        ready = 0.0
        for begin, end, node in stays(self._scenario, plan):
            while max(begin, ready) < end:
                make, ids = streams[node]
                yield make(node, max(begin, ready), next(ids))
                ready = self._seconds() - self._epoch + plan.workload.interval

    def _job_maker(self, plan: Plan, stream: str) -> Callable[[str, float, int], _CallChain]:
        workload, name = plan.workload, plan.name
        sizes, then = workload.sizes, workload.then
        draw = size_drawer(
            sizes, self._scenario.random("sizes", name, "" if sizes.per_client else stream)
        )
        draws_next = []
        if then and then.sizes:
            random = self._scenario.random("follow-ups", name, stream)
            draws_next = [size_drawer(then.sizes, random)] * then.count

        def make(node: str, due: float, call_id: int) -> _CallChain:
            job = _CallChain(name, workload, node, due, call_id, workload.lambda_name, draw())
            if sizes.pictures:
                job.picture, job.size = sizes.pictures[job.size], sizes.choices[job.size]
            if then:
                job.follow_ups = [draw_next() for draw_next in draws_next]
            if workload.workflow:
                _make_workflow_run(job, workload.workflow)
            return job

        return make

    def _send_next(self, jobs: Iterator[_CallChain], job: _CallChain | None = None) -> None:
        if job is not None:
            self._start_job(job)
        job = next(jobs, None)
        if job is None:
            self._finished_one()
        else:
            wait = self._epoch + job.due - self._seconds()
            self._clock.callLater(wait if wait > 0.0 else 0.0, self._send_next, jobs, job)

    def _loop(self, jobs: Iterator[_CallChain]) -> None:
        job = next(jobs, None)
        if job is None:
            self._finished_one()
        else:
            job.on_end = lambda: self._loop(jobs)
            wait = self._epoch + job.due - self._seconds()
            self._clock.callLater(max(0.0, wait), self._start_job, job)

    def _start_job(self, job: _CallChain) -> None:
        self._unfinished += 1
        if job.progress is not None:
            requests = self._tasks(job, job.progress.first())
            job.unanswered = len(requests)
            for request in requests:
                self._send(job, request, job.due)
            return
        payload: inputs.Payload = b""
        if self._payloads:
            payload = inputs.picture(job.picture) if job.picture else inputs.filler(job.size)
        if job.operations is not None:
            payload = cost.statement(job.operations) + payload[cost.LENGTH :]
        job.unanswered = 1
        self._send(job, Request(job.lambda_name, payload, job.size, job.call_id), job.due)

    def _send(self, job: _CallChain, request: Request, due: float) -> None:
        now = self._seconds()
        self.sent += 1
        lag = now - self._epoch - due
        if lag > self.worst_lag:
            self.worst_lag = lag
        if lag > LATE:
            self.late += 1
        request.timeout = job.workload.timeout
        deadline = now + (request.timeout or DEFAULT_TIMEOUT)
        call = _SentCall(self, job, due, request.call_id, request.name, request.size, deadline)
        self._deadlines.add(call)
        handler = self._handlers[job.node]
        if job.progress is None:
            call.ticket = handler.handle(request, call.answered)
        else:
            call.ticket = TaskCall(handler, request, call.answered)

    def _answered(self, call: _SentCall, response: Response) -> None:
        del self._deadlines.pending[call]
        call.ticket = None
        job, now = call.job, self._seconds() - self._epoch
        following = None
        if job.progress is not None:
            task = call.id - job.call_id - 1
            following = self._tasks(job, job.progress.after(task, response.code is OK))
        elif job.follow_ups is not None and call.id == job.call_id and response.code is OK:
            try:
                following = self._follow_ups(job, response)
            except EdgedError:  # The answer was not a list of faces.
                response.code = Code.FAILED
        self._record(
            (
                call.due,
                call.id,
                job.client,
                call.name,
                call.size,
                CODE_NAMES[response.code],
                now - call.due,
                response.responder,
                job.workload.name,
                None if job.follow_ups is None and not job.is_workflow else job.call_id,
            )
        )
        if following:
            job.unanswered += len(following)
            for request in following:
                self._send(job, request, now)
        job.unanswered -= 1
        if not job.unanswered:
            if job.on_end is not None:
                job.on_end()
            self._finished_one()

    def _tasks(self, job: _CallChain, tasks: list[int]) -> list[Request]:
        assert job.progress is not None
        workflow = job.progress.workflow
        return [task_request(workflow, task, job.call_id, self._payloads) for task in tasks]

    def _follow_ups(self, job: _CallChain, response: Response) -> list[Request]:
        assert isinstance(job.workload, Workload) and job.workload.then
        then = job.workload.then
        following: list[tuple[inputs.Payload, int]]
        if then.sizes is None:
            assert job.picture is not None
            faces = inputs.crops(job.picture, bytes(response.output))[:MAX_FOLLOW_UPS]
            following = [(face, len(face)) for face in faces]
        else:
            sizes = job.follow_ups or []
            following = [(inputs.filler(size) if self._payloads else b"", size) for size in sizes]
        return [
            Request(then.lambda_name, payload, size, call_id)
            for call_id, (payload, size) in enumerate(following, start=job.call_id + 1)
        ]

    def _finished_one(self) -> None:
        self._unfinished -= 1
        if not self._unfinished:
            self._deadlines.stop()
            self._done()


def _make_workflow_run(job: _CallChain, workflow: Workflow) -> None:
    job.is_workflow = True
    # A large graph needs the ids of several jobs.
    job.call_id += job.call_id % _IDS_A_CLIENT * (len(workflow.tasks) // _IDS_A_JOB)
    if workflow.in_fleet:
        job.lambda_name = driver_name(job.workload.name)
    else:
        job.progress = Progress(workflow)


def _begun(calls: Iterator[RecordedCall]) -> Iterator[RecordedCall]:
    """Finding a trace's first call can take long, so it is done before the run's clock starts."""
    return itertools.chain(list(itertools.islice(calls, 1)), calls)
