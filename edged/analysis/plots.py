"""Plots a summary. Each function returns None if the records hold nothing for it."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from edged.analysis.columns import Array
from edged.analysis.delays import Delays
from edged.analysis.figures import (
    add_legend,
    bar_style,
    curve_style,
    label,
    new_figure,
    plain_log_ticks,
    save_all,
    styled,
)
from edged.analysis.movement_plots import delay_around_handovers, movement_map
from edged.analysis.report import NO_NAME
from edged.analysis.summary import Summary
from edged.analysis.topology import topology
from edged.analysis.warmth_plot import warm_over_time
from edged.files.text import StrPath

_MOST_LINES = 10
_MOST_BARS = 24
_MOST_EVENTS = 40


def all_plots(summary: Summary) -> dict[str, Figure]:
    figures = {name: kind.draw(summary) for name, kind in PLOTS.items()}
    return {name: figure for name, figure in figures.items() if figure}


def save_plots(summary: Summary, folder: StrPath, formats: Sequence[str] = ("png",)) -> list[Path]:
    return save_all(all_plots(summary), folder, formats)


def delay_cdf(summary: Summary) -> Figure | None:
    curves = {name or NO_NAME: group.calls for name, group in summary.groups.items()}
    return compare_delays(curves or {"all": summary.total.calls})


def compare_delays(curves: Mapping[str, Delays]) -> Figure | None:
    return distributions({name: (*each.curve, each.count) for name, each in curves.items()})


@styled
def distributions(
    curves: Mapping[str, tuple[Array, Array, int]], of: str = "calls"
) -> Figure | None:
    """CDFs and their tails, each from its delays, their shares and its count.

    Failed calls are never answered, so they keep a curve below 100%.
    """
    answered = [name for name in curves if len(curves[name][0])]
    if not answered:
        return None
    shown = sorted(answered, key=lambda name: -curves[name][2])[:_MOST_LINES]
    figure, (body, tail) = new_figure(2, height=1.7)
    # One that failed wholly stays, or the others would take its style from one figure to the next.
    listed = curves if len(curves) <= _MOST_LINES else sorted(shown, key=answered.index)
    for index, name in enumerate(listed):
        if name not in answered:
            body.plot([], [], label=f"{label(name)} (none OK)", **curve_style(index))
            continue
        delays, shares, count = curves[name]
        milliseconds, style = np.maximum(delays, 1e-6) * 1e3, curve_style(index)
        from_zero = np.append(milliseconds[0], milliseconds), np.append(0, shares)
        steps = count < 100  # More steps than that only break up the dashes.
        body.plot(*from_zero, drawstyle="steps-post" if steps else None, label=label(name), **style)
        tail.plot(
            milliseconds, 1 - shares + 1 / count, drawstyle="steps" if steps else None, **style
        )
    body.set(ylabel=f"{of} within it", ylim=(0, 1.02))
    body.yaxis.set_major_formatter(PercentFormatter(1))
    tail.set(ylabel="as slow, or failed", xlabel="delay (ms)", yscale="log")
    plain_log_ticks(tail.yaxis)
    tail.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    for panel in (body, tail):
        panel.set(xscale="log")
        plain_log_ticks(panel.xaxis)
    some = len(shown) < len(answered)
    add_legend(figure, f"busiest {len(shown)} of {len(answered):,}" if some else None)
    return figure


@styled
def delay_over_time(summary: Summary) -> Figure | None:
    timeline = summary.timeline
    if not summary.total.calls.count:
        return None
    failures = bool(summary.total.calls.failed)
    figure, panels = new_figure(1 + failures, height=1.5 if failures else 2.2)
    for index, (name, delays) in enumerate({"median": timeline.p50, "p99": timeline.p99}.items()):
        style = curve_style(index)
        style.update(markevery=1, markersize=1.6)
        panels[0].plot(timeline.times, delays * 1e3, label=name, **style)
    panels[0].set(ylabel="delay (ms)")
    if (total := summary.total.calls).p50 > 0 and np.nanmax(timeline.p99) > 10 * total.p50:
        panels[0].set_yscale("log")
        plain_log_ticks(panels[0].yaxis)
    else:
        panels[0].set_ylim(bottom=0)
    if failures:
        panels[0].get_gridspec().set_height_ratios([3, 1])  # type: ignore[union-attr]
        panels[1].sharex(panels[0])
        panels[1].plot(timeline.times, timeline.failed, color="black", drawstyle="steps-mid")
        panels[1].set(ylabel="failed", ylim=(0, None))
        panels[1].yaxis.set_major_formatter(PercentFormatter(1))
    panels[-1].set(xlabel="time (s)")
    _mark_events(figure, panels, timeline.events)
    add_legend(figure)
    return figure


def _mark_events(figure: Figure, panels: list[Axes], events: list[tuple[float, str]]) -> None:
    """Those that are too near each other to be labelled apart share a label."""
    groups: list[list[tuple[float, str]]] = []
    near = np.ptp(panels[0].get_xlim()) / 24
    for event in events:
        if not groups or event[0] - groups[-1][0][0] > near:
            groups.append([])
        groups[-1].append(event)
    for time, _ in events if len(events) <= _MOST_EVENTS else [group[0] for group in groups]:
        for panel in panels:
            panel.axvline(time, color="0.35", linewidth=0.6, linestyle=":")
    if groups:
        names = [label(first[1]) + (f" +{len(more)}" if more else "") for first, *more in groups]
        top = panels[0].secondary_xaxis("top")
        top.set_xticks([group[0][0] for group in groups], names, rotation=90, fontsize=6.5)
        top.spines["top"].set_visible(False)
        figure.set_figheight(figure.get_figheight() + 0.05 * max(map(len, names)))


@styled
def load_over_time(summary: Summary) -> Figure | None:
    loads = summary.loads | {
        f"{name} (dispatcher)": load for name, load in summary.dispatcher_loads.items()
    }
    if not loads:
        return None
    shown = sorted(sorted(loads, key=lambda name: -loads[name].mean)[:_MOST_LINES])
    # A strip for each node, since such jagged lines hide one another.
    figure, panels = new_figure(len(shown), height=0.55 + 0.6 / len(shown))
    for panel, name in zip(panels, shown, strict=True):
        times, values = loads[name].curve
        panel.fill_between(times, values, color="#b5def5", linewidth=0)
        panel.plot(times, values, "k.-" if len(times) < 40 else "k", linewidth=0.5, markersize=2)
        panel.set_title(label(name), loc="left", fontsize=7, pad=2)
        panel.set(ylim=(0, 1.04), yticks=[0, 1])
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.sharex(panels[0])
        panel.tick_params(labelbottom=panel is panels[-1])
    panels[-1].set(xlabel="time (s)")
    busiest = f", busiest {len(shown)} of {len(loads):,}" if len(shown) < len(loads) else ""
    figure.supylabel(f"load{busiest}", fontsize="medium")
    return figure


@styled
def computer_shares(summary: Summary) -> Figure | None:
    if not summary.total.calls.ok:
        return None
    ranked = sorted(summary.shares.items(), key=lambda item: -item[1])
    bars = [(label(name or NO_NAME), share) for name, share in ranked[:_MOST_BARS]]
    if rest := ranked[_MOST_BARS:]:
        bars.append((f"{len(rest):,} others", math.fsum(share for _, share in rest)))
    names, shares = zip(*bars, strict=True)
    figure, (panel,) = new_figure(height=0.6 + 0.17 * len(bars))
    drawn = panel.barh(range(len(bars)), shares, tick_label=names, **bar_style(0))
    panel.bar_label(drawn, [f"{share:.1%}" for share in shares], padding=3, fontsize=7)
    panel.set(xlabel="share of the OK calls", xlim=(0, 1.25 * max(shares)))
    panel.locator_params(axis="x", nbins=4)
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.set_ylim(len(bars) - 0.4, -0.6)
    panel.yaxis.grid(False)
    return figure


@styled
def estimate_against_measurement(summary: Summary) -> Figure | None:
    samples = {name: pair for name, pair in summary.estimates.items() if len(pair[0])}
    if not samples:
        return None
    figure, panels = new_figure(len(samples), height=2.4)
    for panel, (name, pair) in zip(panels, samples.items(), strict=True):
        points = np.array(pair) * 1e3
        positive = points[points > 0]
        low, high = np.percentile(positive, [0.5, 100]) if len(positive) else (1, 1)
        low, high = low / 1.5, high * 1.5
        # A forgotten computer's estimate is zero, which has no place on a logarithmic axis.
        outside = (points < low).any(axis=0)
        opacity = float(np.clip(300 / points.shape[1], 0.15, 0.8))
        x, y = np.maximum(points, low)
        panel.scatter(x[~outside], y[~outside], s=4, alpha=opacity, linewidths=0, rasterized=True)
        if outside.any():
            note = f"below {low:.2g} ms"
            panel.scatter(
                x[outside], y[outside], s=8, marker="x", linewidths=0.6, clip_on=False, label=note
            )
        panel.plot([low, high], [low, high], color="0.3", linewidth=0.8, label="exact")
        title = f"{name.replace('_', ' ').capitalize()}, {points.shape[1]:,} attempts"
        panel.set(title=title, xlabel="measured (ms)", ylabel="estimated (ms)")
        panel.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high))
        plain_log_ticks(panel.xaxis)
        plain_log_ticks(panel.yaxis)
        panel.legend(loc="upper left")
    return figure


class Kind(NamedTuple):
    draw: Callable[[Summary], Figure | None]
    caption: str


PLOTS = {
    "delay": Kind(delay_cdf, "The distribution of delay, and its tail"),
    "timeline": Kind(delay_over_time, "The delay of OK calls over time, with the events"),
    "load": Kind(load_over_time, "The load of each node over time"),
    "share": Kind(computer_shares, "Each computer's share of the calls"),
    "warm": Kind(warm_over_time, "What was warm where over time, and the memory held"),
    "estimates": Kind(estimate_against_measurement, "Estimated against measured times"),
    "topology": Kind(topology, "The network, with the load of its computers and links"),
    "map": Kind(movement_map, "The sites, and the clients' paths coloured by delay"),
    "handovers": Kind(delay_around_handovers, "The delay of OK calls around handovers"),
}
