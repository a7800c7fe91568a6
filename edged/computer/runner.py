"""What a computer needs from a lambda, whatever its kind."""

from collections.abc import Callable, Sequence
from typing import Protocol

from edged.calls import Offer, Request, Response
from edged.system.clock import Cancellable


class Job:
    """A call at a computer."""

    __slots__ = ("arrival", "cold_start", "request", "started", "task", "work")

    def __init__(self, request: Request, arrival: float) -> None:
        self.request = request
        self.arrival = arrival
        self.started = False  # The runner sets it: until then the job can be withdrawn.
        self.task: object = None  # The runner's own.
        self.work: Cancellable | None = None  # Set by the runner; cancelled if the caller leaves.
        self.cold_start = 0.0  # Set by the runner: how long it waited for its lambda to start.

    def finish(self, response: Response) -> None:
        """Called by the runner, once, with the code, output, message and service time."""
        raise NotImplementedError


class Runner(Protocol):
    """Queues and runs the calls of one lambda."""

    offer: Offer

    def submit(self, job: Job) -> None:
        """Run the job now or later. One that can never run is finished at once, unstarted."""

    def withdraw(self, job: Job) -> None:
        """Forget a job that has not started."""

    def predict(self, size: int) -> float | None:
        """The exact processing time of a call that arrives now, or None if it cannot be known."""


class Executor(Protocol):
    """Does the work of a real lambda. `PooledRunner` keeps the queue in front of it."""

    on_change: Callable[[], object]  # To be called when `ready` or `trouble` has changed.

    @property
    def ready(self) -> bool:
        """Whether a call could run at once."""

    @property
    def problem(self) -> str:
        """Why calls must be refused, in words that a caller may see; or nothing."""

    @property
    def pids(self) -> Sequence[int]:
        """The keepers of its processes."""

    def start(self) -> object:
        """Start threads or processes. Called on the reactor thread, after twistd has forked.

        May return a Deferred that fires once they are warm, or fails with EdgedError. Calls made
        before then wait.
        """

    def execute(self, request: Request, done: Callable[[Response], None]) -> Cancellable | None:
        """Run one call, never more at once than there are workers.

        `done` is called once, on the reactor thread. OVERLOADED and UNAVAILABLE promise that the
        function did not run. A service time left at 0 is taken to be the time that this took.
        Cancelling the result asks for an early end, and `done` is still called.
        """

    def stop(self) -> object:
        """End threads or processes, even busy ones. May return a Deferred."""
