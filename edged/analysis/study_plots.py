"""Plots a campaign: metrics against factors, paired ratios, and distributions of delay."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edged.analysis import study_tables
from edged.analysis.columns import Array
from edged.analysis.figures import (
    add_legend,
    add_title,
    label,
    line_style,
    new_figure,
    plain_log_ticks,
    styled,
)
from edged.analysis.plots import distributions
from edged.analysis.statistics import Interval, distribution
from edged.analysis.study import Levels, Study
from edged.analysis.study_tables import heading, named, shown_mean

_MOST_RATIOS = 40
_MOST_DISTRIBUTIONS = 12


@dataclass(frozen=True)
class Plot:
    name: str  # Of its files.
    caption: str
    figure: Figure


def study_plots(study: Study) -> dict[str, list[Plot]]:
    """By section of the page."""
    sections = {
        "Metrics against factors": list(_effects(study)),
        "Paired comparisons": list(_ratios(study)),
        "Distributions of delay": list(_distributions(study)),
    }
    return {title: plots for title, plots in sections.items() if plots}


def figures_of(sections: dict[str, list[Plot]]) -> dict[str, Figure]:
    """Under names that are safe for files, and all different."""
    figures: dict[str, Figure] = {}
    for plot in itertools.chain(*sections.values()):
        name = re.sub(r"[^A-Za-z0-9_-]+", "_", plot.name)[:100]
        figures[f"{name}-{len(figures)}" if name in figures else name] = plot.figure
    return figures


def _effects(study: Study) -> Iterator[Plot]:
    for factor, metric in itertools.product(study.factors, study.metrics):
        series = study.compare if factor != study.compare else None
        others = [name for name in study.factors if name not in (factor, series)]
        caption = f"{metric} against {factor}"
        caption += f", averaged over {' and '.join(others)}" if others else ""
        caption += ", with 95% intervals" if study.replications > 1 else ""
        figure = _against(study, metric, factor, series) if series else _each(study, metric, factor)
        yield Plot(f"{metric}-by-{factor}", caption, figure)


@styled
def _against(study: Study, metric: str, factor: str, series: str) -> Figure:
    """A line for each level of `series`."""
    levels, names = study.factors[factor], study.factors[series]
    numbers = _numbers(levels)
    places = np.arange(len(levels)) if numbers is None else np.array(numbers)
    order = np.argsort(places)
    gap = np.diff(places[order]).min() if len(levels) > 1 else 1.0
    figure, (panel,) = new_figure(height=2.1)
    every: list[Interval] = []
    for index, name in enumerate(names):
        means = [shown_mean(study, metric, {factor: levels[n], series: name}) for n in order]
        style = line_style(index) | ({"linestyle": ""} if numbers is None else {})
        # A little apart, so that no interval hides another.
        shift = gap * (0.6 if numbers is None else 0.07) * ((index + 0.5) / len(names) - 0.5)
        _draw_intervals(panel, places[order] + shift, means, style | {"label": label(name)})
        every += means
    _fit_scale(panel, "y", every)
    step = math.ceil(len(levels) / 12)
    ticks = [label(levels[n]) for n in order[::step]]
    slanted = {"rotation": 35, "ha": "right"} if len(ticks) * max(map(len, ticks)) > 44 else {}
    if numbers is None or gap > np.ptp(places) / 12:
        panel.set_xticks(places[order][::step], ticks, minor=False, **slanted)
    unit = levels[0].partition(" ")[2] if numbers and gap <= np.ptp(places) / 12 else ""
    panel.set(xlabel=label(f"{factor}, {unit}" if unit else factor), ylabel=label(heading(metric)))
    add_legend(figure)
    return figure


@styled
def _each(study: Study, metric: str, factor: str) -> Figure:
    levels = study.factors[factor]
    means = [shown_mean(study, metric, {factor: level}) for level in levels]
    figure, panel = _rows(levels, means)
    _fit_scale(panel, "x", means)
    panel.set(xlabel=label(heading(metric)))
    add_title(figure, label(factor))  # Beside a few rows there is no room for it.
    figure.set_figheight(figure.get_figheight() + 0.2)
    return figure


def _ratios(study: Study) -> Iterator[Plot]:
    pairs = list(study_tables.pairs(study))
    shown = pairs[:_MOST_RATIOS]
    for metric in study_tables.compared_metrics(study) if pairs else ():
        assert study.compare is not None
        baseline = study.factors[study.compare][0]
        ratios = [study_tables.comparison(study, metric, pair).ratio for pair in shown]
        caption = f"{metric} as a ratio to {baseline}'s, paired by seed"
        caption += f"; the first {len(shown)} of {len(pairs)}" if shown != pairs else ""
        figure = _ratio_figure([named(pair[0]) for pair in shown], ratios, metric, baseline)
        yield Plot(f"{metric}-ratios", caption, figure)


@styled
def _ratio_figure(names: list[str], ratios: list[Interval], metric: str, baseline: str) -> Figure:
    figure, panel = _rows(names, ratios)
    panel.axvline(1, color="0.3", linewidth=0.8)
    low, high = panel.get_xlim()
    if high > 4 * low and all(ratio.value != 0 for ratio in ratios):
        panel.set_xscale("log")
        plain_log_ticks(panel.xaxis)
    figure.supxlabel(f"{label(metric)}, ratio to {label(baseline)}", fontsize="medium")
    return figure


def _rows(names: Sequence[str], intervals: Sequence[Interval]) -> tuple[Figure, Axes]:
    figure, (panel,) = new_figure(height=0.65 + 0.17 * len(names))
    style = line_style(0) | {"linestyle": ""}
    _draw_intervals(panel, np.arange(len(names)), intervals, style, upright=False)
    panel.set_yticks(range(len(names)), [label(name) for name in names])
    panel.set_ylim(len(names) - 0.5, -0.5)
    return figure, panel


def _draw_intervals(
    panel: Axes,
    places: Array,
    intervals: Sequence[Interval],
    style: dict[str, Any],
    upright: bool = True,
) -> None:
    """An infinite one, which failed calls give, is marked at the edge."""
    values = np.array([each.value if math.isfinite(each.value) else np.nan for each in intervals])
    reach = np.array([(each.value - each.low, each.high - each.value) for each in intervals]).T
    data: dict[str, Any] = {"x": places, "y": values, "yerr": np.abs(reach)}
    if not upright:
        data = {"x": values, "y": places, "xerr": np.abs(reach)}
    panel.errorbar(**data, **style, capsize=1.5, elinewidth=0.7, capthick=0.7)
    for place, each in zip(places, intervals, strict=True):
        if math.isinf(each.value):
            at = (place, 0.97) if upright else (0.97, place)
            frame = panel.get_xaxis_transform() if upright else panel.get_yaxis_transform()
            panel.plot(*at, transform=frame, **{k: style[k] for k in style if k != "label"})
            offset = (0, 4) if upright else (4, -2)
            panel.annotate("\N{INFINITY}", at, offset, frame, "offset points", ha="center")


def _fit_scale(panel: Axes, axis: str, intervals: Sequence[Interval]) -> None:
    """From zero, unless the values lie so far apart that only a logarithmic scale shows them."""
    values = [each.value for each in intervals if math.isfinite(each.value)]
    if values and min(values) > 0 and max(values) > 20 * min(values):
        panel.set(**{f"{axis}scale": "log"})
        plain_log_ticks(panel.xaxis if axis == "x" else panel.yaxis)
    elif min(values, default=0) >= 0:
        highs = [each.high for each in intervals if math.isfinite(each.high)]
        top = max([*values, *highs], default=0) or 1
        panel.set(**{f"{axis}lim": (-0.03 * top, 1.1 * top)})


def _numbers(levels: Sequence[str]) -> list[float] | None:
    """The levels as numbers, if they are numbers with one unit or none."""
    parts = [level.partition(" ") for level in levels]
    try:
        numbers = [float(number) for number, _, _ in parts]
    except ValueError:
        return None
    sound = len({unit for *_, unit in parts}) == 1 and all(map(math.isfinite, numbers))
    return numbers if sound and len(set(numbers)) == len(numbers) else None


def _distributions(study: Study) -> Iterator[Plot]:
    conditions = list(study.combinations(without=study.compare))
    pooled = len(conditions) > _MOST_DISTRIBUTIONS
    of_jobs = all(run.quantiles or not run.metrics.get("calls") for run in study.runs)
    for condition in [{}] if pooled else conditions:
        figure = _distribution(study, condition, of_jobs)
        where = ", ".join(f"{name} = {level}" for name, level in condition.items())
        caption = "Delay of all replications' calls" if of_jobs else "Each client's p90 of delay"
        caption += ", over all other factors" if pooled else f", at {where}" if where else ""
        if figure:
            yield Plot("-".join(["delay", *itertools.chain(*condition.items())]), caption, figure)


@styled
def _distribution(study: Study, condition: Levels, of_jobs: bool) -> Figure | None:
    curves = {}
    for name in study.factors[study.compare] if study.compare else ["all"]:
        levels = {**condition, study.compare: name} if study.compare else condition
        runs = study.select(levels)
        if of_jobs:
            curves[name] = *study.distribution(levels), sum(run.jobs for run in runs)
        else:
            p90s, shares = distribution([p90 for run in runs for p90 in run.user_p90s])
            curves[name] = p90s[np.isfinite(p90s)], shares[np.isfinite(p90s)], len(p90s)
    figure = distributions(curves, "calls" if of_jobs else "clients' p90s")
    if figure and condition:
        add_title(figure, ", ".join(f"{label(k)} = {label(v)}" for k, v in condition.items()))
    return figure
