"""Fair queueing: one client's flood of calls must not stand in front of the others' calls.

A lambda's runner is first come, first served. Once its queue is long and has more than one client,
the calls are parked here instead, and handed to it round robin until none is left.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from edged.computer.runner import Job, Runner

SHORT_QUEUE = 8  # Up to here the order of arrival is kept, as it gives the shortest tail.


@dataclass(slots=True, eq=False)
class ClientQueue:
    """Those of a client's calls that could not start at once, and have not ended."""

    at_runner: dict[Job, None] = field(default_factory=dict)
    parked: OrderedDict[Job, None] = field(default_factory=OrderedDict)
    bytes: int = 0

    def last_waiting(self) -> Job | None:
        job = next(reversed(self.parked or self.at_runner), None)
        return None if job is None or job.started else job


class FairQueue:
    """`present` counts all the calls of the lambda, the parked ones too."""

    def __init__(self, runner: Runner, present: Callable[[], int]) -> None:
        self.clients: dict[int, ClientQueue] = {}
        self.parked = 0
        self.ahead = 0  # Calls so short that they are no reason to queue fairly.
        self._runner = runner
        self._present = present
        self._rotation: OrderedDict[ClientQueue, None] = OrderedDict()  # Those with parked calls.
        self._feeding = False
        self._nested: dict[Job, ClientQueue] = {}  # Those that are parked.
        runner.unpark = self._submit_deepest

    def expect(self, client: int) -> None:
        """Begin to queue fairly, if a call of this client is a reason to."""
        others, workers = len(self.clients) - (client in self.clients), self._runner.offer.workers
        if self.parked or not others or self._present() <= workers + self.ahead + SHORT_QUEUE:
            return
        for queue in self.clients.values():
            for job in list(queue.at_runner):
                if not job.started:
                    self._runner.dequeue(job)
                    del queue.at_runner[job]
                    self._park(queue, job)
        self._feed()
        if self._nested:
            self._runner.parked_nested()

    def passed_by(self, client: int) -> int:
        """About how many of the parked calls a new call of this client would not wait for."""
        return max(0, self.parked - (self._parked_of(client) + 1) * len(self._rotation))

    def greediest(self, client: int) -> ClientQueue | None:
        """The queue with most parked calls, if that is more than this client would have."""
        queue = max(self._rotation, key=lambda queue: len(queue.parked), default=None)
        return queue if queue and len(queue.parked) > self._parked_of(client) + 1 else None

    def park(self, job: Job) -> None:
        """Take a new job while others are parked."""
        self._park(self._enter(job), job)
        if job.request.chain:
            self._runner.parked_nested()

    def count(self, job: Job) -> None:
        """Note a new job that waits at the runner."""
        self._enter(job).at_runner[job] = None

    def dequeue(self, job: Job) -> None:
        queue = self.clients.get(job.request.client)
        if queue is None or job not in queue.parked:
            self._runner.dequeue(job)
        self.ended(job)

    def ended(self, job: Job) -> None:
        queue = self.clients.get(job.request.client)
        if queue is not None and (job in queue.at_runner or job in queue.parked):
            if job in queue.parked:
                self._unpark(queue, job)
            queue.at_runner.pop(job, None)
            queue.bytes -= job.request.size
            if not (queue.at_runner or queue.parked):
                del self.clients[job.request.client]
        if self.parked:
            self._feed()

    def _parked_of(self, client: int) -> int:
        return len(self.clients[client].parked) if client in self.clients else 0

    def _enter(self, job: Job) -> ClientQueue:
        queue = self.clients.get(job.request.client)
        if queue is None:
            queue = self.clients[job.request.client] = ClientQueue()
        queue.bytes += job.request.size
        return queue

    def _park(self, queue: ClientQueue, job: Job) -> None:
        queue.parked[job] = None
        self._rotation[queue] = None
        self.parked += 1
        if job.request.chain:
            self._nested[job] = queue

    def _unpark(self, queue: ClientQueue, job: Job) -> None:
        del queue.parked[job]
        self._nested.pop(job, None)
        self.parked -= 1
        if not queue.parked:
            del self._rotation[queue]

    def _submit(self, queue: ClientQueue, job: Job) -> None:
        self._unpark(queue, job)
        queue.at_runner[job] = None
        self._runner.submit(job)

    def _submit_deepest(self, deeper_than: int) -> None:
        job = max(self._nested, key=lambda job: job.request.depth, default=None)
        if job is not None and job.request.depth > deeper_than:
            self._submit(self._nested[job], job)

    def _feed(self) -> None:
        """Give the runner a call for each worker, and a spare one that starts with no gap."""
        if self._feeding:  # A job that ends at once must not deepen the stack.
            return
        self._feeding = True
        try:
            wanted = self._runner.offer.workers + self.ahead
            while self.parked and self._present() - self.parked <= wanted:
                queue = next(iter(self._rotation))
                self._rotation.move_to_end(queue)
                self._submit(queue, next(iter(queue.parked)))
        finally:
            self._feeding = False
