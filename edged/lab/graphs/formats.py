"""Parses GraphML, GML, node-link JSON and CSV files into NetworkX graphs."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import networkx

from edged.errors import EdgedError
from edged.files.tabular import read_rows
from edged.files.text import read_text
from edged.lab.graphs.measures import measure_of

Graph: TypeAlias = "networkx.Graph[Any]"

_GML_STRING_OR_FLAG = re.compile(r'"[^"]*"|#[^\n]*|\b(?:(graph\s*\[)|(multigraph|key)\b)')


def suffix_of(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def read_graph(file: Path) -> Graph:
    """With every parallel link, and with the file's own identifiers as nodes."""
    parser = _PARSERS.get(suffix_of(file))
    graph = _parse(file, parser) if parser else _table(file)
    if not graph:
        raise EdgedError(f"{file}: the graph has no nodes")
    return graph


def _parse(file: Path, parser: Callable[[str], Graph]) -> Graph:
    text = read_text(file, "iso-8859-1" if parser is _gml else None)  # As GML's standard says.
    try:
        return parser(text)
    except Exception as error:  # NetworkX lets many kinds through, from KeyError to XML's own.
        raise EdgedError(f"{file}: not a graph that can be read: {error}") from None


def _gml(text: str) -> Graph:
    """Files with parallel links seldom declare them, and their keys may repeat."""

    def as_multigraph(match: re.Match[str]) -> str:
        if match[1]:
            return f"{match[1]} multigraph 1 "
        return f"its_{match[2]}" if match[2] else match[0]

    graph: Graph = networkx.parse_gml(_GML_STRING_OR_FLAG.sub(as_multigraph, text), label="id")
    return graph


def _graphml(text: str) -> Graph:
    # The text is already decoded, so the encoding that it declares no longer holds.
    text = re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL)
    # NetworkX takes links with equal ids or keys for one link.
    text = re.sub(r"""(<edge\b[^>]*?\s)id\s*=\s*("[^"]*"|'[^']*')""", r"\1", text)
    text = re.sub(r"""attr\.name\s*=\s*["']key["']""", 'attr.name="its_key"', text)
    graph: Graph = networkx.parse_graphml(text, force_multigraph=True)
    for _, _, attributes in graph.edges(data=True):
        for key, value in graph.graph.get("edge_default", {}).items():
            attributes.setdefault(key, value)
    return graph


def _node_link(text: str) -> Graph:
    data = json.loads(text)
    links = [{**link, "key": None} for link in data.get("edges", data.get("links"))]
    # NetworkX renamed the list of links.
    graph: Graph = networkx.node_link_graph(
        {**data, "links": links, "edges": links, "multigraph": True}
    )
    return graph


def _table(file: Path) -> Graph:
    """A link notes the end that was written first, since a table may list both directions."""
    graph: Graph = networkx.MultiGraph()
    columns: list[str] = []
    for row in read_rows(file):
        if {"source", "target"} <= {cell.lower() for cell in row.cells}:
            columns = [cell.lower() for cell in row.cells]
            continue
        if not columns:
            continue
        if len(row.cells) > len(columns):
            raise row.error("it has more cells than the header")
        cells: dict[str, Any] = {
            key: cell for key, cell in zip(columns, row.cells, strict=False) if cell
        }
        if "source" not in cells or "target" not in cells:
            raise row.error("a link needs a source and a target")
        for key in cells:
            if measure_of(key) and row.is_number(columns.index(key)):
                cells[key] = row.number(columns.index(key))
        graph.add_edges_from([(cells["source"], cells.pop("target"), cells)])
    if not columns:
        raise EdgedError(
            f"{file}: expected a table with the columns source, target, bandwidth, delay, or a file"
            f" named {', '.join('*' + suffix for suffix in _PARSERS)}"
        )
    return graph


_PARSERS = {".gml": _gml, ".graphml": _graphml, ".json": _node_link}
