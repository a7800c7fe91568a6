"""Lays a network's sites on a plane in metres, where distances are quick to compute."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edged.lab.topology import Place

Array = NDArray[Any]

_EARTH_RADIUS = 6_371_000.0


class Plane:
    """Degrees are projected so that distances from the middle of the sites are true."""

    def __init__(self, places: Mapping[str, Place]) -> None:
        degrees = {
            n: (p.longitude, p.latitude) for n, p in places.items() if p.latitude is not None
        }
        given = degrees or {node: place.metres for node, place in places.items() if place.metres}
        self.in_degrees = bool(degrees)
        self.sites = list(given)
        self._given = np.array(list(given.values()), float).reshape(-1, 2)
        self.points = self.project(self._given)

    def project(self, points: Array) -> Array:
        """Metres east and north, from positions in the sites' own units."""
        if not self.in_degrees:
            return points
        x, y, z = _unit_vectors(self._given).sum(axis=0)
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        axes = np.array([(longitude + 90, 0), (longitude, latitude + 90), (longitude, latitude)])
        east, north, up = _unit_vectors(axes) @ _unit_vectors(points).T
        angle = np.arctan2(np.hypot(east, north), up)
        projected: Array = (_EARTH_RADIUS * np.array([east, north]) / np.sinc(angle / np.pi)).T
        return projected

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree  # It is slow to import, and most scenarios have no sites.

        return KDTree(self.points)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the rectangle around the sites."""
        return float(np.hypot(*np.ptp(self.points, axis=0)))

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to the nearest that stands elsewhere."""
        apart = np.unique(self.points, axis=0)
        return float(np.median(type(self.tree)(apart).query(apart, 2)[0][:, 1]))


def _unit_vectors(degrees: Array) -> Array:
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]).T
