"""Formats the suite's results as tables."""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter

import numpy as np

from edged.analysis.statistics import Interval, compare, geometric_mean, geometric_mean_interval
from edged.files.output import Table
from edged.lab.policy import ORACLE
from edged.lab.suite.cases import PERCENTILES, Delays

BASELINES = ("est", "peak-ewma", "least-outstanding", "sed", "c3", "prequal")
_CLOSE = 1.05
_WORST = 5

Found = Mapping[str, Mapping[str, Delays]]  # By scenario, and then by policy.


def tables(found: Found, policy: str) -> list[Table]:
    return [*(_by_scenario(found, policy, p) for p in PERCENTILES), _overall(found, policy)]


def generated_tables(found: Found, policy: str, descriptions: Mapping[str, str]) -> list[Table]:
    """For scenarios that were run once each, so that the intervals are over scenarios."""

    def ratios(others: Sequence[str], percentile: str = "p99") -> dict[str, float]:
        """To the best of `others` in each scenario, where that is finite."""
        least = {n: min(delays[o][percentile][0] for o in others) for n, delays in found.items()}
        return {n: found[n][policy][percentile][0] / d for n, d in least.items() if d < math.inf}

    groups: dict[str, Sequence[str]] = {other: (other,) for other in (*BASELINES, ORACLE)}
    groups |= {"the best baseline": BASELINES, "the best of all": (*BASELINES, ORACLE)}
    rows = []
    for name, others in groups.items():
        means = (geometric_mean_interval(list(ratios(others, p).values())) for p in PERCENTILES)
        p99s = ratios(others).values()
        close = sum(ratio <= _CLOSE for ratio in p99s)
        rows.append([name, *(f"{mean:.3f}" for mean in means), f"{close} of {len(p99s)}"])
    title = f"Geometric means of {policy}'s ratios, where the other is finite"
    result = [Table(title, ["to", *PERCENTILES, f"p99 within {_CLOSE}"], rows)]
    for name in ("the best baseline", ORACLE):
        worst = sorted(ratios(groups[name]).items(), key=itemgetter(1), reverse=True)[:_WORST]
        rows = []
        for scenario, ratio in worst:
            p99 = {each: delays["p99"][0] for each, delays in found[scenario].items()}
            other = min(groups[name], key=p99.__getitem__)
            figures = _milliseconds(p99[policy]), f"{_milliseconds(p99[other])} {other}"
            rows.append([scenario, f"{ratio:.2f}", *figures, descriptions[scenario]])
        header = ["scenario", "ratio", "p99, ms", "against", "what it is"]
        result.append(Table(f"The worst against {name}", header, rows))
    return result


def overall_ratio(found: Found, policy: str, other: str, percentile: str) -> tuple[Interval, int]:
    """The geometric mean of policy / other, and over how many scenarios.

    Those in which `other` is infinitely late are left out: one would make the mean 0.
    """
    ratios = [
        np.divide(delays[policy][percentile], delays[other][percentile])
        for delays in found.values()
        if max(delays[other][percentile]) < math.inf
    ]
    by_seed = [geometric_mean(of_seed) for of_seed in zip(*ratios, strict=True)]
    return geometric_mean_interval(by_seed), len(ratios)


def _by_scenario(found: Found, policy: str, percentile: str) -> Table:
    shown = list(dict.fromkeys([policy, *BASELINES, ORACLE]))
    rows = []
    for name, delays in found.items():
        values = {each: delays[each][percentile] for each in shown}
        means = {each: geometric_mean(values[each]) for each in shown}
        best = min(BASELINES, key=means.__getitem__)
        ratios = [compare(values[policy], values[other]).ratio for other in (best, ORACLE)]
        rows.append([name, *map(_milliseconds, means.values()), *(f"{r:.2f}" for r in ratios)])
    title = f"{percentile} in ms, and {policy}'s ratios with 95% intervals"
    return Table(title, ["scenario", *shown, "to the best baseline", "to the oracle"], rows)


def _overall(found: Found, policy: str) -> Table:
    rows = []
    for other in (*BASELINES, ORACLE):
        row = [other]
        for percentile in PERCENTILES:
            ratio, count = overall_ratio(found, policy, other, percentile)
            row += [f"{ratio:.3f}" if count else "-", str(count)]
        rows.append(row)
    header = ["to", *(word for percentile in PERCENTILES for word in (percentile, "scenarios"))]
    return Table(f"Geometric means of {policy}'s ratios, where the other is finite", header, rows)


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:.{1 if seconds < 1 else 0}f}"
