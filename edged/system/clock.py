"""Time, as the logic sees it: a reactor, the lab's virtual clock or `task.Clock` in a test."""

import math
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


class Timer:
    """At most one pending call. Setting it replaces that call, and cancelling is always safe."""

    __slots__ = ("_call", "_clock", "due", "pending")

    _call: Cancellable

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.pending = False
        self.due = math.inf  # As it was given to `set_by`.

    def set(self, delay: float, action: Callable[..., object], *args: Any) -> None:
        self.cancel()
        self._call, self.pending = self._clock.callLater(delay, self._fire, action, args), True

    def set_by(self, due: float, action: Callable[..., object], *args: Any) -> None:
        """Set it for a time, unless it is set for an earlier one."""
        if due < self.due:
            self.set(max(0.0, due - self._clock.seconds()), action, *args)
            self.due = due

    def cancel(self) -> None:
        if self.pending:
            self._call.cancel()
            self._clear()

    def _fire(self, action: Callable[..., object], args: tuple[Any, ...]) -> None:
        self._clear()
        action(*args)

    def _clear(self) -> None:
        self.pending, self.due = False, math.inf
        del self._call  # It refers back to this, and a cycle would wait for the collector.


class Ticker:
    """Calls a function every `interval` seconds, from one interval after `start`."""

    def __init__(self, clock: Clock, interval: float, tick: Callable[[], object]) -> None:
        self._interval = interval
        self._tick = tick
        self._timer = Timer(clock)

    def start(self) -> None:
        if not self._timer.pending:
            self._timer.set(self._interval, self._fire)

    def stop(self) -> None:
        self._timer.cancel()

    def _fire(self) -> None:
        self.start()
        self._tick()
