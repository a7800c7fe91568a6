"""How a daemon's calls have ended, in all and for each lambda, for its status and its metrics."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from typing import Any

from edged.calls import Code
from edged.calls.traffic import Traffic
from edged.calls.usage import Usage

MAX_LABELS = 128  # Lambdas, and computers, that get figures of their own.
OTHERS = "(others)"
BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)


class CallMetrics:
    """prometheus-client's own Histogram takes two locks for each call, which no thread needs."""

    def __init__(self) -> None:
        self.failures: Counter[Code] = Counter()
        self.traffic: Traffic | None = None  # In a dispatcher, once a controller asks for it.
        self._durations: dict[str, list[float]] = {}  # A count for each bucket, then the total.
        self._errors: dict[str, Counter[str]] = {}
        self._tokens: dict[str, Counter[str]] = {}
        self._first_tokens: dict[str, list[float]] = {}  # As `_durations`.

    @property
    def successes(self) -> int:
        return int(sum(sum(histogram[:-1]) for histogram in self._durations.values()))

    def succeeded(self, name: str, seconds: float) -> None:
        histogram = self._durations.get(name) or self._durations[self._label(name)]
        histogram[bisect_left(BUCKETS, seconds)] += 1
        histogram[-1] += seconds

    def used(self, name: str, usage: Usage, delay: float) -> None:
        """A model's call has succeeded."""
        label, (taken, made, first) = self._label(name), usage
        counts = Counter({"input": taken or 0, "output": made or 0})
        if first is not None:
            histogram = self._first_tokens.setdefault(label, [0] * (len(BUCKETS) + 2))
            histogram[bisect_left(BUCKETS, first)] += 1
            histogram[-1] += first
            if made and made > 1 and delay > first:
                counts.update(streamed=made - 1, microseconds=round((delay - first) * 1e6))
        self._tokens.setdefault(label, Counter()).update(counts)
        if self.traffic is not None:
            self.traffic.used(name, +counts, first)

    def failed(self, name: str | None, code: Code) -> None:
        """Give no name unless the lambda is known, so that a made-up one never becomes a label."""
        self.failures[code] += 1
        if self.traffic is not None:
            self.traffic.failed(name, code.name)
        if name is not None:
            self._errors[self._label(name)][code.name] += 1

    def counters(self) -> dict[str, Any]:
        """A daemon's status has these. Each figure only grows."""
        calls = {"OK": self.successes} | {code.name: n for code, n in self.failures.items()}
        models = {"tokens": self._tokens, "first_tokens": self._first_tokens}
        return {"calls": calls, "durations": self._durations, "errors": self._errors, **models}

    def _label(self, name: str) -> str:
        if name not in self._durations and len(self._durations) >= MAX_LABELS:
            name = OTHERS
        if name not in self._durations:
            self._durations[name], self._errors[name] = [0] * (len(BUCKETS) + 2), Counter()
        return name


def quantile(histogram: Sequence[float], share: float) -> float | None:
    """Of one lambda's `durations`, or the difference of two, interpolated as Prometheus does."""
    rank = share * sum(histogram[:-1])
    if not rank:
        return None
    for low, high, count in zip((0.0, *BUCKETS), BUCKETS, histogram, strict=False):
        if rank <= count:
            return low + (high - low) * rank / count
        rank -= count
    return BUCKETS[-1]
