"""Deadlines for many calls on one timer, because a timer for each costs more than the call."""

from typing import Generic, Protocol, TypeVar

from edged.calls import Code, Response
from edged.system.clock import Clock, Timer

_MIN_SCAN_INTERVAL = 0.01


def cancel_code(now: float, deadline: float, timeout: float) -> Code:
    """A caller's own timer fires first, so a call cancelled at its deadline has timed out."""
    return Code.DEADLINE_EXCEEDED if deadline - now < min(0.1, 0.1 * timeout) else Code.CANCELLED


def nobody(response: Response) -> None:
    """The `Reply` of a caller that has gone."""


class Expiring(Protocol):
    deadline: float

    def expire(self) -> None: ...


T = TypeVar("T", bound=Expiring)


class Deadlines(Generic[T]):
    """Delete from `pending` directly, and call `wake_by` if a deadline comes forward."""

    def __init__(self, clock: Clock) -> None:
        self.pending: dict[T, None] = {}  # Unlike a set, it keeps runs repeatable.
        self._clock = clock
        self._timer = Timer(clock)

    def add(self, item: T) -> None:
        self.pending[item] = None
        self._timer.set_by(item.deadline, self._scan)

    def wake_by(self, due: float) -> None:
        self._timer.set_by(due, self._scan)

    def stop(self) -> None:
        self._timer.cancel()

    def _scan(self) -> None:
        # Rounding can bring the timer a hair before its time.
        now = self._clock.seconds() + 1e-6
        for item in [item for item in self.pending if item.deadline <= now]:
            if item in self.pending:
                item.expire()
        if self.pending:
            earliest = min(item.deadline for item in self.pending)
            self._timer.cancel()
            self.wake_by(max(earliest, now + _MIN_SCAN_INTERVAL))
