"""A call at a computer, and the interface of whatever runs a lambda's calls."""

import math
from collections.abc import Callable

from edged.calls import OK, Offer, Request, Response
from edged.computer.capacity import Capacity
from edged.system.clock import Cancellable


class Job:
    """A call at a computer."""

    __slots__ = ("arrival", "cold_start", "deadline", "request", "started", "task", "work")

    def __init__(self, request: Request, arrival: float) -> None:
        self.request = request
        self.arrival = arrival
        self.deadline = math.inf
        # The runner sets the rest.
        self.started = False  # Until then the job can be taken out of the queue.
        self.task: object = None  # For the runner's own use.
        self.work: Cancellable | None = None  # It is cancelled if the caller leaves.
        self.cold_start = 0.0  # How long it waited for its lambda to start.

    def finish(self, response: Response) -> None:
        """Called by the runner, once, with the code, output, message and service time."""
        raise NotImplementedError

    def expire(self) -> None:
        """Its deadline has passed."""


class Runner:
    """Queues and runs the calls of one lambda: an `InstancePool`, or a simulated processor."""

    offer: Offer
    capacity: Capacity | None = None  # If it is measured, as that of a real lambda is.
    problem = ""  # Why it refuses calls, in words that a caller may see.
    calls_hold_memory = False  # Whether a call can wait for memory while a worker is free.
    makes_calls = False  # Whether it has been seen to make nested calls.
    large_inputs = ""  # How it takes an `Inflow`: as a "stream", from a "file", or not at all.
    restarts = 0  # Instances that ended while they served,
    last_restart = ""  # and the cause of the last.
    # Has fair queueing submit its most deeply nested call, if that is deeper than the number.
    unpark: Callable[[int], object] | None = None

    def parked_nested(self) -> None:
        """Fair queueing has kept back a nested call, which running calls may be waiting for."""

    def submit(self, job: Job) -> None:
        """Run the job now or later. One that can never run is finished at once, unstarted."""
        raise NotImplementedError

    def dequeue(self, job: Job) -> None:
        """Forget a job that has not started."""
        raise NotImplementedError

    def wind_down(self) -> None:
        """Set a time for the calls that would never end by themselves."""

    def predict(self, size: int) -> float | None:
        """The processing time of a call that arrives now, or None to have it estimated."""
        return None

    @property
    def is_cold(self) -> bool:
        """Whether a call must wait for the lambda to start."""
        return False

    @property
    def is_catching_up(self) -> bool:
        """Whether it is a model, and has calls that waited for it to load."""
        return False

    def waiting_for(self) -> str:
        """What the calls in its queue wait for."""
        return f"a free worker, of {self.offer.workers}"


class EchoRunner(Runner):
    def __init__(self, name: str, retry: bool = True, hedge: bool = False) -> None:
        self.offer = Offer(name, retry=retry, hedge=hedge)

    def submit(self, job: Job) -> None:
        job.started = True
        job.finish(Response(OK, job.request.input, job.request.size))

    def predict(self, size: int) -> float:
        return 0.0
