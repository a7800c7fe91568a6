"""Generates a city that resembles Milan, for those who have no trace."""

from dataclasses import dataclass

import numpy as np

from edged.analysis.statistics import Floats
from edged.lab.milan.city import CELLS, SIDE, SLOTS, City


@dataclass(frozen=True)
class Model:
    """Activity is a cell's log-normal level, times the daily curve, times log-normal noise."""

    median: float  # Of the cells' levels, which are their daily means.
    spread: float  # The standard deviation of the levels' logarithms.
    reach: float  # Those of two cells d apart have a correlation of exp(-d / reach).
    noise: float  # The standard deviation of its logarithm.
    waves: tuple[float, ...]  # The logarithm of the daily curve, as weights of `harmonics`.


# From tools/fit_milan.py, on excerpts of Telecom Italia's "Telecommunications - SMS, Call,
# Internet - MI" (Barlacchi et al. 2015, doi:10.7910/DVN/EGZHFV, ODbL 1.0).
MILAN = Model(
    median=24.9,
    spread=1.25,
    reach=13.0,
    noise=0.12,
    waves=(-0.159, -0.365, 0.12, -0.046, -0.014, 0.048),
)


def harmonics(count: int) -> Floats:
    """For each slot, the cosine and sine of one cycle a day, then of two, and so on."""
    angles = 2 * np.pi * np.arange(SLOTS) / SLOTS
    return np.column_stack([f(n * angles) for n in range(1, count + 1) for f in (np.cos, np.sin)])


def daily_curve(waves: tuple[float, ...]) -> Floats:
    """A factor for each slot, with a mean of one."""
    curve: Floats = np.exp(harmonics(len(waves) // 2) @ waves)
    return curve / float(curve.mean())


def synthetic_city(seed: int = 0, model: Model = MILAN) -> City:
    random = np.random.default_rng(seed)
    levels = model.median * np.exp(model.spread * _field(model, random))
    noise = random.lognormal(-(model.noise**2) / 2, model.noise, (CELLS, SLOTS))
    return City(
        "synthetic city",
        np.outer(levels, daily_curve(model.waves)) * noise,
        ["not measured data, but a model fitted to excerpts of Telecom Italia's traces of Milan"],
        synthetic=True,
    )


def _field(model: Model, random: np.random.Generator) -> Floats:
    """A standard normal value for each cell, with the model's correlation in space."""
    # Filtering by FFT wraps round, so it is done on a torus much larger than the city.
    size = 4 * SIDE
    offsets = np.minimum(np.arange(size), size - np.arange(size))
    correlation = np.exp(-np.hypot(*np.meshgrid(offsets, offsets)) / model.reach)
    gain = np.sqrt(np.fft.fft2(correlation).real.clip(0))
    torus = np.fft.ifft2(gain * np.fft.fft2(random.standard_normal((size, size)))).real
    field: Floats = torus[:SIDE, :SIDE].ravel()
    return (field - float(field.mean())) / float(field.std())
