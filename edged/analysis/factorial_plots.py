"""Plots the effects and residuals of a 2^k r analysis."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from edged.analysis.factorial import Analysis
from edged.analysis.figures import label, new_figure, styled
from edged.analysis.statistics import Floats

_MOST_EFFECTS = 15


@styled
def factorial_plots(analysis: Analysis) -> dict[str, Figure]:
    """With one replication there are no residuals, and the Q-Q plot is of the effects."""
    figures = {"effects": _effects(analysis)}
    if analysis.replications == 1:
        effects = [each.effect for name, each in analysis.effects.items() if name != "mean"]
        return figures | {"qq": _quantiles(np.array(effects), "effect")}
    figures["residuals"] = _residuals(analysis)
    return figures | {"qq": _quantiles(analysis.residuals, "residual")}


def _effects(analysis: Analysis) -> Figure:
    ranked = sorted(list(analysis.effects.items())[1:], key=lambda item: -abs(item[1].effect))
    names, effects = zip(*ranked[:_MOST_EFFECTS], strict=True)
    replicated = analysis.replications > 1
    figure, (panel,) = new_figure(height=0.8 + 0.17 * len(names))
    panel.barh(
        range(len(names)),
        [each.effect for each in effects],
        xerr=[each.high - each.effect for each in effects] if replicated else None,
        error_kw={"linewidth": 0.8, "capsize": 1.5},
        color=["#56b4e9" if each.significant or not replicated else "white" for each in effects],
        edgecolor="black",
        linewidth=0.5,
        tick_label=["*".join(map(label, name.split("*"))) for name in names],
    )
    panel.axvline(0, color="0.3", linewidth=1)
    panel.invert_yaxis()
    intervals = f", with {100 * analysis.confidence:g}% intervals" if replicated else ""
    panel.set(xlabel=label(analysis.design.metric))
    figure.suptitle(f"Largest effects{intervals}")
    return figure


def _residuals(analysis: Analysis) -> Figure:
    figure, (panel,) = new_figure()
    panel.scatter(analysis.predictions, analysis.residuals, s=8, alpha=0.7, linewidths=0)
    panel.axhline(0, color="0.3", linewidth=1)
    metric = label(analysis.design.metric)
    panel.set(title="Residuals", xlabel=f"predicted {metric}", ylabel="residual")
    return figure


def _quantiles(values: Floats, kind: str) -> Figure:
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    figure, (panel,) = new_figure()
    panel.scatter(normal, np.sort(values), s=8, alpha=0.7, linewidths=0)
    # Through the quartiles, so that outliers do not pull the line towards themselves.
    first, third = np.percentile(values, [25, 75])
    line = (first + third) / 2 + normal * (third - first) / (2 * ndtri(0.75))
    panel.plot(normal, line, color="0.3", linewidth=1)
    panel.set(title=f"Normal Q-Q plot of the {kind}s", xlabel="normal quantile", ylabel=kind)
    return figure
