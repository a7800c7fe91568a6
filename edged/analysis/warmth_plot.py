"""Plots which lambdas were warm on each computer over time."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from edged.analysis.columns import Array
from edged.analysis.figures import add_legend, label, new_figure, styled
from edged.analysis.summary import Summary
from edged.analysis.warmth import WarmPeriod

_BINS = 600
_MOST_COMPUTERS = 8
_MOST_LAMBDAS = 120
_MOST_LABELS = 24
_WARM = "#8cc8ec"
_UNITS = (("h", 3600), ("min", 60), ("s", 1))


@styled
def warm_over_time(summary: Summary) -> Figure | None:
    """A panel for each computer, with a row for each lambda, and below them the memory held."""
    warmth = summary.warmth
    if warmth is None or not warmth.stays:
        return None
    by_name, by_computer = _warmest(warmth.stays, "name"), _warmest(warmth.stays, "computer")
    rows = {name: row for row, name in enumerate(by_name[:_MOST_LAMBDAS])}
    computers = sorted(by_computer[:_MOST_COMPUTERS])
    edges = np.linspace(warmth.span[0], warmth.span[1], _BINS + 1)
    unit, seconds = next(each for each in _UNITS if edges[-1] >= 5 * each[1] or each[1] == 1)
    height = 0.4 + min(0.085 * len(rows), 2.0 if len(rows) <= _MOST_LABELS else 1.1)
    figure, (*panels, memory) = new_figure(len(computers) + 1, height=height)
    memory.get_gridspec().set_height_ratios([height] * len(panels) + [0.7])  # type: ignore[union-attr]
    figure.set_figheight(height * len(panels) + 1.0)
    shares = {computer: np.zeros((len(rows), _BINS)) for computer in computers}
    held = np.zeros(_BINS)
    for stay in warmth.stays:
        first, covered = _coverage(stay, edges)
        held[first : first + len(covered)] += covered * stay.memory / 1e6
        if stay.computer in shares and stay.name in rows:
            shares[stay.computer][rows[stay.name], first : first + len(covered)] += covered
    for panel, computer in zip(panels, computers, strict=True):
        cold = [(t / seconds, rows[n]) for t, at, n in warmth.cold if at == computer and n in rows]
        _draw(panel, shares[computer], edges / seconds, cold, list(rows))
        panel.set_title(label(computer), loc="left", fontsize=7, pad=2)
    memory.stairs(held, edges / seconds, color="black", linewidth=0.7, baseline=None)
    memory.set(xlabel=f"time ({unit})", ylabel="MB held", xlim=panels[0].get_xlim())
    memory.set_ylim(0, 1.1 * held.max())
    parts = (len(computers), len(by_computer), "computers"), (len(rows), len(by_name), "lambdas")
    cut = [f"{shown} of {count:,} {what}" for shown, count, what in parts if shown < count]
    add_legend(figure, f"warmest {' and '.join(cut)}" if cut else None)
    return figure


def _warmest(stays: list[WarmPeriod], key: str) -> list[str]:
    times = defaultdict[str, float](float)
    for stay in stays:
        times[getattr(stay, key)] += stay.end - stay.begin
    return sorted(times, key=lambda each: (-times[each], each))


def _coverage(stay: WarmPeriod, edges: Array) -> tuple[int, Array]:
    """The first bin that a stay touches, and its share of that one and of each that follows."""
    first = max(0, int(np.searchsorted(edges, stay.begin, "right")) - 1)
    touched = edges[first : int(np.searchsorted(edges, stay.end)) + 1]
    return first, np.diff(np.clip(touched, stay.begin, stay.end)) / (edges[1] - edges[0])


def _draw(
    panel: Axes, shares: Array, edges: Array, cold: list[tuple[float, int]], names: list[str]
) -> None:
    colours = LinearSegmentedColormap.from_list("warm", ["white", _WARM])
    extent = (edges[0], edges[-1], len(names) - 0.5, -0.5)
    panel.imshow(
        shares, colours, aspect="auto", interpolation="none", vmin=0, vmax=1, extent=extent
    )
    panel.fill_between([], [], color=_WARM, label="warm")
    few = len(cold) < 200
    panel.scatter(
        [time for time, _ in cold],
        [row for _, row in cold],
        s=12 if few else 1.2,
        marker="|" if few else ".",
        color="black",
        linewidths=0.8 if few else 0,
        rasterized=not few,
        label="a call waited for a start",
    )
    panel.grid(False)
    panel.set(xlim=extent[:2], ylim=extent[2:])
    panel.tick_params(labelbottom=False)
    if len(names) <= _MOST_LABELS:
        panel.set_yticks(range(len(names)), [label(name) for name in names], fontsize=5.5)
        panel.hlines(np.arange(0.5, len(names)), *extent[:2], color="white", linewidth=1)
        panel.tick_params(axis="y", length=0)
    else:
        panel.set(yticks=[], ylabel=f"{len(names)} lambdas")
