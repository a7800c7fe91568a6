"""Builds a scenario's nodes and links from a list, a generator, or a file of a graph or sites."""

import itertools
import re
import reprlib
from dataclasses import dataclass, field

import networkx

from edged.errors import EdgedError
from edged.files.settings import Section, as_text, suggestion
from edged.lab.graphs import reading
from edged.lab.graphs.measures import LEAST_BANDWIDTH
from edged.lab.graphs.names import Aliases, without_aliases
from edged.lab.mobility import sites
from edged.lab.topology import ROUTINGS, Link, Topology

MAX_NODES = 10_000
MAX_CLIQUE = 200

Shape = tuple[float, float]  # Bandwidth and delay.

DEFAULT_LINK: Shape = (100e6, 0.0)
_ACCESS: Shape = (25e6, 100e-6)
_FAT_TREE_CORE: Shape = (1e9, 10e-6)
_FAT_TREE_ACCESS: Shape = (25e6, 1e-3)
_OWN_KEYS = {
    "star": ("edges",),
    "clique": ("edges",),
    "tree": ("depth", "fanout"),
    "fat-tree": ("pods", "edges_per_pod"),
    "graph": reading.KEYS,
    "sites": sites.KEYS,
}


@dataclass
class _Draft:
    nodes: dict[str, None] = field(default_factory=dict)
    links: dict[frozenset[str], Link] = field(default_factory=dict)
    graph: reading.GraphFile | None = None
    aliases: Aliases = field(default_factory=dict)

    def join(self, source: str, target: str, shape: Shape) -> None:
        self.nodes[source] = self.nodes[target] = None
        self.links[frozenset((source, target))] = Link(source, target, *shape)


@dataclass(frozen=True, slots=True)
class Layout:
    topology: Topology
    edges: list[str]  # The edge nodes that a generator made.
    top: Section  # The scenario, with every node under its own name.
    notes: list[str]
    warnings: list[str]


def parse_topology(top: Section) -> Layout:
    draft = _Draft()
    edges = _generate(top, draft) if "topology" in top else []
    draft.nodes |= dict.fromkeys(top.array("nodes", node_name, []))
    if not draft.nodes:
        raise top.error("there are none; list them, or add a [topology] table", "nodes")
    if len(draft.nodes) > MAX_NODES:
        raise top.error(f"there are {len(draft.nodes)}, and the limit is {MAX_NODES}", "nodes")
    top = without_aliases(top, draft.nodes, draft.aliases)
    default = _shape(top, "link", DEFAULT_LINK)
    listed = set()
    for section in top.sections("links"):
        source, target = link_ends(section.allow("between", "bandwidth", "delay"), draft.nodes)
        ends = frozenset((source, target))
        if ends in listed:
            raise section.error(f"{source} and {target} are already linked", "between")
        listed.add(ends)
        made = draft.links.get(ends)
        shape = _own_shape(section, (made.bandwidth, made.delay) if made else default)
        draft.join(source, target, shape)
    routing, graph = top.choice("routing", ROUTINGS, "hops"), draft.graph
    if graph is None:
        return Layout(Topology(draft.nodes, draft.links.values(), routing), edges, top, [], [])
    dropped = _drop_islands(draft, edges)
    places = {node: place for node, place in graph.places.items() if node in draft.nodes}
    links = sum(link.source in places for link in graph.links)
    note = [f"{graph.file.name}: {len(places)} nodes and {links} links", *graph.assumed]
    if dropped:
        shown = ", ".join(dropped[:5]) + (", ..." if dropped[5:] else "")
        note.append(f"kept the largest component, and dropped {len(dropped)} of the nodes: {shown}")
    topology = Topology(draft.nodes, draft.links.values(), routing, places)
    return Layout(topology, list(places), top, ["; ".join(note)], graph.warnings)


def _drop_islands(draft: _Draft, edges: list[str]) -> list[str]:
    """Leave out the file's nodes that are cut off from most, unless the scenario joined them."""
    graph: networkx.Graph[str] = networkx.Graph()
    graph.add_nodes_from(draft.nodes)
    graph.add_edges_from((link.source, link.target) for link in draft.links.values())
    of_file = set(edges)
    parts = [part for part in networkx.connected_components(graph) if part & of_file]
    gone = set().union(*parts) - max(parts, key=lambda part: len(part & of_file))
    draft.nodes = {node: None for node in draft.nodes if node not in gone}
    draft.links = {ends: link for ends, link in draft.links.items() if link.source not in gone}
    return [node for node in edges if node in gone]


def node_name(value: object) -> str:
    name = as_text(value)
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise EdgedError(
            f"{reprlib.repr(name)} is not a name: use up to 64 letters, digits, '_', '-' and '.'"
        )
    return name


def link_ends(section: Section, nodes: dict[str, None]) -> tuple[str, str]:
    ends = section.array("between", as_text)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise section.error('expected two different nodes, as in ["a", "b"]', "between")
    for end in ends:
        if end not in nodes:
            raise section.error(f"there is no node {end!r}; {suggestion(end, nodes)}", "between")
    return ends[0], ends[1]


def _shape(parent: Section, key: str, default: Shape) -> Shape:
    return _own_shape(parent.section(key).allow("bandwidth", "delay"), default)


def _own_shape(section: Section, default: Shape) -> Shape:
    bandwidth = section.rate("bandwidth", default[0], minimum=LEAST_BANDWIDTH)
    return bandwidth, section.duration("delay", default[1], maximum=reading.LONGEST_DELAY)


def _generate(top: Section, draft: _Draft) -> list[str]:
    section = top.section("topology")
    kind = section.choice("kind", _OWN_KEYS)
    section.allow("kind", "clients", "access", *_OWN_KEYS[kind])
    fat = kind == "fat-tree"
    shape = _shape(top, "link", _FAT_TREE_CORE if fat else DEFAULT_LINK)
    if kind == "graph":
        draft.graph = reading.read_topology(section, shape, list(top.section("link")))
    elif kind == "sites":
        draft.graph = sites.read_sites(section, *shape)
    if graph := draft.graph:
        edges = list(graph.places)
        draft.nodes, draft.aliases = dict.fromkeys(edges), dict(graph.aliases)
        for link in graph.links:
            draft.join(link.source, link.target, (link.bandwidth, link.delay))
    elif kind == "clique":
        edges = _numbered("edge", section.integer("edges", minimum=1, maximum=MAX_CLIQUE))
        draft.nodes |= dict.fromkeys(edges)
        for one, other in itertools.combinations(edges, 2):
            draft.join(one, other, shape)
    else:
        edges = _tree(section, draft, _levels(section, kind, shape))
    clients = section.integer(
        "clients", 3 if fat else 1, minimum=0, maximum=MAX_NODES // len(edges)
    )
    access = _shape(section, "access", _FAT_TREE_ACCESS if fat else _ACCESS)
    for number, edge in enumerate(edges, start=1):
        for client in _numbered(f"client-{edge}-" if graph else f"client{number}-", clients):
            draft.join(edge, client, access)
    for alias, nodes in list(draft.aliases.items()):
        for number in range(1, clients + 1):
            draft.aliases[f"client-{alias}-{number}"] = [f"client-{n}-{number}" for n in nodes]
    return edges


def _levels(section: Section, kind: str, shape: Shape) -> list[tuple[str, int, Shape]]:
    """From the root down: the nodes' prefix, how many each parent has, and their uplinks."""
    if kind == "star":
        return [("edge", section.integer("edges", minimum=1), shape)]
    if kind == "fat-tree":
        return [
            ("pod", section.integer("pods", 3, minimum=1), shape),
            ("edge", section.integer("edges_per_pod", 3, minimum=1), (shape[0] / 2, shape[1])),
        ]
    depth = section.integer("depth", minimum=1, maximum=32)
    fanout = section.integer("fanout", minimum=1)
    prefixes = [*(f"switch{level}-" for level in range(1, depth)), "edge"]
    return [(prefix, fanout, shape) for prefix in prefixes]


def _tree(section: Section, draft: _Draft, levels: list[tuple[str, int, Shape]]) -> list[str]:
    parents = ["root"]
    for prefix, fanout, shape in levels:
        if len(parents) * fanout > MAX_NODES:
            raise section.error(f"that is more than the limit of {MAX_NODES} nodes")
        children = _numbered(prefix, len(parents) * fanout)
        for index, child in enumerate(children):
            draft.join(parents[index // fanout], child, shape)
        parents = children
    return parents


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]
