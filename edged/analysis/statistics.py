"""Percentiles, distributions, and intervals over independent replications."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edged.errors import EdgedError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Interval:
    """An estimate and its confidence interval. One value gives no interval: both ends are NaN."""

    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def excludes(self, value: float) -> bool:
        return value < self.low or value > self.high

    def __format__(self, spec: str) -> str:
        spec = spec or ".4g"
        if math.isnan(self.low):
            return format(self.value, spec)
        return f"{self.value:{spec}} ({self.low:{spec}}, {self.high:{spec}})"


@dataclass(frozen=True)
class Comparison:
    difference: Interval  # The mean of candidate - baseline.
    ratio: Interval  # The geometric mean of candidate / baseline.


def t_quantile(confidence: float, degrees_of_freedom: int) -> float:
    """How many standard errors a two-sided interval reaches on each side."""
    from scipy.special import stdtrit  # Not at the top: every run of a campaign imports this file.

    if not 0 < confidence < 1:
        raise EdgedError(f"the confidence must lie between 0 and 1, like 0.95, not {confidence:g}")
    return float(stdtrit(degrees_of_freedom, (1 + confidence) / 2))


def mean_interval(values: ArrayLike, confidence: float = 0.95) -> Interval:
    """The mean and its Student's t interval. An infinite value makes the mean infinite."""
    sample = _floats(values)
    with np.errstate(invalid="ignore"):
        mean = float(sample.mean()) if len(sample) else math.nan
    if len(sample) < 2 or not math.isfinite(mean):
        return Interval(mean, math.nan, math.nan)
    error = float(sample.std(ddof=1)) / math.sqrt(len(sample))
    reach = t_quantile(confidence, len(sample) - 1) * error
    return Interval(mean, mean - reach, mean + reach)


def geometric_mean_interval(values: ArrayLike, confidence: float = 0.95) -> Interval:
    """The geometric mean, with a t interval on the logarithms."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = mean_interval(np.log(_floats(values)), confidence)
    return Interval(math.exp(logs.value), math.exp(logs.low), math.exp(logs.high))


def geometric_mean(values: ArrayLike) -> float:
    return geometric_mean_interval(values).value


def compare(candidate: ArrayLike, baseline: ArrayLike, confidence: float = 0.95) -> Comparison:
    """A paired comparison: the values at one position must come from the same seed."""
    ours, theirs = _floats(candidate), _floats(baseline)
    if len(ours) != len(theirs):
        raise EdgedError(f"cannot pair {len(ours)} values with {len(theirs)}")
    with np.errstate(divide="ignore", invalid="ignore"):
        return Comparison(
            mean_interval(ours - theirs, confidence),
            geometric_mean_interval(ours / theirs, confidence),
        )


def percentile(values: ArrayLike, percent: float) -> float:
    """As `numpy.percentile`, but right for infinite values, and NaN for no values."""
    return percentile_of_sorted(np.sort(_floats(values)), percent)


def percentile_of_sorted(ordered: Floats, percent: float, infinite: int = 0) -> float:
    """A percentile of `ordered` followed by so many more values that are infinite."""
    if not len(ordered) + infinite:
        return math.nan
    rank = (len(ordered) + infinite - 1) * percent / 100
    if math.ceil(rank) >= len(ordered):
        return math.inf
    below, above = float(ordered[math.floor(rank)]), float(ordered[math.ceil(rank)])
    return below if below == above else below + (above - below) * (rank % 1)


def distribution(values: ArrayLike) -> tuple[Floats, Floats]:
    """The values in order, and the share of them up to each: the points of an empirical CDF."""
    ordered = np.sort(_floats(values))
    return ordered, np.arange(1, len(ordered) + 1) / max(1, len(ordered))


def share_above(values: ArrayLike, limit: float) -> float:
    sample = _floats(values)
    return float(np.mean(sample > limit)) if len(sample) else math.nan


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64).ravel()
