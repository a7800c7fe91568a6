"""Holds nodes and links, and computes the routes that every backend uses."""

import itertools
import math
from array import array
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from typing import NamedTuple

import networkx

# What a hop weighs beside its delay: either hops or delay decide, and the other breaks ties.
ROUTINGS = {"hops": 1e6, "delay": 1e-12}


@dataclass(frozen=True, slots=True)
class Link:
    """Full duplex, with the same bandwidth and one-way delay in each direction."""

    source: str
    target: str
    bandwidth: float
    delay: float


@dataclass(frozen=True, slots=True)
class Place:
    """What a file of a graph or of sites says of a node."""

    label: str | None = None
    longitude: float | None = None
    latitude: float | None = None
    metres: tuple[float, float] | None = None  # Its x and y, in place of degrees.


class _Tree(NamedTuple):
    """The routes to one node, with nodes as their indexes."""

    next_hops: Sequence[int]
    hops: Sequence[int]
    outwards: Sequence[int]


class Topology:
    def __init__(
        self,
        nodes: Iterable[str],
        links: Iterable[Link],
        routing: str = "hops",
        places: Mapping[str, Place] | None = None,
    ) -> None:
        self.nodes = tuple(nodes)
        self.links = tuple(links)
        self.places = places or {}
        self._routing = routing
        self._graph: networkx.Graph[str] = networkx.Graph()
        self._graph.add_nodes_from(self.nodes)
        for link in self.links:
            weight = ROUTINGS[routing] + link.delay
            self._graph.add_edge(link.source, link.target, link=link, weight=weight)
        self._index = {node: index for index, node in enumerate(self.nodes)}
        self._neighbours = [
            [(self._index[other], data["weight"]) for other, data in self._graph[node].items()]
            for node in self.nodes
        ]
        self._trees: dict[str, _Tree] = {}

    def link(self, one: str, other: str) -> Link | None:
        found: Link | None = self._graph.get_edge_data(one, other, {}).get("link")
        return found

    def without(self, cut: Collection[Link]) -> "Topology":
        links = (link for link in self.links if link not in cut)
        return Topology(self.nodes, links, self._routing, self.places)

    def joins(self, one: str, other: str) -> bool:
        """Whether there is a route between them."""
        return self._components[one] == self._components[other]

    @cached_property
    def _components(self) -> dict[str, int]:
        components = networkx.connected_components(self._graph)
        return {node: number for number, nodes in enumerate(components) for node in nodes}

    def next_hop(self, node: str, target: str) -> str:
        """The neighbour through which `node` sends to another node."""
        index = self._index[node]
        last_before = self._neighbours[self._index[target]]
        if len(last_before) == 1 and last_before[0][0] == index:  # Spares each client a tree.
            return target
        return self.nodes[self._tree(target).next_hops[index]]

    def route(self, source: str, target: str) -> list[str]:
        """The nodes on the way, both ends included."""
        route = [source]
        while route[-1] != target:
            route.append(self.next_hop(route[-1], target))
        return route

    def hops(self, source: str, target: str) -> int:
        return self._tree(target).hops[self._index[source]]

    def outwards(self, node: str) -> Iterator[str]:
        """All nodes, the nearest first."""
        return map(self.nodes.__getitem__, self._tree(node).outwards)

    def nearest(self, targets: Iterable[str]) -> dict[str, str]:
        """For each node, the nearest of `targets`."""
        paths = networkx.multi_source_dijkstra_path(self._graph, list(targets))
        return {node: path[0] for node, path in paths.items()}

    def cut_off_from(self, node: str) -> list[str]:
        reachable = networkx.node_connected_component(self._graph, node)
        return [other for other in self.nodes if other not in reachable]

    def _tree(self, target: str) -> _Tree:
        """NetworkX gives the same, but for hundreds of targets takes too much time and memory."""
        if target in self._trees:
            return self._trees[target]
        count, order = len(self.nodes), itertools.count()
        next_hops, hops, distances = [count] * count, [0] * count, [math.inf] * count
        distances[self._index[target]] = 0.0
        frontier = [(0.0, next(order), self._index[target])]
        while frontier:
            distance, _, node = heappop(frontier)
            for other, weight in self._neighbours[node]:
                if distance + weight < distances[other]:
                    distances[other] = distance + weight
                    next_hops[other], hops[other] = node, hops[node] + 1
                    if len(self._neighbours[other]) > 1:
                        heappush(frontier, (distances[other], next(order), other))
        outwards = sorted(range(count), key=distances.__getitem__)
        tree = self._trees[target] = _Tree(*(array("H", a) for a in (next_hops, hops, outwards)))
        return tree
