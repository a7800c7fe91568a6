"""Timers finer than the reactor's, which epoll rounds up to a whole millisecond."""

from typing import Any

from edged.net.wire.connection import Wire
from edged.system.alarm import AlarmClock

_LONGEST_LEAD = 250e-6
_LEAD_STEP = 10e-6


class PreciseClock(AlarmClock):
    """Wakes early by the median time that waking takes, and spins for the little that is left.

    Waking takes the kernel and the reactor 0.1 ms or more, which is 1% of a 10 ms task.
    """

    stays_open = True

    def __init__(self, reactor: Any, wire: Wire) -> None:
        super().__init__(reactor)
        self._wire = wire

    def woken(self, due: float) -> None:
        if due <= (now := self.seconds()) + self.lead:
            step = _LEAD_STEP if now > due else -_LEAD_STEP
            self.lead = min(max(self.lead + step, 0.0), _LONGEST_LEAD)
            while now < due:
                now = self.seconds()
            # Tasks that end together must not wait for each other's system calls.
            if self._wire.corked is None:
                self._wire.cork_for_this_turn()
