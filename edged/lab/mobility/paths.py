"""Says where a moving client is at each time, and to which site it is attached."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

import numpy as np

from edged.lab.mobility.plane import Array, Plane

_CHECKS_BETWEEN_SITES = 5
_MOST_CHECKS = 1_000_000  # For each client.
_SETTLING = 5  # Crossings of the area.


class Track(NamedTuple):
    """A client goes straight from each point to the next, at a steady speed."""

    times: Array
    points: Array

    def at(self, times: Array) -> Array:
        return np.array([np.interp(times, self.times, axis) for axis in self.points.T]).T

    def during(self, start: float, stop: float) -> "Track":
        times = np.array([start, *self.times[(start < self.times) & (self.times < stop)], stop])
        return Track(times, self.at(times))


@dataclass(frozen=True, slots=True)
class RandomWaypoint:
    speed: tuple[float, float]  # The least and the greatest, in metres a second.
    pause: tuple[float, float]

    def track(self, plane: Plane, random: Random, start: float, stop: float) -> Track:
        (left, bottom), (right, top) = plane.points.min(axis=0), plane.points.max(axis=0)

        def anywhere() -> tuple[float, float]:
            return random.uniform(left, right), random.uniform(bottom, top)

        # The model drifts to the middle and to low speeds, so it sets out well before the run.
        crossing = 2 * plane.extent / sum(self.speed) + self.pause[1]
        times, points = [start - (_SETTLING + random.random()) * crossing], [anywhere()]
        while times[-1] < stop:
            target = anywhere()
            arrival = times[-1] + math.dist(points[-1], target) / random.uniform(*self.speed)
            pause = random.uniform(*self.pause)
            times += [arrival, arrival + pause] if pause else [arrival]
            points += [target] * (2 if pause else 1)
        return Track(np.array(times), np.array(points))


@dataclass(frozen=True, eq=False)
class Mobility:
    plane: Plane
    nodes: tuple[str, ...]  # For each site, the node from which its clients call.
    periods: Mapping[str, tuple[float, float]]  # When each client is there, by its id.
    movement: Mapping[str, Track] | RandomWaypoint
    margin: float  # Metres.
    interruption: float
    resend: bool
    digest: str  # Of the positions read, so that a campaign can tell when they change.
    note: str = ""

    def track(self, name: str, random: Random, start: float, stop: float) -> Track:
        if isinstance(self.movement, RandomWaypoint):
            return self.movement.track(self.plane, random, start, stop).during(start, stop)
        return self.movement[name].during(start, stop)

    def visits(self, track: Track) -> tuple[list[float], list[int]]:
        """When the client attaches to each site, and which site that is."""
        times = _checks(track, self.plane.spacing / _CHECKS_BETWEEN_SITES)
        path = track.at(times)
        least, nearest = (each.tolist() for each in self.plane.tree.query(path))
        points, sites, margin = path.tolist(), self.plane.points.tolist(), self.margin
        current = nearest[0]
        arrivals, visited = [float(times[0])], [current]
        for check, site in enumerate(nearest):
            if site == current:
                continue
            gain = math.dist(points[check], sites[current]) - least[check] - margin
            if gain > 1e-6:
                before = points[check - 1]
                lack = margin + math.dist(before, sites[site]) - math.dist(before, sites[current])
                share = max(lack, 0.0) / (max(lack, 0.0) + gain)  # Of the way between the checks.
                arrivals.append(float(times[check - 1] * (1 - share) + times[check] * share))
                visited.append(current := site)
        return arrivals, visited


def _checks(track: Track, step: float) -> Array:
    """The times of the track's own points, and of others between them at most `step` apart."""
    lengths = np.hypot(*np.diff(track.points, axis=0).T)
    parts = np.maximum(1, np.ceil(lengths / max(step, lengths.sum() / _MOST_CHECKS)))
    ends = np.append(0, np.cumsum(parts))
    times: Array = np.interp(np.arange(ends[-1] + 1), ends, track.times)
    return times
