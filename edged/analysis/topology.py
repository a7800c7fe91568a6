"""Draws a run's network, with the load of its computers and links."""

import math
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import Bbox

from edged.analysis.columns import Array
from edged.analysis.figures import COLUMN, add_legend, label, new_figure, styled
from edged.analysis.summary import Link, Summary

_Graph: TypeAlias = "nx.Graph[str]"

_MOST_LAID_OUT = 500  # Nodes without coordinates.
_FEW = 24  # Nodes. Beyond it clients' own nodes are left out, and only computers are named.
_MOST_NAMES = 24
_THINNEST, _THICKEST = 0.4, 3.2
# A node is drawn as the first of these that it is.
_MARKERS = {"computer": "s", "dispatcher": "D", "controller": "^", "client": "o"}


@styled
def topology(summary: Summary) -> Figure | None:
    """None if there are no links, or too many nodes to lay out."""
    graph = _graph(summary)
    points = _points(graph, summary) if summary.links else None
    if points is None:
        return None
    width, height = np.ptp(list(points.values()), axis=0)
    left, bottom = np.min(list(points.values()), axis=0)
    shape = float(np.clip(height / (width or 1e-9), 0.35, 1.1))
    figure, (panel,) = new_figure(height=0.55 + COLUMN * shape)
    busiest = max((load.mean for load in summary.loads.values()), default=1.0)
    top = next((top for top in (0.05, 0.1, 0.25, 0.5) if busiest <= top), 1.0)
    shade = ScalarMappable(Normalize(0, top), "Greys")
    size = float(np.clip(1200 / len(graph), 6, 50))
    _draw_nodes(panel, summary, points, shade, size)
    _draw_links(panel, summary, points)
    room = (0.11 if len(graph) <= _FEW else 0.05) * max(width, height, 1e-9)  # For the names.
    panel.set(aspect="equal", xlim=(left - room, left + width + room))
    panel.set(ylim=(bottom - room, bottom + height + room))
    panel.set_axis_off()
    if summary.loads:
        bar = figure.colorbar(shade, ax=panel, location="bottom", shrink=0.6, aspect=30, pad=0.01)
        bar.set_label("a computer's mean load")
        bar.ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    add_legend(figure)
    _name_nodes(figure, panel, summary, points, size)
    return figure


def _graph(summary: Summary) -> _Graph:
    graph: _Graph = nx.Graph()
    graph.add_nodes_from(summary.nodes)
    graph.add_edges_from((link.source, link.target) for link in summary.links)
    if len(graph) > _FEW or summary.places:
        leaves = [node for node in graph if len(graph[node]) == 1 and node not in summary.places]
        graph.remove_nodes_from([n for n in leaves if summary.nodes.get(n) in ([], ["client"])])
    return graph


def _points(graph: _Graph, summary: Summary) -> dict[str, Array] | None:
    """On a map if the nodes have coordinates."""
    known = {node: place.point for node, place in summary.places.items() if place.point}
    if len(set(known.values())) < 3:
        return dict(nx.kamada_kawai_layout(graph)) if 0 < len(graph) <= _MOST_LAID_OUT else None
    squeeze = math.cos(math.radians(np.mean([latitude for _, latitude in known.values()])))
    points = {node: np.array([x * squeeze, y]) for node, (x, y) in known.items()}
    step = 0.04 * np.ptp(list(points.values()), axis=0).max()
    # The others go beside their neighbours, each in another direction.
    for ring in list(nx.bfs_layers(graph, list(known)))[1:]:
        for turn, node in enumerate(sorted(ring)):  # NetworkX's order varies between processes.
            middle = np.mean([points[other] for other in graph[node] if other in points], axis=0)
            points[node] = middle + step * np.array([math.cos(2.4 * turn), math.sin(2.4 * turn)])
    return points


def _draw_nodes(
    panel: Axes, summary: Summary, points: dict[str, Array], shade: ScalarMappable, size: float
) -> None:
    kinds: dict[str, list[str]] = {}
    for node in points:
        roles = [role for role in _MARKERS if role in summary.nodes.get(node, [])]
        kinds.setdefault(roles[0] if roles else "switch", []).append(node)
    for kind, nodes in kinds.items():
        loads = [summary.loads[node].mean if node in summary.loads else 0.0 for node in nodes]
        order = np.argsort(loads)  # The busiest on top.
        x, y = np.array([points[node] for node in nodes])[order].T
        style: dict[str, Any] = {"marker": _MARKERS.get(kind, "."), "edgecolors": "black"}
        area = size * (1 if kind == "computer" else 0.5)
        colours = shade.to_rgba(np.array(loads)[order])
        rim = min(0.5, size / 40)  # Or it would hide a small node's shade.
        panel.scatter(x, y, area, colours, linewidths=rim, zorder=3 + (kind == "computer"), **style)
        panel.scatter([], [], 20, "white", linewidths=0.5, label=kind, **style)


def _draw_links(panel: Axes, summary: Summary, points: dict[str, Array]) -> None:
    links = [link for link in summary.links if link.source in points and link.target in points]
    uses = np.array([_use(summary, link) for link in links])
    most = uses.max(initial=0.0)
    widths = _THINNEST + (_THICKEST - _THINNEST) * uses / (most or 1)
    ends = [(points[link.source], points[link.target]) for link in links]
    panel.add_collection(LineCollection(ends, linewidths=widths, colors="#5b87ad", zorder=1))
    if most:
        for width, text in (_THINNEST, "idle link"), (_THICKEST, f"{100 * most:.3g}% used"):
            panel.plot([], [], color="#5b87ad", linewidth=width, label=text)


def _use(summary: Summary, link: Link) -> float:
    """The share of its bandwidth that the busier direction carried."""
    ends = link.source, link.target
    rate = max(summary.traffic.get(ends, 0.0), summary.traffic.get((ends[1], ends[0]), 0.0))
    return rate / link.bandwidth if link.bandwidth else 0.0


def _name_nodes(
    figure: Figure, panel: Axes, summary: Summary, points: dict[str, Array], size: float
) -> None:
    """The busiest first, above or below the node, and none that would cover another."""
    named = [node for node in points if len(points) <= _FEW or node in summary.loads]
    named.sort(key=lambda node: -summary.loads[node].mean if node in summary.loads else 1)
    figure.draw_without_rendering()
    taken: list[Bbox] = []
    box = {"facecolor": "white", "linewidth": 0, "pad": 0.4, "alpha": 0.75}
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 6.5, "bbox": box}
    style |= {"textcoords": "offset points", "zorder": 5, "in_layout": False}
    for node in named[: _MOST_NAMES if len(points) < 200 else 6]:
        name = label(summary.places[node].label or node if node in summary.places else node)
        for side in (1, -1):
            rise = side * (size**0.5 / 2 + 5)
            text = panel.annotate(name, tuple(points[node]), (0, rise), **style)
            edges = text.get_window_extent().padded(2)
            inwards = max(-edges.x0, 0) - max(edges.x1 - figure.bbox.x1, 0)
            text.set_position((inwards * 72 / figure.dpi, rise))
            if not any(map((extent := text.get_window_extent()).overlaps, taken)):
                taken.append(extent)
                break
            text.remove()
