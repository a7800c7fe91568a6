"""Deadlines for many calls on one timer, because a timer for each costs more than the call."""

import math
from typing import Generic, Protocol, TypeVar

from edged.calls import Code, Response
from edged.system.clock import Cancellable, Clock

_MIN_SCAN_INTERVAL = 0.01


def withdrawal(now: float, deadline: float, timeout: float) -> Code:
    """A caller's own timer fires first, so a call withdrawn at its deadline has timed out."""
    return Code.DEADLINE_EXCEEDED if deadline - now < min(0.1, 0.1 * timeout) else Code.CANCELLED


def nobody(response: Response) -> None:
    """The `Reply` of a caller that has gone."""


class Expiring(Protocol):
    deadline: float

    def expire(self) -> None: ...


T = TypeVar("T", bound=Expiring)


class Deadlines(Generic[T]):
    """Add to and delete from `pending` directly, and call `wake_by` for a deadline before `due`."""

    def __init__(self, clock: Clock) -> None:
        self.pending: dict[T, None] = {}  # Unlike a set, it keeps runs repeatable.
        self.due = math.inf
        self._clock = clock
        self._timer: Cancellable | None = None

    def wake_by(self, due: float) -> None:
        self.stop()
        self.due = due
        self._timer = self._clock.callLater(max(0.0, due - self._clock.seconds()), self._scan)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self.due = None, math.inf

    def _scan(self) -> None:
        # Rounding can bring the timer a hair before its time.
        now = self._clock.seconds() + 1e-6
        self._timer, self.due = None, math.inf
        for item in [item for item in self.pending if item.deadline <= now]:
            if item in self.pending:
                item.expire()
        if self.pending:
            earliest = min(item.deadline for item in self.pending)
            self.wake_by(max(earliest, now + _MIN_SCAN_INTERVAL))
