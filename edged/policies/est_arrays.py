"""Est's coefficients as arrays, one column a computer, for choosing among many."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from edged.policies.base import Candidates, Computer
from edged.policies.regression import WindowedLine

K = TypeVar("K")
V = TypeVar("V")
Floats = NDArray[np.float64]

_CACHED_COLUMNS = 2_000_000  # Of each cache: 32 MB of lines, and 16 MB of masks.


class EstArrays:
    """A copy of what `Est` holds. A bucket's arrays are only a cache, rebuilt when missing."""

    def __init__(self, latencies: Mapping[Computer, WindowedLine]) -> None:
        self.capacity = 16 + max(computer.index for computer in latencies) * 17 // 16
        self._computers: dict[int, Computer] = {}
        self._intercepts, self._slopes, self._loads = np.zeros((3, self.capacity))
        self._total, self._processing, self._zeros = np.zeros((3, self.capacity))
        self._buckets: dict[Hashable, tuple[Floats, Floats]] = {}
        # By the identity of a tuple, which is kept so that no other takes its place.
        self._masks: dict[int, tuple[Candidates, Floats]] = {}
        for computer, latency in latencies.items():
            self.admit(computer, latency)

    def admit(self, computer: Computer, latency: WindowedLine) -> None:
        """Give a column, which may have been another's, to a newcomer."""
        self._computers[computer.index] = computer
        self.set_computer(computer, latency)
        for intercepts, slopes in self._buckets.values():
            intercepts[computer.index] = slopes[computer.index] = 0.0

    def set_computer(self, computer: Computer, latency: WindowedLine) -> None:
        index = computer.index
        self._intercepts[index], self._slopes[index] = latency.intercept, latency.slope
        self._loads[index] = computer.load

    def set_processing(self, bucket: Hashable, computer: Computer, line: WindowedLine) -> None:
        arrays = self._buckets.get(bucket)
        if arrays is not None and self._computers.get(computer.index) is computer:
            arrays[0][computer.index], arrays[1][computer.index] = line.intercept, line.slope

    def best(
        self,
        size: int,
        bucket: Hashable,
        lines: Mapping[Computer, WindowedLine],
        candidates: Candidates,
        chance: float,
    ) -> Computer:
        intercepts, slopes = self._cached(self._buckets, bucket, lambda: self._arrays_of(lines))
        _, floor = self._cached(self._masks, id(candidates), lambda: self._mask_of(candidates))
        total, processing = self._total, self._processing
        np.multiply(self._slopes, size, total)
        total += self._intercepts
        np.maximum(total, floor, out=total)
        np.multiply(slopes, self._loads, processing)
        processing += intercepts
        total += np.maximum(processing, self._zeros, out=processing)
        (tied,) = (total == total[total.argmin()]).nonzero()
        return self._computers[int(tied[int(chance * len(tied))])]

    def _cached(self, cache: dict[K, V], key: K, make: Callable[[], V]) -> V:
        if key not in cache:
            if len(cache) >= min(256, _CACHED_COLUMNS // self.capacity + 1):
                del cache[next(iter(cache))]
            cache[key] = make()
        return cache[key]

    def _arrays_of(self, lines: Mapping[Computer, WindowedLine]) -> tuple[Floats, Floats]:
        intercepts, slopes = np.zeros((2, self.capacity))
        for computer, line in lines.items():
            if self._computers.get(computer.index) is computer:
                intercepts[computer.index], slopes[computer.index] = line.intercept, line.slope
        return intercepts, slopes

    def _mask_of(self, candidates: Candidates) -> tuple[Candidates, Floats]:
        """The least that each column's latency may be: infinite for one that is no candidate."""
        floor = np.full(self.capacity, np.inf)
        floor[[computer.index for computer in candidates]] = 0.0
        return candidates, floor
