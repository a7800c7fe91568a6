"""The paper's Est: the lowest sum of two regressions, for latency and for processing time."""

import math
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Mapping
from importlib.util import find_spec
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from edged.calls import Response
from edged.errors import EdgedError
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.options import Count, Duration, Size, Sizes
from edged.policies.regression import WindowedLine

if TYPE_CHECKING:
    from edged.policies.est_arrays import EstArrays

DEFAULT_SIZE_STEP = 10_000
Bucket = tuple[str, int]  # A lambda and a quantised size.


class Est(Policy):
    # From this many candidates, NumPy is faster than a loop. A small install has none.
    many = 48 if find_spec("numpy") else math.inf

    def __init__(
        self,
        host: Host,
        latency_window: Count = 100,
        processing_window: Count = 100,
        latency_lifetime: Duration = 10.0,
        processing_lifetime: Duration = 10.0,
        size_step: Size = DEFAULT_SIZE_STEP,
        sizes: Sizes = (),
        buckets: Count = 40_000,
        keep_processing: bool = False,
    ) -> None:
        super().__init__(host)
        self._latency_window, self._processing_window = latency_window, processing_window
        self._latency_lifetime, self._processing_lifetime = latency_lifetime, processing_lifetime
        self._step = size_step
        self._boundaries = [(a + b) / 2 for a, b in pairwise(sorted(sizes))] if sizes else None
        self._most_buckets = buckets
        self._latency: dict[Computer, WindowedLine] = {}
        self._processing: dict[Bucket, dict[Computer, WindowedLine]] = {}
        # Oldest first, so that expiry needs no scan.
        self._latency_expiry: OrderedDict[Computer, float] = OrderedDict()
        self._processing_expiry: OrderedDict[tuple[Bucket, Computer], float] = OrderedDict()
        # With `keep_processing`, what expires is not a regression but a computer's last load.
        self._keep_processing = keep_processing
        self._load_expiry: OrderedDict[Computer, float] = OrderedDict()
        self._next_expiry = -math.inf
        self._arrays: EstArrays | None = None

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        if "sizes" in options and "size_step" in options:
            raise EdgedError("give either size_step or sizes, not both")

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        call.memo = bucket = self._bucket(call)
        best = self._best(call.size, bucket, candidates, now, self.host.random.random())
        call.estimated_latency, call.estimated_processing_time = self._parts(call, bucket, best)
        return best

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        bucket = self._bucket(call)
        best = self._best(call.size, bucket, candidates, now, 0.0)
        return best, sum(self._parts(call, bucket, best))

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if now >= self._next_expiry:
            self._expire(now)
        latency = self._latency[computer]
        latency.add(call.size, delay - response.processing_time)
        self._latency_expiry[computer] = now + self._latency_lifetime
        self._latency_expiry.move_to_end(computer)

        bucket = call.memo
        try:
            processing = self._processing[bucket][computer]
        except KeyError:
            if len(self._processing_expiry) >= self._most_buckets:
                self._forget_oldest_bucket()
            processing = WindowedLine(self._processing_window)
            self._processing.setdefault(bucket, {})[computer] = processing
        processing.add(response.load, response.processing_time)
        key = bucket, computer
        expiry = now + self._processing_lifetime
        if self._keep_processing:
            self._load_expiry[computer], expiry = expiry, math.inf
            self._load_expiry.move_to_end(computer)
        self._processing_expiry[key] = expiry
        self._processing_expiry.move_to_end(key)
        if self._arrays is not None:
            self._arrays.set_computer(computer, latency)
            self._arrays.set_processing(bucket, computer, processing)

    def added(self, computer: Computer, now: float) -> None:
        self._latency[computer] = WindowedLine(self._latency_window)
        if self._arrays is not None and computer.index >= self._arrays.capacity:
            self._arrays = None
        if self._arrays is not None:
            self._arrays.admit(computer, self._latency[computer])

    def removed(self, computer: Computer, now: float) -> None:
        # Its buckets expire in their own time.
        del self._latency[computer]
        self._latency_expiry.pop(computer, None)
        self._load_expiry.pop(computer, None)

    def describe(self, computer: Computer, now: float) -> dict[str, float]:
        self._expire(now)
        return {"delay": computer.recent_delay, "latency": self._latency[computer](0)}

    def _bucket(self, call: Call) -> Bucket:
        if self._boundaries is None:
            return call.name, (call.size + self._step // 2) // self._step
        return call.name, bisect_left(self._boundaries, call.size)

    def _parts(self, call: Call, bucket: Bucket, computer: Computer) -> tuple[float, float]:
        lines = self._processing.get(bucket)
        line = lines.get(computer) if lines else None
        return self._latency[computer](call.size), line(computer.load) if line else 0.0

    def _best(
        self, size: int, bucket: Bucket, candidates: Candidates, now: float, chance: float
    ) -> Computer:
        """The lowest estimate. `chance`, from 0 to 1, picks among equals."""
        if now >= self._next_expiry:
            self._expire(now)
        lines = self._processing.get(bucket) or {}
        if len(candidates) >= self.many:
            if self._arrays is None:
                from edged.policies.est_arrays import EstArrays

                self._arrays = EstArrays(self._latency)
            return self._arrays.best(size, bucket, lines, candidates, chance)
        latencies = self._latency
        least, tied = math.inf, []
        for computer in candidates:
            latency = latencies[computer]
            total = latency.intercept + latency.slope * size
            if total < 0.0:
                total = 0.0
            if (line := lines.get(computer)) is not None:
                processing = line.intercept + line.slope * computer.load
                if processing > 0.0:
                    total += processing
            if total < least:
                least, tied = total, [computer]
            elif total == least:
                tied.append(computer)
        if len(tied) == 1:
            return tied[0]
        return sorted(tied, key=lambda computer: computer.index)[int(chance * len(tied))]

    def _expire(self, now: float) -> None:
        while (latency_due := next(iter(self._latency_expiry.values()), math.inf)) <= now:
            computer, _ = self._latency_expiry.popitem(last=False)
            self._latency[computer].clear()
            if self._arrays is not None:
                self._arrays.set_computer(computer, self._latency[computer])
        while (processing_due := next(iter(self._processing_expiry.values()), math.inf)) <= now:
            self._forget_oldest_bucket()
        while (load_due := next(iter(self._load_expiry.values()), math.inf)) <= now:
            computer, _ = self._load_expiry.popitem(last=False)
            computer.load = 0.0
            if self._arrays is not None:
                self._arrays.set_computer(computer, self._latency[computer])
        soonest_new = now + min(self._latency_lifetime, self._processing_lifetime)
        self._next_expiry = min(latency_due, processing_due, load_due, soonest_new)

    def _forget_oldest_bucket(self) -> None:
        (bucket, computer), _ = self._processing_expiry.popitem(last=False)
        line = self._processing[bucket].pop(computer)
        if not self._processing[bucket]:
            del self._processing[bucket]
        if self._arrays is not None:
            line.clear()
            self._arrays.set_processing(bucket, computer, line)
