"""Places on the Earth, as longitude and latitude in degrees."""

import math
from collections.abc import Iterable

from edged.errors import EdgedError

Point = tuple[float, float]

_EARTH_RADIUS = 6371.0


def middle(points: Iterable[Point]) -> Point:
    x, y, z = (sum(axis) for axis in zip(*map(_vector, points), strict=True))
    return math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))


def _vector(point: Point) -> tuple[float, float, float]:
    longitude, latitude = map(math.radians, point)
    across = math.cos(latitude)
    return across * math.cos(longitude), across * math.sin(longitude), math.sin(latitude)


def kilometres(one: Point, other: Point) -> float:
    """Along the great circle, to the metre."""
    chord = math.dist(_vector(one), _vector(other))
    return round(2 * _EARTH_RADIUS * math.asin(min(1.0, chord / 2)), 3)


def parse_location(text: str) -> Point:
    """People write the latitude first."""
    try:
        latitude, longitude = map(float, text.split(","))
    except ValueError:
        raise EdgedError("write LATITUDE,LONGITUDE in degrees, as in 43.72,10.40") from None
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise EdgedError("the latitude comes first and is within ±90, and a longitude within ±180")
    return longitude, latitude
