"""Timers on Linux's monotonic clock, for a reactor whose own follow the wall clock."""

import contextlib
import ctypes
import heapq
import itertools
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IReactorFDSet, IReadDescriptor
from twisted.logger import Logger
from zope.interface import implementer

from edged.system.clock import Cancellable, Clock, SteadyClock, steady_time

_Itimerspec = ctypes.c_long * 4  # The interval and the first expiry, as seconds and nanoseconds.
_LONGEST_WAIT = 1e6

log = Logger()


@implementer(IReadDescriptor)
class Alarm:
    """A timerfd that a reactor watches. It rings once for each `set`."""

    def __init__(self, reactor: Any, ring: Callable[[], object]) -> None:
        self._reactor = reactor
        self._ring = ring
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._fd: int = self._libc.timerfd_create(
            time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC
        )
        if self._fd < 0:
            raise OSError(ctypes.get_errno(), "cannot create a timerfd")
        reactor.addReader(self)

    def set(self, wait: float) -> None:
        nanoseconds = max(1, int(min(wait, _LONGEST_WAIT) * 1e9))  # 0 would disarm it.
        self._libc.timerfd_settime(
            self._fd, 0, _Itimerspec(0, 0, *divmod(nanoseconds, 10**9)), None
        )

    def close(self) -> None:
        if self._fd >= 0:
            self._reactor.removeReader(self)
            self.connectionLost(None)

    def fileno(self) -> int:
        return self._fd

    def logPrefix(self) -> str:
        return "timer"

    def doRead(self) -> None:
        with contextlib.suppress(BlockingIOError):  # It was set again since it became readable.
            os.read(self._fd, 8)
        self._ring()

    def connectionLost(self, reason: object) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1


class _Timer:
    def __init__(self, clock: "_GuestClock", fire: Callable[[], object]) -> None:
        self.clock = clock
        self.fire: Callable[[], object] | None = fire

    def cancel(self) -> None:
        if self.fire is not None:
            self.fire = None
            self.clock.timer_ended()


class _GuestClock:
    """Like the reactor's own timers, it leaves nothing in the reactor while none is pending."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._heap: list[tuple[float, int, _Timer]] = []
        self._order = itertools.count()
        self._pending = 0
        self._alarm: Alarm | None = None

    def seconds(self) -> float:
        return steady_time()

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        timer = _Timer(self, lambda: callable(*args))
        heapq.heappush(self._heap, (steady_time() + delay, next(self._order), timer))
        self._pending += 1
        self._alarm = self._alarm or Alarm(self._reactor, self._ring)
        if self._heap[0][2] is timer:
            self._alarm.set(delay)
        return timer

    def timer_ended(self) -> None:
        self._pending -= 1
        if len(self._heap) > 2 * self._pending:
            self._heap = sorted(entry for entry in self._heap if entry[2].fire is not None)
        if not self._pending and self._alarm is not None:
            self._alarm.close()
            self._alarm = None

    def _ring(self) -> None:
        now = steady_time()
        while self._heap and self._heap[0][0] <= now:
            _, _, timer = heapq.heappop(self._heap)
            if (fire := timer.fire) is not None:
                timer.cancel()
                with log.failuresHandled("in a timer"):
                    fire()
        if self._alarm is not None:
            self._alarm.set(self._heap[0][0] - steady_time())


def guest_clock(reactor: Any) -> Clock:
    """For an application's reactor, whose notion of time is not ours to change."""
    if sys.platform == "linux" and IReactorFDSet.providedBy(reactor):
        return _GuestClock(reactor)
    return SteadyClock(reactor)
