"""What a pool and its instances know of each other, and how a lambda's instances are made."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from edged.calls import Offer, Response
from edged.computer.capacity import Capacity
from edged.computer.runner import Job
from edged.placement.settings import Terms


class Owner(Protocol):
    """The pool, as its instances see it. They may call it before their own methods return."""

    def ready(self, instance: "Instance") -> None:
        """It can take calls."""

    def unready(self, instance: "Instance", cause: str) -> None:
        """It can take no calls until it is `ready` again."""

    def answered(self, instance: "Instance", job: Job, response: Response, now: float) -> None: ...

    def requeue(self, instance: "Instance", job: Job, batch: int = 0) -> None:
        """Put a job first in the queue again, for a batch of at most that size if one is given."""

    def freed(self, instance: "Instance") -> None:
        """Follows one or more calls of `answered` or `requeue`."""

    def blocked(self, instance: "Instance") -> None:
        """Its `awaits` has risen from 0."""

    def lost(self, instance: "Instance", cause: str, private: bool = False) -> None:
        """It has failed and is ending by itself. Callers are not told a `private` cause."""

    def exited(self, instance: "Instance") -> None:
        """Its processes are gone. This follows `lost` or `Instance.stop`, once."""


class Instance:
    """One worker or server of a lambda. It is started once, and bounds the time that this takes."""

    concurrency = 1  # It gets no further calls while it has so many.
    group = 1  # How many waiting calls it would like to get together,
    group_bytes = 0  # and the limit on their inputs.
    takes_requests = False  # Whole HTTP requests.
    has_worked = False  # If it ends before it has, its replacement is likely to end as well.

    def __init__(self, pool: Owner) -> None:
        self.pool = pool
        self.awaits = 0  # Nested calls that it has made, and that have not ended.
        self.halted = 0  # Those of them that keep it from taking any other call.
        # The pool and its scaler keep the rest.
        self.is_ready = False
        self.running = 0
        self.created_at = self.idle_since = 0.0
        self.ready_at: float | None = None  # When it first was.
        self.answers = 0
        self.size = 0  # The bytes that are counted for it: what it holds, or is about to.
        self.held = self.peak = 0  # As last measured, and the most since it became ready.

    def start(self) -> None:
        raise NotImplementedError

    def run(self, jobs: list[Job], now: float) -> None:
        """Each job must come back through `answered` or `requeue`, even if it is cancelled."""
        raise NotImplementedError

    def wind_down(self) -> None:
        """As for a `Runner`."""

    def memory(self) -> int | None:
        """The bytes that it holds now, if that can be known. Any thread may ask."""
        return None

    def stop(self) -> None:
        """End it, even while it starts, is busy or is ending already."""
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class InstanceSpec:
    """One version of a lambda, as this computer would run it."""

    offer: Offer  # Its `workers` is the calls at once of all instances together.
    make: Callable[[Owner], Instance]  # It may raise EdgedError or OSError.
    most: int = 1  # Instances.
    least: int = 0
    batch: int = 0
    capacity: Capacity | None = None
    terms: Terms = field(default_factory=Terms)
    measured: bool = True  # Whether its instances can tell their `memory`.
    on_line: Callable[[str], object] | None = None  # Takes a line for `edged logs`.
    large_inputs: str = ""  # As for a `Runner`.
