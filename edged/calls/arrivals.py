"""Endless streams of the gaps between calls, in seconds. One seed gives one stream."""

import itertools
from collections.abc import Iterator
from random import Random

from edged.errors import EdgedError

KINDS = ("poisson", "uniform", "periodic")


def gaps(kind: str, mean: float, random: Random) -> Iterator[float]:
    """Exponential, uniform from 0 to twice the mean, or all equal."""
    if kind == "poisson":
        return (mean * random.expovariate(1.0) for _ in itertools.count())
    if kind == "uniform":
        return (2 * mean * random.random() for _ in itertools.count())
    if kind == "periodic":
        return itertools.repeat(mean)
    raise EdgedError(f"{kind!r} is not a kind of arrivals: choose from {', '.join(KINDS)}")
