"""Draws a map of sites and clients' paths, and the delay around handovers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from edged.analysis.columns import Array
from edged.analysis.figures import (
    COLUMN,
    add_legend,
    curve_style,
    new_figure,
    plain_log_ticks,
    styled,
)
from edged.analysis.movement import Path, nearest
from edged.analysis.summary import Summary

_PIECES_ACROSS = 150  # A path is coloured in pieces, of which so many would cross the map.
_MOST_PIECES = 3_000  # More would hide one another.
_MOST_BINS_A_SIDE = 12
_CALLS_A_BIN = 40
_LONGEST_WINDOW = 10.0
# From light to dark, so that it also reads in grey.
_SHADES = LinearSegmentedColormap.from_list("delay", ["#f6d77a", "#e8833a", "#b02a5b", "#24104f"])


@styled
def movement_map(summary: Summary) -> Figure | None:
    """Each piece of a path takes the delay of that client's call that is nearest in time."""
    movement = summary.movement
    if movement is None or not movement.paths:
        return None
    everything = np.vstack([list(movement.sites.values()), *(p.points for p in movement.paths)])
    corner, (width, height) = everything.min(axis=0), np.ptp(everything, axis=0)
    span = max(width, height, 1.0)
    unit, metres = ("km", 1e3) if span > 5e3 else ("m", 1.0)
    drawn: list[tuple[Array, Array]] = []
    for path in movement.paths:
        if sum(len(delays) for _, delays in drawn) < _MOST_PIECES:
            drawn.append(_pieces(path, span / _PIECES_ACROSS))
    ends, delays = (np.concatenate(part) for part in zip(*drawn, strict=True))
    order = np.argsort(delays, kind="stable")  # The slowest on top.
    ends, delays = (ends[order] - corner) / metres, np.maximum(delays[order] * 1e3, 1e-3)
    ok, still = np.isfinite(delays), (ends[:, 0] == ends[:, 1]).all(axis=1)
    low, high = np.percentile(delays[ok], [1, 99.5]) if ok.any() else (1, 1)
    shade = ScalarMappable(
        (LogNorm if high > 6 * low else Normalize)(low, max(high, 1.2 * low)), _SHADES
    )

    figure, (panel,) = new_figure(height=1.05 + 0.85 * COLUMN * np.clip(height / span, 0.25, 1.1))
    _draw_network(panel, summary, {n: (p - corner) / metres for n, p in movement.sites.items()})
    colours, thickness = shade.to_rgba(np.where(ok, delays, low)), 1.8 if len(ends) < 1500 else 0.9
    lines = LineCollection(
        list(ends[ok & ~still]), colors=colours[ok & ~still], linewidths=thickness, capstyle="round"
    )
    panel.add_collection(lines).set(rasterized=True, zorder=2)
    x, y = ends[:, 0].T
    panel.scatter(x[ok & still], y[ok & still], 6, colours[ok & still], linewidths=0, zorder=2)
    if not ok.all():
        panel.scatter(
            x[~ok], y[~ok], 10, "black", marker="x", linewidths=0.7, label="failed", zorder=4
        )
    room = 0.04 * span
    for limit, length in (panel.set_xlim, width), (panel.set_ylim, height):
        spare = max(room, (0.25 * span - length) / 2)
        limit(-spare / metres, (length + spare) / metres)
    panel.set(aspect="equal", xlabel=f"east ({unit})", ylabel=f"north ({unit})")
    panel.grid(False)
    bar = figure.colorbar(shade, ax=panel, location="bottom", shrink=0.7, aspect=30, extend="max")
    bar.set_label(f"delay (ms) of {len(drawn):,} client{'s' * (len(drawn) > 1)}")
    if isinstance(shade.norm, LogNorm):
        plain_log_ticks(bar.ax.xaxis)
    add_legend(figure)
    return figure


def _pieces(path: Path, step: float) -> tuple[Array, Array]:
    """The two ends of each piece, and its delay. A client that stays put has its median."""
    gone = np.append(0, np.cumsum(np.hypot(*np.diff(path.points, axis=0).T)))
    first, last = np.interp(path.call_times[[0, -1]], path.times, gone)
    if first == last:
        point = [np.interp(path.call_times[0], path.times, axis) for axis in path.points.T]
        return np.array([[point, point]]), np.quantile(path.delays, [0.5], method="lower")
    marks = np.arange(first, min(last, first + step * _MOST_PIECES / 3), step)
    marks = np.append(marks, min(last, marks[-1] + step))
    points = np.array([np.interp(marks, gone, axis) for axis in path.points.T]).T
    times = np.interp((marks[1:] + marks[:-1]) / 2, gone, path.times)
    return np.stack([points[:-1], points[1:]], axis=1), path.delays[nearest(path.call_times, times)]


def _draw_network(panel: Axes, summary: Summary, sites: dict[str, Array]) -> None:
    links = [link for link in summary.links if link.source in sites and link.target in sites]
    ends = [(sites[link.source], sites[link.target]) for link in links]
    panel.add_collection(LineCollection(ends, linewidths=0.5, colors="#a9c3d9", zorder=1))
    x, y = np.array(list(sites.values())).T
    area = float(np.clip(1200 / len(sites), 3, 30))
    panel.scatter(
        x, y, area, "white", marker="^", edgecolors="black", linewidths=0.5, zorder=3, label="site"
    )
    panel.plot([], [], color="#a9c3d9", linewidth=0.8, label="link")


@styled
def delay_around_handovers(summary: Summary) -> Figure | None:
    movement = summary.movement
    if movement is None or not len(movement.offsets):
        return None
    window = float(np.clip(movement.stay / 2, 0.1, _LONGEST_WINDOW))
    near = np.abs(movement.offsets) <= window
    if not near.any():
        return None
    offsets, delays = movement.offsets[near], movement.delays[near] * 1e3
    # Narrowest at the handover, where an interruption of some milliseconds would otherwise be lost.
    count = int(np.clip(np.sqrt(len(offsets) / _CALLS_A_BIN / 2), 2, _MOST_BINS_A_SIDE))
    finest = min(
        window / 4, float(np.quantile(np.abs(offsets), min(0.5, _CALLS_A_BIN / len(offsets))))
    )
    finest = max(finest, window / 1000)
    side = np.append(0, np.geomspace(finest, window, count))
    edges = np.append(-side[:0:-1], side)
    bins = np.searchsorted(edges[1:-1], offsets, "right")
    figures = np.full((2 * count, 3), np.nan)
    for number in np.unique(bins):
        own = delays[bins == number]
        ok = own[np.isfinite(own)]
        figures[number, :2] = np.percentile(ok, [50, 90]) if len(ok) else np.nan
        figures[number, 2] = 1 - len(ok) / len(own)
    failures = bool(np.isinf(delays).any())
    figure, panels = new_figure(1 + failures, height=1.5 if failures else 2.2)
    for index, name in enumerate(("median", "p90")):
        style = {key: curve_style(index)[key] for key in ("color", "linestyle")}
        panels[0].stairs(figures[:, index], edges, baseline=None, label=name, **style)
    panels[0].set(ylabel="delay (ms)", ylim=(0, 1.1 * np.nanmax(figures[:, :2], initial=1e-3)))
    if failures:
        panels[0].get_gridspec().set_height_ratios([3, 1])  # type: ignore[union-attr]
        panels[1].stairs(figures[:, 2], edges, baseline=None, color="black")
        panels[1].set(ylabel="failed", ylim=(0, None))
        panels[1].yaxis.set_major_formatter(PercentFormatter(1))
    for panel in panels:
        panel.axvline(0, color="0.35", linewidth=0.6, linestyle=":")
        if window > 30 * finest:
            panel.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(finest)))
            panel.xaxis.set_major_formatter("{x:g}")
        panel.set_xlim(-window, window)
    panels[-1].set(xlabel="time from the nearest handover (s)")
    add_legend(figure, f"{len(offsets):,} calls")
    return figure
