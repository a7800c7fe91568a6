"""Draws a place and a time in Milan, and turns them into a scenario's session rates."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from random import Random
from typing import Any

from edged.files.settings import Section
from edged.lab.milan import City, Drop, load_city
from edged.lab.traces.base import stamp

_MEAN_SESSION = 45.0  # Seconds. This and the sectors are those of the paper-milan scenario.
_SECTORS = 3
_POOL = 10_000
_GOLDEN = (math.sqrt(5) - 1) / 2


def milan_drop(seed: int, options: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides of one drop.

    `file` is a trace, and `users` the mean number at a time in a cell of average activity.
    `fewest` and `most` keep to the drops that expect so many users at a time in their nine cells.
    """
    section = Section(options, "drops.options").allow("file", "users", "fewest", "most")
    city = city_in(section.get("file", Path, None))
    scale = section.number("users", positive=True) / city.mean_activity
    fewest, most = section.number("fewest", 0.0), section.number("most", math.inf)
    drops = [each for each in _by_activity(city) if fewest <= scale * sum(each.activity) <= most]
    if not drops:
        raise section.error(f"no drop in {city.name} has from {fewest:g} to {most:g} users")
    # A few busy drops hold most of the users, so independent draws would need thousands of runs.
    # Steps of the golden ratio cover the range of activity evenly, however many are taken.
    drop = drops[int(seed * _GOLDEN % 1 * len(drops))]
    rates = {
        f"client{cell}-*": scale * activity / _MEAN_SESSION / _SECTORS
        for cell, activity in enumerate(drop.activity, start=1)
    }
    return {
        "description": f"{city.name}, around cell {drop.cells[4]} at {drop.time_of_day}",
        "workloads.users.sessions.rate": rates,
    }


def city_in(file: Path | None) -> City:
    """The synthetic city, or that of a trace, which is read once however many drops are made."""
    return _city(file, stamp(file) if file and file.exists() else None)


@functools.lru_cache(maxsize=1)
def _city(file: Path | None, version: object) -> City:
    return load_city(file)


@functools.lru_cache(maxsize=1)
def _by_activity(city: City) -> list[Drop]:
    random = Random(0)
    return sorted((city.drop(random) for _ in range(_POOL)), key=lambda drop: sum(drop.activity))
