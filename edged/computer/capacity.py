"""How many calls of a real lambda can run at once at full speed, measured from those that do.

Two things bound it. Calls that need the computer's own cores cannot use more than there are. And
whatever else they share, such as a server, a GPU or a lock, makes them take longer in a crowd.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

_WINDOW = 64  # Calls.
_TRIMMED = 2  # At each end of the crowds, so that an odd call or two decide nothing.
_SURE = 3.0  # Standard errors.
_SAMPLING_GAP = 0.001  # Seconds between the very short calls that are looked at.
_FITTING_GAP = 0.05


class _Sample(NamedTuple):
    found: float  # Other calls that were running when it began.
    beside: float  # And on average while it ran.
    seconds: float
    cpu: float


def _slowing(crowds: Sequence[float], times: Sequence[float], before: float) -> float:
    """What each other call adds to a call's time, as a share of its time alone, by a straight line.

    As far as the calls do not show otherwise, as in a steady crowd, it stays as it was `before`.
    """
    points = sorted(zip(crowds, times, strict=True), key=lambda pair: pair[0])[_TRIMMED:-_TRIMMED]
    if (count := len(points)) < 4:
        return before
    crowd, time = (sum(column) / count for column in zip(*points, strict=True))
    if (spread := sum((x - crowd) ** 2 for x, _ in points)) < 0.05 * count:
        return before
    slope = sum((x - crowd) * (y - time) for x, y in points) / spread
    scatter = sum((y - time - slope * (x - crowd)) ** 2 for x, y in points)
    doubt = _SURE * math.sqrt(scatter / spread / (count - 2))

    def share(slope: float) -> float:
        alone = time - slope * crowd
        return 1.0 if slope >= alone else max(0.0, slope / alone)

    return share(slope) if slope > doubt else min(before, share(slope + doubt))


class Capacity:
    """`cores` is 0 if the calls' CPU time is not known, as a server's is not."""

    def __init__(self, slots: int, cores: float = 0.0) -> None:
        self.cores = self._own_cores = cores
        self.on_change: Callable[[], object] = lambda: None
        self._running = 0
        self._area = self._changed_at = 0.0  # The running calls, summed over time.
        self._samples: deque[_Sample] = deque(maxlen=_WINDOW)
        self._sampled_at = self._fitted_at = -math.inf
        self._queueing = self._sharing = 0.0
        self._peak = 1
        self.ahead = 0  # Calls beyond the slots that the runner can send on at once.
        self.stretch = 1.0  # How much longer the latest call took for its crowd.
        self.resize(slots)

    def resize(self, slots: int, processes: float = math.inf) -> None:
        """The calls that overlap in one process share one core."""
        self.slots = slots
        self._own_cores = min(self.cores, processes)
        # Admission takes all that nothing speaks against. Dispatchers are told what has been seen.
        self.value = float(min(slots, self._own_cores or slots))
        self.shown = self.value if self.cores else 1.0

    def enter(self, now: float) -> tuple[float, int]:
        """Count a call in. `learn` wants the result."""
        self._area += self._running * (now - self._changed_at)
        self._changed_at = now
        self._running += 1
        return self._area, self._running

    def leave(self, now: float) -> None:
        self._area += self._running * (now - self._changed_at)
        self._changed_at = now
        self._running -= 1

    def learn(
        self, entry: tuple[float, int], began: float, now: float, seconds: float, cpu: float = 0.0
    ) -> None:
        """From a success, before it leaves. `seconds` is without any wait for one of the cores."""
        if now - self._sampled_at < _SAMPLING_GAP > seconds or now <= began:
            return
        self._sampled_at = now
        area = self._area + self._running * (now - self._changed_at)
        crowd = max(1.0, (area - entry[0]) / (now - began))
        self._samples.append(_Sample(entry[1] - 1.0, crowd - 1.0, seconds, cpu))
        self._peak = max(self._peak, entry[1])
        # No further sample may come for a while after the end of a burst.
        if now - self._fitted_at >= _FITTING_GAP or (self._running == 1 and seconds > _FITTING_GAP):
            self._fitted_at = now
            self._fit()
        crowd = entry[1] if self._queueing > self._sharing else crowd
        self.stretch = max(1.0, crowd / max(1.0, self.value))

    def _fit(self) -> None:
        found, beside, times, cpu = zip(*self._samples, strict=True)
        # A queue slows a call by those that it found there, and sharing by those beside it.
        self._queueing = _slowing(found, times, self._queueing)
        self._sharing = _slowing(beside, times, self._sharing)
        slowing, crowds = max((self._queueing, found), (self._sharing, beside))
        value = self.slots / (1.0 + slowing * (self.slots - 1))
        if self._own_cores and sum(cpu) > 0.0:
            alone = sum(times) / (1.0 + slowing * sum(crowds) / len(crowds))
            value = min(value, max(min(1.0, self.cores), self._own_cores * alone / sum(cpu)))
        self.value = value
        shown = value if self.cores else min(value, 2.0 * self._peak - 1.0)
        if not 0.8 < shown / self.shown < 1.25 or shown == self.slots != self.shown:
            self.shown = shown
            self.on_change()
