"""Builds a network from a file of sites' positions."""

import math
from collections.abc import Iterator

import numpy as np

from edged.files.settings import Section
from edged.lab.graphs.geography import FIBRE_SPEED
from edged.lab.graphs.names import plain_name
from edged.lab.graphs.reading import GraphFile
from edged.lab.mobility import positions
from edged.lab.mobility.plane import Array, Plane
from edged.lab.topology import Link, Place

KEYS = (*positions.KEYS, "neighbours")
MAX_SITES = 5_000


def read_sites(section: Section, bandwidth: float, delay: float) -> GraphFile:
    """Each link takes `delay`, and the time that light in a straight fibre would."""
    if "file" not in section:
        raise section.error(
            "missing; name a CSV of positions, as in --set topology.file=$PWD/FILE", "file"
        )
    neighbours = section.integer("neighbours", 3, minimum=0, maximum=32)
    found = positions.read_positions(section)
    if len(found.points) > MAX_SITES:
        raise section.error(
            f"it has {len(found.points):,} sites; the limit is {MAX_SITES:,}", "file"
        )
    places: dict[str, Place] = {}
    for row, (owner, (x, y)) in enumerate(zip(found.owners, found.points.tolist(), strict=True)):
        name, label = plain_name(found.names[owner]), found.labels.get(found.names[owner])
        if name in places:
            raise found.error(row, f"there is already a site {name}; each needs an id of its own")
        places[name] = Place(label, x, y) if found.in_degrees else Place(label, metres=(x, y))
    plane = Plane(places)
    pairs = {(min(pair), max(pair)) for pair in _pairs(plane, neighbours)}
    links = []
    for one, other in sorted(pairs):
        in_fibre = math.dist(plane.points[one], plane.points[other]) / 1e3 / FIBRE_SPEED
        links.append(
            Link(plane.sites[one], plane.sites[other], bandwidth, round(delay + in_fibre, 9))
        )
    rule = f"each site is linked to its {neighbours} nearest, and by a minimum spanning tree"
    return GraphFile(
        file=found.file,
        places=places,
        links=links,
        aliases={},
        assumed=[*found.notes, rule],
        warnings=[],
    )


def _pairs(plane: Plane, neighbours: int) -> Iterator[tuple[int, int]]:
    for site, point in enumerate(plane.points):
        nearest = np.argsort(_distances(plane.points, point), kind="stable")[: neighbours + 1]
        yield from ((site, int(other)) for other in nearest[nearest != site][:neighbours])
    yield from _spanning_tree(plane.points)


def _spanning_tree(points: Array) -> Iterator[tuple[int, int]]:
    """Prim's. SciPy's needs every distance at once, and leaves sites on one mast unlinked."""
    outside = np.ones(len(points), bool)
    gaps, nearest, newest = np.full(len(points), np.inf), np.zeros(len(points), int), 0
    for _ in range(len(points) - 1):
        outside[newest], gaps[newest] = False, np.inf
        distances = _distances(points, points[newest])
        closer = outside & (distances < gaps)
        gaps[closer], nearest[closer] = distances[closer], newest
        newest = int(gaps.argmin())
        yield int(nearest[newest]), newest


def _distances(points: Array, point: Array) -> Array:
    """To the millimetre, so that rounding does not decide between sites equally far."""
    distances: Array = np.hypot(*(points - point).T).round(3)
    return distances
