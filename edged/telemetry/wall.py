"""Converts the monotonic times of rows to wall-clock time, following steps of the clock."""

import math
import time
from collections import deque

from edged.system.clock import steady_time

_LEAST_STEP = 0.05
_MOST_STEPS = 64
_LEEWAY = 60.0  # For rows of other processes, which are written after we have read the clock.


class WallTime:
    def __init__(self) -> None:
        self.offset = 0.0  # To add to a steady time.
        self._started_at = steady_time()
        self._earlier: deque[tuple[float, float]] = deque(maxlen=_MOST_STEPS)  # Offset, and until.

    def follow(self) -> None:
        # Between two readings, since this thread may be kept waiting at any point.
        before, wall, after = steady_time(), time.time(), steady_time()
        if not before - _LEAST_STEP < wall - self.offset < after + _LEAST_STEP:
            self._earlier.append((self.offset, after))
            self.offset = wall - after

    def last(self, age: float) -> tuple[float, float]:
        """A span that holds the time of each row younger than `age`, across any steps."""
        now = steady_time()
        offsets = [self.offset, *(offset for offset, until in self._earlier if until > now - age)]
        # Rows from the future may be young ones, of a run before the clock was lost.
        end = now + max(offsets) + _LEEWAY if now - self._started_at > age else math.inf
        return now + min(offsets) - age, end
