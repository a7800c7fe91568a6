"""Holds all of a computer's real lambdas together to its `cores`, with no need for privileges.

Their processes start on that many CPUs, rounded up, and libraries are told to make that many
threads. A thread that moves itself is put back. If they use more all the same, as they must be able
to when `cores` is a fraction, they are paused until it is made up for, as a cgroup's quota would.
"""

import math
import os
import random
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from weakref import WeakSet

from edged.system.child import Child
from edged.system.clock import Clock, Timer
from edged.system.cpu import TICK, children_of, cpu_seconds_of, usable_cores

_THREAD_COUNTS = (
    "GOMAXPROCS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
    "ORT_INTRA_OP_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
_BUSY_PERIOD = 0.05
_PERIOD = 0.25
_COST = 0.01  # Of a core, at most, for looking at the processes.
_ALLOWANCE = 0.05  # Seconds that may be used ahead. The kernel counts in hundredths.
_LONGEST_PAUSE = 1.0
_MOVING_PERIOD = 1.0


class Cores:
    def __init__(self, clock: Clock, limit: float | None = None) -> None:
        self._children: WeakSet[Child] = WeakSet()
        self._clock = clock
        self._timer = Timer(clock)
        self._paused: list[int] = []
        self._used: dict[int, float] = {}  # By each reaper's processes, at the last check.
        self._checked_at = self._moved_at = 0.0
        self._debt = 0.0
        self._idle: dict[int, float] = {}
        self._used_since_moving = 0.0
        self._cpus: set[int] = set()  # Empty if there is no limit.
        self.set_limit(limit)

    def set_limit(self, limit: float | None) -> None:
        self.limit = limit
        self.usable = usable_cores(limit)
        count = math.ceil(self.usable) if limit and limit < (os.cpu_count() or 1) else 0
        if count != len(self._cpus):
            self._cpus = set(random.sample(sorted(os.sched_getaffinity(0)), count))

    def variables(self) -> dict[str, str]:
        return dict.fromkeys(_THREAD_COUNTS, str(len(self._cpus))) if self._cpus else {}

    @contextmanager
    def confining(self, child: Child | None = None) -> Iterator[None]:
        """A process that is started within it inherits the CPUs. A `child` is watched too."""
        if child is not None:
            self._children.add(child)
        own = os.sched_getaffinity(0)
        os.sched_setaffinity(0, self._cpus & own or own)
        try:
            yield
        finally:
            os.sched_setaffinity(0, own)

    def start(self) -> None:
        if not self._timer.pending:
            self._checked_at = self._clock.seconds()
            self._timer.set(_PERIOD, self._check)

    def stop(self) -> None:
        self._timer.cancel()
        self._signal(signal.SIGCONT)

    def _check(self) -> None:
        began, now = time.thread_time(), self._clock.seconds()
        processes: list[int] = []
        reapers = [child.pid for child in self._children if child.pid] if self._cpus else []
        before, self._used = self._used, {pid: self._inspect(pid, processes) for pid in reapers}
        used = sum(max(0.0, now - before.get(pid, 0.0)) for pid, now in self._used.items())
        allowed, self._checked_at = self.usable * (now - self._checked_at), now
        self._debt = max(-_ALLOWANCE, self._debt + used - allowed)
        self._used_since_moving += used
        if reapers and now - self._moved_at >= _MOVING_PERIOD:
            self._move(now)
        period = _BUSY_PERIOD if used and self.usable < len(self._cpus) else _PERIOD
        period = max(period, (time.thread_time() - began) / _COST)
        if self._debt > 0:
            self._paused = [pid for pid in processes if pid not in self._used]
            self._signal(signal.SIGSTOP)
            pause = min(self._debt / self.usable, max(_LONGEST_PAUSE, period / self.usable))
            self._timer.set(pause, self._resume, period)
        else:
            self._timer.set(period, self._check)

    def _resume(self, period: float) -> None:
        self._signal(signal.SIGCONT)
        self._paused = []
        self._timer.set(period, self._check)

    def _signal(self, number: int) -> None:
        for pid in self._paused:
            with suppress(OSError):
                os.kill(pid, number)

    def _inspect(self, reaper: int, processes: list[int]) -> float:
        """List a reaper's processes, reset their CPU affinity, and return their CPU time."""
        seconds, pending = 0.0, [reaper]
        while pending:
            processes.append(pid := pending.pop())
            seconds += cpu_seconds_of(pid)
            pending += children_of(pid)
            with suppress(OSError):
                for thread in map(int, os.listdir(f"/proc/{pid}/task")):
                    if not os.sched_getaffinity(thread) <= self._cpus:
                        os.sched_setaffinity(thread, self._cpus)
        return seconds

    def _move(self, now: float) -> None:
        """Leave a CPU that others keep busy, such as a second computer, for one that is idle."""
        span, self._moved_at = now - self._moved_at, now
        used, self._used_since_moving = self._used_since_moving / span, 0.0
        before, self._idle = self._idle, _idle_times()
        known = os.sched_getaffinity(0) & before.keys() & self._idle.keys()
        idle = {cpu: (self._idle[cpu] - before[cpu]) / span for cpu in known}
        if not self._cpus < known:
            return
        worst = min(self._cpus, key=idle.__getitem__)
        best = max(known - self._cpus, key=idle.__getitem__)
        others = sum(1 - idle[cpu] for cpu in self._cpus) - used
        better = idle[best] > idle[worst] + used / len(self._cpus) + 0.2
        # By chance, or two computers would move together.
        if used > 0.02 and others > 0.2 and better and random.random() < 0.5:
            self._cpus = self._cpus - {worst} | {best}


def _idle_times() -> dict[int, float]:
    with suppress(OSError):
        rows = [line.split() for line in Path("/proc/stat").read_bytes().splitlines()[1:]]
        return {int(row[0][3:]): int(row[4]) * TICK for row in rows if row[0].startswith(b"cpu")}
    return {}
