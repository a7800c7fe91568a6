"""Finds the coordinates of a graph's nodes, and the distances between them."""

from collections.abc import Mapping
from typing import Any

from edged.lab.graphs.formats import Graph
from edged.lab.graphs.measures import as_float
from edged.system.geography import Point as Point
from edged.system.geography import kilometres as kilometres
from edged.system.geography import middle

FIBRE_SPEED = 200_000.0  # Kilometres a second.
_PAIRS = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"))


def coordinates(graph: Graph) -> dict[Any, Point]:
    """Of the nodes that have any."""
    named, drawn = {}, {}
    for node, attributes in graph.nodes.items():
        lower = {str(key).lower(): value for key, value in attributes.items()}
        for pair in _PAIRS:
            if point := _point([lower.get(key) for key in pair]):
                named[node] = point
        if "pos" in lower:
            drawn[node] = _point(lower["pos"])
    # `pos` may as well be a drawing's layout, which lies off the globe or within the unit square.
    points = {node: point for node, point in drawn.items() if point}
    spread = max((abs(degrees) for point in points.values() for degrees in point), default=0)
    return named or (points if len(points) == len(drawn) and spread > 1 else {})


def _point(pair: object) -> Point | None:
    match [as_float(value) for value in pair] if isinstance(pair, list | tuple) else None:
        case [float(longitude), float(latitude)] if abs(longitude) <= 360 and abs(latitude) <= 90:
            return longitude, latitude
    return None


def amid_neighbours(graph: Graph, known: Mapping[Any, Point]) -> dict[Any, Point]:
    """Points for the other nodes. Without any, a junction would join far cities in no time."""
    placed = dict(known)
    undirected = graph.to_undirected(as_view=True)
    waiting = [node for node in graph if node not in placed]
    while True:
        around = {n: [placed[other] for other in undirected[n] if other in placed] for n in waiting}
        found = {node: middle(points) for node, points in around.items() if points}
        if not found:
            return placed
        placed |= found
        waiting = [node for node in waiting if node not in found]
