"""Builds the tables and bar charts that the paper's experiments share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edged.analysis.figures import add_legend, add_title, bar_style, new_figure, styled
from edged.analysis.statistics import Interval, compare, mean_interval
from edged.files.output import Table
from edged.lab.campaign import CampaignResults
from edged.lab.campaign.design import Level

# A failed call counts as infinitely late, so that refusing calls never improves a policy's figure.
DELAY = "p90_all"
OURS = "queue-aware"
Levels = Mapping[str, Level]
_COLUMNS = {
    "p50_all": ("p50, ms", 1e3),
    DELAY: ("p90, ms", 1e3),
    "load": ("load, %", 100),
    "network_throughput": ("Mb/s", 1e-6),
}


@dataclass
class Findings:
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def schemes(results: CampaignResults) -> list[str]:
    """The first is the paper's own proposal."""
    return [str(level) for level in results.campaign.factors["scheme"]]


def mean(results: CampaignResults, metric: str, levels: Levels, scale: float = 1.0) -> Interval:
    return mean_interval([scale * value for value in results.values(metric, levels)])


def plus_minus(interval: Interval, digits: int = 0) -> str:
    spread = "" if math.isnan(interval.low) else f" +- {interval.half_width:.{digits}f}"
    return f"{interval.value:.{digits}f}{spread}"


def delay_tables(results: CampaignResults, factor: str) -> list[Table]:
    """The tagged clients' p90 for each level of `factor` and each scheme, and its ratios."""
    proposal, *rivals = names = schemes(results)
    delays, ratios = [], []
    for level in results.campaign.factors[factor]:
        at = {name: {factor: level, "scheme": name} for name in names}
        delays.append([str(level), *(plus_minus(mean(results, DELAY, at[n], 1e3), 1) for n in at)])
        base = results.values(DELAY, at[proposal])
        paired = (compare(results.values(DELAY, at[name]), base).ratio for name in rivals)
        ratios.append([str(level), *(f"{ratio:.2f}" for ratio in paired)])
    failed = [f"{sum(results.values('failed', {'scheme': name})):.0f}" for name in names]
    runs = results.campaign.replications
    over = f"means of {runs} runs, with 95% intervals" if runs > 1 else "one run each"
    return [
        Table(f"p90 of delay, ms; {over}", [factor, *names], [*delays, ["failed calls", *failed]]),
        Table(f"Ratio to {proposal}'s p90, paired by seed", [factor, *rivals], ratios),
    ]


def draw_bars(
    panel: Axes,
    results: CampaignResults,
    groups: Sequence[str],
    heights: Mapping[str, Sequence[Interval]],
) -> None:
    """In each group, a bar for each scheme. An infinite one is marked, since it cannot be drawn."""
    width = 0.8 / len(heights)
    for index, (scheme, intervals) in enumerate(heights.items()):
        places = np.arange(len(groups)) - 0.4 + (index + 0.5) * width
        panel.bar(
            places,
            [each.value if math.isfinite(each.value) else 0 for each in intervals],
            width,
            yerr=[each.half_width for each in intervals],
            label=scheme,
            error_kw={"linewidth": 0.7},
            **bar_style(schemes(results).index(scheme)),
        )
        for place, each in zip(places, intervals, strict=True):
            if math.isinf(each.value):
                panel.text(
                    place, 0, " calls failed", rotation=90, ha="center", va="bottom", size=6.5
                )
    panel.set_xticks(range(len(groups)), groups)
    panel.set_ylim(bottom=0)
    panel.grid(axis="x", visible=False)


@styled
def delay_figure(results: CampaignResults, factor: str, title: str, across: str = "") -> Figure:
    levels = results.campaign.factors[factor]
    figure, (panel,) = new_figure()
    heights = {
        scheme: [mean(results, DELAY, {factor: level, "scheme": scheme}, 1e3) for level in levels]
        for scheme in schemes(results)
    }
    draw_bars(panel, results, [str(level) for level in levels], heights)
    panel.set(xlabel=across, ylabel="p90 of the tagged calls' delay, ms")
    add_title(figure, title)
    add_legend(figure)
    return figure


def side_by_side(virtual: CampaignResults, real: CampaignResults) -> Table:
    """Compares runs on Mininet with the same calls in virtual time."""
    rows = []
    for pair in zip(virtual.outcomes, real.outcomes, strict=True):
        drop = [f"drop {pair[0].replication}"] if real.campaign.drop else []
        row = [", ".join([*drop, *map(str, pair[0].levels.values())])]
        for metric, (_, scale) in _COLUMNS.items():
            row.append(" / ".join(f"{scale * each.metrics[metric]:.1f}" for each in pair))
        rows.append([*row, " / ".join(f"{each.metrics['failed']:.0f}" for each in pair)])
    header = ["", *(heading for heading, _ in _COLUMNS.values()), "failed"]
    return Table(f"The same calls on sim / on {real.campaign.backend}", header, rows)
