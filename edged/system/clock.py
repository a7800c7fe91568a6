"""Time, as the logic sees it: a reactor, the lab's virtual clock or `task.Clock` in a test."""

import select
import time
from collections.abc import Callable
from typing import Any, Protocol

_EPOCH = time.time() - time.monotonic()


class Cancellable(Protocol):
    def cancel(self) -> object: ...


class Clock(Protocol):
    def seconds(self) -> float: ...

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        """Schedule a call. Cancel the result only while it is still to come."""


def steady_time() -> float:
    """Unix time as this process first saw it, which does not jump when the clock is set."""
    return _EPOCH + time.monotonic()


def pause(seconds: float) -> None:
    """For threads. `time.sleep` fails under libfaketime, which tests steps of the clock."""
    select.select([], [], [], seconds)


class SteadyClock:
    """`steady_time`, with the timers of a loop that keeps monotonic time."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor

    def seconds(self) -> float:
        return _EPOCH + time.monotonic()

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        timer: Cancellable = self._reactor.callLater(delay, callable, *args)
        return timer


def own_clock(reactor: Any) -> SteadyClock:
    """Make a reactor that is ours alone keep steady time. Twisted times by the wall clock."""
    reactor.seconds = steady_time
    return SteadyClock(reactor)


class Ticker:
    """Calls a function every `interval` seconds, from one interval after `start`."""

    def __init__(self, clock: Clock, interval: float, tick: Callable[[], object]) -> None:
        self._clock = clock
        self._interval = interval
        self._tick = tick
        self._timer: Cancellable | None = None

    def start(self) -> None:
        if self._timer is None:
            self._timer = self._clock.callLater(self._interval, self._fire)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _fire(self) -> None:
        self._timer = self._clock.callLater(self._interval, self._fire)
        self._tick()
