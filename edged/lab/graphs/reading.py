"""Turns a graph file into nodes and links, and lists what had to be assumed."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edged.errors import EdgedError
from edged.files.settings import Section, as_text
from edged.lab.graphs import geography
from edged.lab.graphs.formats import Graph, read_graph
from edged.lab.graphs.measures import LEAST_BANDWIDTH, Measures
from edged.lab.graphs.names import Aliases, labels_of, name_nodes
from edged.lab.topology import Link, Place

KEYS = ("file", "names", "units", "parallel", "ignore")
LONGEST_DELAY = 60

_Ends = tuple[Any, Any]


@dataclass(frozen=True, slots=True)
class GraphFile:
    file: Path
    places: dict[str, Place]  # Of every node, in order.
    links: list[Link]
    aliases: Aliases
    assumed: list[str]
    warnings: list[str]


def read_topology(
    section: Section, default: tuple[float, float], chosen: Collection[str]
) -> GraphFile:
    """`default` is the bandwidth and delay of a link; `chosen` those the scenario set."""
    file = section.file_path("file")
    graph = read_graph(file)
    names, aliases = name_nodes(file, graph, section.choice("names", ("id", "label"), None))
    ignored = section.array("ignore", _measure, [])
    summed = section.choice("parallel", ("sum", "max"), "sum") == "sum"
    measures = Measures(
        file, [data for *_, data in graph.edges(data=True)], section.section("units")
    )
    located = geography.coordinates(graph)
    points = located if "delay" in chosen else geography.amid_neighbours(graph, located)
    counts: Counter[str] = Counter()
    links = []
    for (one, other), directions in _bundles(graph, counts).items():
        place = f"link {names[one]} to {names[other]}"
        bandwidth = delay = None
        if "bandwidth" not in ignored:
            rates = [_known(measures, "bandwidth", bundle, place) for bundle in directions]
            bandwidth = max(map(sum if summed else max, filter(None, rates)), default=None)
            counts["speeds"] += bandwidth is not None
        if "delay" not in ignored:
            every = [data for bundle in directions for data in bundle]
            delay = min(_known(measures, "delay", every, place), default=None)
            counts["latencies"] += delay is not None
            if delay is None and (lengths := _known(measures, "length", every, place)):
                counts["lengths"] += 1
                delay = min(lengths) / geography.FIBRE_SPEED
            elif delay is None and one in points and other in points:
                counts["coordinates"] += 1
                delay = geography.kilometres(points[one], points[other]) / geography.FIBRE_SPEED
        counts.update(bandwidth=bandwidth is None, delay=delay is None)
        bandwidth = default[0] if bandwidth is None else bandwidth
        link = Link(names[one], names[other], bandwidth, default[1] if delay is None else delay)
        links.append(_checked(link, f"{file}: {place}"))
    counts["placed"] = len(points) - len(located) if counts["coordinates"] else 0
    labels = labels_of(graph)
    places = {names[n]: Place(labels.get(n), *located.get(n, (None, None))) for n in graph}
    assumed = _account(counts, default, summed)
    warnings = list(measures.warnings.values())
    if counts["lengths"] and not located and any("pos" in graph.nodes[n] for n in graph):
        warnings.append(
            f"{file.name}: its nodes' pos are not on the globe, so its distances may be a"
            ' drawing\'s; to use link.delay instead, set topology.ignore = ["delay"]'
        )
    warnings += [
        f"{file.name}: link.{key} applies to none of its links, since the file tells each one's;"
        f' to use it instead, set topology.ignore = ["{key}"]'
        for key in chosen
        if links and not counts[key]
    ]
    return GraphFile(file, places, links, aliases, assumed, warnings)


def _measure(value: object) -> str:
    if as_text(value) not in ("bandwidth", "delay"):
        raise EdgedError(f'expected "bandwidth" or "delay", not {value!r}')
    return as_text(value)


def _bundles(graph: Graph, counts: Counter[str]) -> dict[_Ends, list[list[dict[str, Any]]]]:
    """The links between each two nodes, by direction if the file tells directions apart."""
    bundles: dict[_Ends, dict[object, list[dict[str, Any]]]] = {}
    for one, other, data in graph.edges(data=True):
        if one == other:
            counts["loops"] += 1
            continue
        directions = bundles.setdefault(
            (other, one) if (other, one) in bundles else (one, other), {}
        )
        origin = one if graph.is_directed() else str(data.get("source"))
        if directions:
            counts["parallel" if origin in directions else "reverse"] += 1
        directions.setdefault(origin, []).append(data)
    return {ends: list(directions.values()) for ends, directions in bundles.items()}


def _known(measures: Measures, what: str, links: list[dict[str, Any]], place: str) -> list[float]:
    values = (measures.read(what, data, place) for data in links)
    return [value for value in values if value is not None]


def _checked(link: Link, place: str) -> Link:
    if link.bandwidth < LEAST_BANDWIDTH:
        fault = f"a bandwidth of {link.bandwidth:g} b/s is below {LEAST_BANDWIDTH}"
        hint = 'bandwidth = "Mb/s"'
    elif link.delay > LONGEST_DELAY:
        fault, hint = f"a delay of {link.delay:g} s is above {LONGEST_DELAY}", 'delay = "ms"'
    else:
        return link
    raise EdgedError(f"{place}: {fault}; if its unit is another, set topology.units = {{ {hint} }}")


def _account(counts: Counter[str], default: tuple[float, float], summed: bool) -> list[str]:
    how = "adding their bandwidths" if summed else "keeping the fastest"
    phrases = {
        "parallel": f"merged {{}} parallel link(s), {how} (topology.parallel)",
        "reverse": "merged {} link(s) with the opposite direction",
        "loops": "dropped {} link(s) from a node to itself",
        "speeds": "read {} bandwidth(s)",
        "latencies": "read {} delay(s)",
        "lengths": "derived {} delay(s) from distances, at 200 km a millisecond",
        "coordinates": "derived {} delay(s) from coordinates, at 200 km a millisecond",
        "placed": "placed {} node(s) with no coordinates amid their neighbours",
        "bandwidth": f"defaulted {{}} bandwidth(s) to {default[0] / 1e6:g} Mb/s (link.bandwidth)",
        "delay": f"defaulted {{}} delay(s) to {default[1] * 1e3:g} ms (link.delay)",
    }
    return [
        phrase.format(counts[key]).replace("(s)", "" if counts[key] == 1 else "s")
        for key, phrase in phrases.items()
        if counts[key]
    ]
