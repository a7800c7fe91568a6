"""Timers on Linux's monotonic clock, since a reactor's are coarse and follow the wall clock."""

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


class _Call:
    def __init__(self, clock: "AlarmClock", fire: Callable[[], object]) -> None:
        self.clock = clock
        self.fire: Callable[[], object] | None = fire

    def cancel(self) -> None:
        if self.fire is not None:
            self.fire = None
            self.clock.call_ended()


@implementer(IReadDescriptor)
class AlarmClock:
    """A `Clock` on a timerfd. It leaves nothing in the reactor while no call is pending."""

    stays_open = False
    lead = 0.0  # By how much it wakes early.

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._heap: list[tuple[float, int, _Call]] = []
        self._order = itertools.count()
        self._pending = 0
        self._fd = -1

    def seconds(self) -> float:
        return steady_time()

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        if self._fd < 0:
            self._fd = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
            if self._fd < 0:
                raise OSError(ctypes.get_errno(), "cannot create a timerfd")
            self._reactor.addReader(self)
        call = _Call(self, lambda: callable(*args))
        heapq.heappush(self._heap, (steady_time() + delay, next(self._order), call))
        self._pending += 1
        if self._heap[0][2] is call:
            self._arm()
        return call

    def call_ended(self) -> None:
        self._pending -= 1
        if len(self._heap) > 2 * self._pending:
            self._heap = sorted(entry for entry in self._heap if entry[2].fire is not None)
        if not (self._pending or self.stays_open) and self._fd >= 0:
            self._reactor.removeReader(self)
            self.connectionLost(None)

    def woken(self, due: float) -> None:
        """Called before the calls that are due are made."""

    def fileno(self) -> int:
        return self._fd

    def logPrefix(self) -> str:
        return "timer"

    def doRead(self) -> None:
        with contextlib.suppress(BlockingIOError):  # It was set again since it became readable.
            os.read(self._fd, 8)
        if self._heap:
            self.woken(self._heap[0][0])
        now = steady_time()
        while self._heap and self._heap[0][0] <= now:
            _, _, call = heapq.heappop(self._heap)
            if (fire := call.fire) is not None:
                call.cancel()
                with log.failuresHandled("in a timer"):
                    fire()
        if self._heap:
            self._arm()

    def connectionLost(self, reason: object) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _arm(self) -> None:
        wait = min(self._heap[0][0] - self.lead - steady_time(), _LONGEST_WAIT)
        expiry = divmod(max(1, int(wait * 1e9)), 10**9)  # 0 would disarm it.
        self._libc.timerfd_settime(self._fd, 0, _Itimerspec(0, 0, *expiry), None)


def guest_clock(reactor: Any) -> Clock:
    """For an application's reactor, whose notion of time is not ours to change."""
    if sys.platform == "linux" and IReactorFDSet.providedBy(reactor):
        return AlarmClock(reactor)
    return SteadyClock(reactor)
