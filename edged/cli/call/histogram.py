"""Counts the outcomes and delays of any number of calls in bounded memory."""

import math
from collections import Counter, defaultdict

from edged.calls import OK, Code, Response

_BINS_AN_E_FOLD = 1000  # So a percentile is within 0.05% of a delay that was measured.
_SHORTEST = 1e-9
_MAX_RESPONDERS = 1000
_OTHERS = "(others)"


class Histogram:
    def __init__(self) -> None:
        self.ok = 0
        self.failures: Counter[Code] = Counter()
        self.first_failure: Response | None = None
        self.responders: dict[str, int] = {}
        self.longest = 0.0
        self._total = 0.0
        self._bins: defaultdict[int, int] = defaultdict(int)

    @property
    def failed(self) -> int:
        return self.failures.total()

    @property
    def mean(self) -> float:
        return self._total / self.ok if self.ok else math.nan

    def add(self, response: Response, delay: float) -> None:
        if response.code is not OK:
            self.failures[response.code] += 1
            self.first_failure = self.first_failure or response
            return
        self.ok += 1
        self._total += delay
        if delay > self.longest:
            self.longest = delay
        self._bins[round(math.log(delay if delay > 0 else _SHORTEST) * _BINS_AN_E_FOLD)] += 1
        responders, name = self.responders, response.responder
        if name not in responders and len(responders) >= _MAX_RESPONDERS:
            name = _OTHERS
        responders[name] = responders.get(name, 0) + 1

    def percentile(self, percent: float, with_failures: bool = False) -> float:
        """By nearest rank. `with_failures` counts each failure as infinitely late."""
        count = self.ok + (self.failed if with_failures else 0)
        if not count:
            return math.nan
        rank = math.ceil(round(count * percent / 100, 6))
        if rank == self.ok:
            return self.longest
        for number in sorted(self._bins):
            rank -= self._bins[number]
            if rank <= 0:
                return min(self.longest, math.exp(number / _BINS_AN_E_FOLD))
        return math.inf
