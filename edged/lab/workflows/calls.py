"""Makes the calls of a workflow's tasks, for a client or from inside the fleet."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from edged.calls import OK, Chain, Code, Handler, Reply, Request, Response
from edged.computer import cost
from edged.lab.task_graph import SPEED, Progress, Workflow
from edged.system.clock import Cancellable

_MOST_TRIES = 3


def task_request(workflow: Workflow, index: int, run_id: int, payloads: bool = False) -> Request:
    """The ids of a run's tasks follow its own, in their order."""
    task = workflow.tasks[index]
    operations = math.nan if task.run_time is None else task.run_time * SPEED
    payload = cost.statement(operations, task.output)
    if payloads:
        payload = payload.ljust(task.size, b"\0")
    # Or the dispatcher would take a long task among short ones for a stall, and start it anew.
    return Request(task.lambda_name, payload, task.size, run_id + 1 + index, no_retry=True)


class TaskCall:
    """Sends a task, and again if it is lost, since the dispatcher is told not to."""

    def __init__(self, handler: Handler, request: Request, reply: Reply) -> None:
        self._handler = handler
        self._request = request
        self._reply = reply
        self._tries = 0
        self._ticket: Cancellable | None = None
        self._send()

    def cancel(self) -> None:
        self._tries = _MOST_TRIES
        if self._ticket is not None:
            self._ticket.cancel()

    def _send(self) -> None:
        self._tries += 1
        if ticket := self._handler.handle(self._request, self._answered):
            self._ticket = ticket

    def _answered(self, response: Response) -> None:
        self._ticket = None
        if response.code is Code.UNAVAILABLE and self._tries < _MOST_TRIES:
            self._send()
        else:
            self._reply(response)


def driver_name(workload: str) -> str:
    """What a client calls to have the fleet run a workflow. No lambda can have such a name."""
    return f"workflow {workload}"


class Driver:
    """A `Handler` in front of a dispatcher, which runs workflows by nested calls through it."""

    def __init__(
        self, workflows: Mapping[str, Workflow], dispatcher: Handler, seconds: Callable[[], float]
    ) -> None:
        self.dispatcher = dispatcher
        self.seconds = seconds
        self._workflows = {driver_name(name): workflow for name, workflow in workflows.items()}

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        workflow = self._workflows.get(request.name)
        if workflow is None:
            return self.dispatcher.handle(request, reply)
        _Run(self, workflow, request, reply).begin()
        return None


class _Run:
    def __init__(self, driver: Driver, workflow: Workflow, request: Request, reply: Reply) -> None:
        self._driver = driver
        self._progress = Progress(workflow)
        self._request = request
        self._reply = reply
        self._deadline = driver.seconds() + request.timeout
        self._unfinished = len(workflow.tasks)

    def begin(self) -> None:
        self._send(self._progress.first())

    def _send(self, tasks: list[int]) -> None:
        parent = self._request
        for index in tasks:
            request = task_request(self._progress.workflow, index, parent.call_id)
            request.timeout = max(1e-6, self._deadline - self._driver.seconds())
            request.client, request.chain = parent.client, Chain(parent.call_id, (parent.name,))
            TaskCall(self._driver.dispatcher, request, partial(self._answered, index))

    def _answered(self, index: int, response: Response) -> None:
        if self._progress.failed:
            return
        self._unfinished -= 1
        following = self._progress.after(index, response.code is OK)
        if self._progress.failed:
            self._reply(response)
        elif self._unfinished:
            self._send(following)
        else:
            self._reply(
                Response(OK, b"", self._progress.workflow.output, responder=response.responder)
            )
