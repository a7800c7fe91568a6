"""Fit the synthetic city to traces of Milan, and show how near it comes.

The daily curve comes from cells that have a whole day, and the rest from a few hours of the grid.
"""

import argparse

import numpy as np

from edged.analysis.statistics import Floats
from edged.errors import EdgedError
from edged.files.output import Table
from edged.lab.milan import read_city, synthetic_city
from edged.lab.milan.city import CELLS, SIDE, SLOTS
from edged.lab.milan.synthetic import Model, daily_curve, harmonics
from edged.lab.milan.times import parse_moment
from tools.milan_wide import ASSUMED_START, read_wide

HARMONICS = 3
DISTANCES = (1, 2, 3, 5, 10)


def whole_days(paths: list[str]) -> Floats:
    """A row for each cell that is active in every slot."""
    days: dict[int, Floats] = {}
    for city in map(read_city, paths):
        days |= {cell: city.grid[cell - 1] for cell in city.cells if all(city.grid[cell - 1] > 0)}
    if not days:
        raise EdgedError("no cell of these traces has a whole day")
    return np.array(list(days.values()))


def read_grid(path: str) -> Floats:
    """A row for each cell, NaN if it is silent in any slot: silence is a gap in the data."""
    cells = {cell: values for cell, values in read_wide(path) if all(values)}
    if len(cells) < CELLS // 2:
        raise EdgedError(f"{path}: the fit needs most of the grid, and has {len(cells)} cells")
    grid = np.full((CELLS, len(next(iter(cells.values())))), np.nan)
    grid[np.array(list(cells)) - 1] = list(cells.values())
    return grid


def correlations(grid: Floats) -> Floats:
    """Between the log levels of cells that are DISTANCES apart, from their differences."""
    logs = np.log(grid.mean(axis=1)).reshape(SIDE, SIDE)
    squares = [np.nanmean([(m[d:] - m[:-d]) ** 2 for m in (logs, logs.T)]) for d in DISTANCES]
    return np.array([1 - square / (2 * np.nanvar(logs)) for square in squares])


def fit(days: Floats, grid: Floats, slots: list[int]) -> Model:
    """`slots` are those of the grid's columns."""
    log_curve = np.log(days / days.mean(axis=1, keepdims=True)).mean(axis=0)
    weights = np.linalg.lstsq(harmonics(HARMONICS), log_curve - log_curve.mean(), rcond=None)[0]
    waves = tuple(round(float(weight), 3) for weight in weights)
    levels = np.log(grid.mean(axis=1) / daily_curve(waves)[slots].mean())
    steps = np.diff(np.log(grid), axis=1)
    return Model(
        median=round(float(np.exp(np.nanmean(levels))), 1),
        spread=round(float(np.nanstd(levels)), 2),
        reach=round(float(np.mean(DISTANCES / -np.log(correlations(grid)))), 1),
        # A step from one slot to the next holds the noise of both.
        noise=round(float(np.sqrt(np.nanvar(steps, axis=0).mean() / 2)), 2),
        waves=waves,
    )


def measures(days: Floats, grid: Floats) -> dict[str, float]:
    levels, curve = grid.mean(axis=1), (days / days.mean(axis=1, keepdims=True)).mean(axis=0)
    hours = curve.reshape(24, -1).mean(axis=1)
    blocks = np.lib.stride_tricks.sliding_window_view(levels.reshape(SIDE, SIDE), (3, 3))
    return {
        **{f"p{p} of cells": float(np.nanpercentile(levels, p)) for p in (10, 50, 90, 99)},
        "busiest cell": float(np.nanmax(levels)),
        "mean of cells": float(np.nanmean(levels)),
        **{f"correlation at {d}": r for d, r in zip(DISTANCES, correlations(grid), strict=True)},
        "busiest / mean in a block": float(np.nanmean(blocks.max((2, 3)) / blocks.mean((2, 3)))),
        "quietest hour / mean": float(hours.min()),
        "busiest hour / mean": float(hours.max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", required=True, help="the whole grid, with a column for each slot")
    parser.add_argument("--days", required=True, nargs="+", help="traces with whole days")
    parser.add_argument("--start", default=ASSUMED_START, help="the time of the grid's first slot")
    arguments = parser.parse_args()
    try:
        start = parse_moment(arguments.start).slot
        days, grid = whole_days(arguments.days), read_grid(arguments.grid)
    except EdgedError as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
    slots = [(start + column) % SLOTS for column in range(grid.shape[1])]
    model = fit(days, grid, slots)
    made = synthetic_city(model=model).grid
    real, synthetic = measures(days, grid), measures(made, made[:, slots])
    rows = [[name, f"{real[name]:.2f}", f"{synthetic[name]:.2f}"] for name in real]
    print(model)
    print(f"{len(days)} cells have a whole day.")
    print(Table("Activity", ["", "traces", "synthetic"], rows))


if __name__ == "__main__":
    main()
