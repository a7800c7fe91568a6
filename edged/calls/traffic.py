"""Counts a dispatcher's calls in a form that can be added up over dispatchers and over time."""

import itertools
import math
from bisect import bisect_right
from collections import Counter, defaultdict
from typing import Any

# Each bucket of delay is 3% wider than the last, so its middle is within 1.6% of any call in it.
_PER_E = 32
_LEAST = 1e-6
_OFFSET = -math.log(_LEAST)

UNKNOWN = "(unknown)"  # Stands for every name that no computer offers.

# One lambda's calls. "delays" counts successes by bucket, and "errors" failures by code. The rest
# is by computer: "calls" counts successes, and "cold" those that waited for a start. Of the others,
# "measured" sums the microseconds, "predicted" the policy's estimates, of which "estimates" has the
# number. A model also has "first_tokens", by bucket, and "tokens": its "input" and "output", and
# how many were "streamed" after a first one in how many "microseconds".
Tally = dict[str, dict[str, int]]
_BY_BUCKET = ("delays", "first_tokens")
_BY_COMPUTER = ("calls", "cold", "measured", "estimates", "predicted")


class Traffic:
    """The controller takes it every second or so, and the dispatcher then starts a new one."""

    def __init__(self) -> None:
        self._delays: defaultdict[str, defaultdict[int, int]] = defaultdict(
            lambda: defaultdict(int)
        )
        self._sums: defaultdict[tuple[str, str], list[Any]] = defaultdict(lambda: [0] * 5)
        self._errors: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._usage: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)

    def succeeded(
        self, name: str, computer: str, delay: float, cold_start: float, predicted: float
    ) -> None:
        self._delays[name][int((math.log(delay + _LEAST) + _OFFSET) * _PER_E)] += 1
        sums = self._sums[name, computer]
        sums[0] += 1
        if cold_start:
            sums[1] += 1
            return
        sums[2] += delay
        if 0.0 < predicted < 1e6:
            sums[3] += 1
            sums[4] += predicted

    def used(self, name: str, tokens: Counter[str], first_token: float | None) -> None:
        self._usage[name, "tokens"].update(tokens)
        if first_token is not None:
            bucket = int((math.log(first_token + _LEAST) + _OFFSET) * _PER_E)
            self._usage[name, "first_tokens"][str(bucket)] += 1

    def failed(self, name: str | None, code: str) -> None:
        self._errors[name or UNKNOWN][code] += 1

    def tallies(self) -> dict[str, Tally]:
        tallies: defaultdict[str, Tally] = defaultdict(dict)
        for name, delays in self._delays.items():
            tallies[name]["delays"] = {str(bucket): count for bucket, count in delays.items()}
        for name, errors in self._errors.items():
            tallies[name]["errors"] = errors
        for (name, group), counts in self._usage.items():
            tallies[name][group] = counts
        for (name, computer), (calls, cold, measured, estimates, predicted) in self._sums.items():
            values = calls, cold, round(measured * 1e6), estimates, round(predicted * 1e6)
            for group, value in zip(_BY_COMPUTER, values, strict=True):
                if value:
                    tallies[name].setdefault(group, {})[computer] = value
        return tallies


def is_sound(tallies: Any) -> bool:
    """Of what a peer has sent, since the history would keep a bad one for a day."""
    try:
        groups = [counts for tally in tallies.values() for counts in tally.values()]
        buckets = [b for each in tallies.values() for g in _BY_BUCKET for b in each.get(g, ())]
        return all(
            type(value) is int and 0 < value < 2**63 for each in groups for value in each.values()
        ) and all(0 <= int(b) < 2000 for b in buckets)
    except (AttributeError, ValueError):
        return False


def add(total: Tally, part: Tally, sign: int = 1) -> None:
    for group, counts in part.items():
        sums = total.setdefault(group, {})
        for key, count in counts.items():
            if value := sums.get(key, 0) + sign * count:
                sums[key] = value
            else:
                sums.pop(key, None)


def count(tally: Tally, group: str) -> int:
    return sum(tally.get(group, {}).values())


def percentiles(tally: Tally, *percents: float, group: str = "delays") -> list[float | None]:
    """In seconds, of the calls that succeeded. It interpolates as `edged report` does."""
    buckets = sorted((int(bucket), calls) for bucket, calls in tally.get(group, {}).items())
    ends = list(itertools.accumulate(calls for _, calls in buckets))

    def at(rank: float) -> float:
        below, above = (buckets[bisect_right(ends, r)][0] for r in (int(rank), math.ceil(rank)))
        return _middle(below) + (_middle(above) - _middle(below)) * (rank % 1)

    return [at((ends[-1] - 1) * percent / 100) if ends else None for percent in percents]


def _middle(bucket: int) -> float:
    return math.exp((bucket + 0.5) / _PER_E - _OFFSET) - _LEAST


def figures(tally: Tally, seconds: float) -> dict[str, Any]:
    errors = count(tally, "errors")
    calls, (p50, p99) = count(tally, "delays") + errors, percentiles(tally, 50, 99)
    rates = {"rate": calls / seconds, "error_rate": errors / seconds}
    counts = {"calls": calls, "errors": errors, "cold_starts": count(tally, "cold")}
    return counts | rates | {"p50": p50, "p99": p99}


def model_figures(tally: Tally, seconds: float) -> dict[str, Any]:
    """`speed` is the tokens a second that the reader of one stream sees."""
    tokens = Counter(tally.get("tokens", {}))
    p50, p95 = percentiles(tally, 50, 95, group="first_tokens")
    streaming = tokens["microseconds"] / 1e6
    return {
        "input_rate": tokens["input"] / seconds,
        "output_rate": tokens["output"] / seconds,
        "speed": tokens["streamed"] / streaming if streaming else None,
        "first_token_p50": p50,
        "first_token_p95": p95,
    }
