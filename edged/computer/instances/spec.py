"""What a keeper needs from the things that it starts, and from the calls that it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from edged.calls import Offer, Reply, Request, Response
from edged.placement.settings import Terms
from edged.system.clock import Cancellable

Outcome = Callable[[str], object]  # Takes the cause of a failure, or "" for success.


class Instance(Protocol):
    """One worker or server of a lambda. A lambda grows and shrinks by whole instances.

    It is started once and stopped once. Any callback may come before its method has returned.
    """

    def start(self, done: Outcome) -> None:
        """Call `done` once, when it can take calls or has failed to. Bound the wait."""

    def execute(self, request: Request, done: Reply) -> Cancellable | None:
        """As `Executor.execute`. Called only after a good start."""

    def memory(self) -> int | None:
        """The bytes that it holds now, if that can be known. It must be quick."""

    def stop(self, done: Callable[[], object]) -> None:
        """End it, even while it starts or after it has failed to; `done` frees its memory."""


@dataclass(frozen=True, slots=True)
class InstanceSpec:
    """One version of a deployed lambda, as one computer would run it."""

    offer: Offer  # Its `workers` is the calls at once of all instances together.
    terms: Terms
    make: Callable[[], Instance]
    instances: int = 1  # At most.
    footprint: int = 0  # As last measured anywhere, if that is known.
    start_up: float = 0.0  # Likewise.


class Job(Protocol):
    """As `edged.computer.runner.Job`."""

    request: Request
    arrival: float
    started: bool
    work: Cancellable | None
    cold_start: float

    def finish(self, response: Response) -> None: ...
