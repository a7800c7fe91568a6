"""Timers finer than the reactor's, which epoll rounds up to a whole millisecond."""

import math
from collections.abc import Callable
from typing import Any

from edged.net.wire.connection import Wire
from edged.system.alarm import Alarm
from edged.system.clock import Cancellable

_LONGEST_LEAD = 250e-6
_LEAD_STEP = 10e-6


class _Timer:
    def __init__(self, clock: "PreciseClock", due: float, fire: Callable[[], object]) -> None:
        self.clock = clock
        self.due = due
        self.fire = fire

    def cancel(self) -> None:
        self.clock.timers.remove(self)  # At worst the clock wakes for nothing.


class PreciseClock:
    """A `Clock` on a Linux timerfd, for a handful of timers at a time.

    Waking takes the kernel and the reactor 0.1 ms or more, which is 1% of a 10 ms task. So the
    timer is set early by the median of that time, and spins for the little that may then be left.
    """

    def __init__(self, reactor: Any, wire: Wire) -> None:
        self.timers: list[_Timer] = []
        self._wire = wire
        self._clock = wire.clock
        self._lead = 0.0
        self._alarm = Alarm(reactor, self._ring)

    def seconds(self) -> float:
        return self._clock.seconds()

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        timer = _Timer(self, self.seconds() + delay, lambda: callable(*args))
        self.timers.append(timer)
        self._arm()
        return timer

    def _ring(self) -> None:
        now, due = self.seconds(), min((timer.due for timer in self.timers), default=math.inf)
        if due <= now + self._lead:
            step = _LEAD_STEP if now > due else -_LEAD_STEP
            self._lead = min(max(self._lead + step, 0.0), _LONGEST_LEAD)
            while now < due:
                now = self.seconds()
            self._fire(now)
        self._arm()

    def _fire(self, now: float) -> None:
        # Tasks that end together must not wait for each other's system calls.
        if self._wire.corked is None:
            self._wire.cork_for_this_turn()
        for timer in [timer for timer in self.timers if timer.due <= now]:
            if timer in self.timers:
                self.timers.remove(timer)
                timer.fire()

    def _arm(self) -> None:
        if self.timers:
            wake_at = min(timer.due for timer in self.timers) - self._lead
            self._alarm.set(wake_at - self.seconds())
