"""Experiment 4: AR users in 3x3 cells of Milan, over many drops."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from edged.analysis.figures import (
    add_legend,
    add_title,
    curve_style,
    label,
    new_figure,
    plain_log_ticks,
    styled,
)
from edged.analysis.statistics import Floats, distribution, percentile, share_above
from edged.files.output import Table
from edged.lab.campaign import CampaignResults, Outcome
from edged.lab.milan import City
from edged.lab.paper.findings import Findings, schemes

TOLERABLE = 0.075  # Seconds.
_USERS_THAT_FILL = 34  # At a time: 18 cores, a mean frame of 17.45 ms, and one every 33 ms.
_BANDS = {"under 50%": (0, 0.5), "50-100%": (0.5, 1), "over 100%": (1, math.inf)}
_RESAMPLES = 2000
_HIGHEST = 1000  # Of the delay axis, in ms.


def present(results: CampaignResults, city: City) -> Findings:
    campaign = results.campaign
    place = "Milan: synthetic city" if city.synthetic else f"Milan: {label(city.name)}"
    title = f"{place}, {campaign.replications} drops on {campaign.backend}"
    source = Table("City", [city.description], [])
    return Findings(
        [source, _users(results), _by_demand(results), _traffic(results)],
        {"delay": _delay_figure(results, title), "throughput": _traffic_figure(results, title)},
    )


def _p90s(drops: Sequence[Outcome]) -> list[float]:
    return [p90 for drop in drops for p90 in drop.user_p90s.values()]


def _drops(results: CampaignResults) -> dict[str, list[Outcome]]:
    return {scheme: results.select({"scheme": scheme}) for scheme in schemes(results)}


def _share(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.1%}"


def _users(results: CampaignResults) -> Table:
    by_scheme = _drops(results)
    proposal, baseline = next(iter(by_scheme.items()))
    rows = []
    for scheme, drops in by_scheme.items():
        p90s = _p90s(drops)
        calls, failed = (sum(drop.metrics[key] for drop in drops) for key in ("calls", "failed"))
        rows.append(
            [
                scheme,
                *(f"{1e3 * percentile(p90s, percent):.1f}" for percent in (50, 70, 90)),
                _share(share_above(p90s, TOLERABLE)),
                "" if scheme == proposal else _difference(drops, baseline),
                _share(failed / calls if calls else math.nan),
            ]
        )
    header = ["", "50%", "70%", "90%", "over 75 ms", f"points above {proposal}", "failed calls"]
    title = f"The p90, in ms, within which each share of {len(_p90s(baseline)):,} users stayed"
    return Table(title, header, rows)


def _difference(drops: Sequence[Outcome], baseline: Sequence[Outcome]) -> str:
    """In the share of late users, with a 95% interval from resampling whole drops in pairs."""

    def late(outcomes: Sequence[Outcome]) -> Floats:
        return np.array([sum(p90 > TOLERABLE for p90 in _p90s([each])) for each in outcomes], float)

    users = np.array([len(drop.user_p90s) for drop in drops])
    more, users = (late(drops) - late(baseline))[users > 0], users[users > 0]
    if not len(users):
        return "-"
    picks = np.random.default_rng(0).integers(len(users), size=(_RESAMPLES, len(users)))
    low, high = np.percentile(100 * more[picks].sum(1) / users[picks].sum(1), [2.5, 97.5])
    return f"{100 * more.sum() / users.sum():+.1f} ({low:+.1f}, {high:+.1f})"


def _by_demand(results: CampaignResults) -> Table:
    scenario = next(results.campaign.runs()).scenario
    full = _USERS_THAT_FILL * (scenario.duration - scenario.warm_up) / 0.033
    by_scheme, rows = _drops(results), []
    for band, (low, high) in _BANDS.items():
        within = [
            [drop for drop in drops if low <= drop.metrics["calls"] / full < high]
            for drops in by_scheme.values()
        ]
        shares = (_share(share_above(_p90s(drops), TOLERABLE)) for drops in within)
        rows.append([band, str(len(within[0])), str(len(_p90s(within[0]))), *shares])
    title = "Users over 75 ms, by the share of all 18 cores that their drop asks for"
    return Table(title, ["demand", "drops", "users", *by_scheme], rows)


def _megabits(results: CampaignResults, name: str) -> Floats:
    return np.array([bits / 1e6 for bits in results.values("network_throughput", {"scheme": name})])


def _traffic(results: CampaignResults) -> Table:
    least = float(_megabits(results, "Legacy").mean()) or math.nan
    rows = []
    for scheme in schemes(results):
        rates = _megabits(results, scheme)
        figures = (np.median(rates), rates.mean(), rates.max())
        rows.append([scheme, *(f"{rate:.1f}" for rate in figures), f"{rates.mean() / least:.2f}"])
    header = ["", "median", "mean", "most", "mean / Legacy's"]
    return Table("Network throughput of a drop, Mb/s over all links", header, rows)


@styled
def _delay_figure(results: CampaignResults, title: str) -> Figure:
    figure, (panel,) = new_figure()
    for index, (scheme, drops) in enumerate(_drops(results).items()):
        p90s, shares = distribution(_p90s(drops))
        # A user whose calls failed is infinitely late, and takes the curve off the top.
        delays = np.minimum(1e3 * p90s, 10 * _HIGHEST)
        panel.plot(shares, delays, label=scheme, **curve_style(index))
    panel.axhline(1e3 * TOLERABLE, color="0.4", linewidth=0.6)
    panel.text(0.01, 1.05e3 * TOLERABLE, "75 ms", va="bottom")
    panel.set(yscale="log", xlim=(0, 1), ylim=(10, _HIGHEST))
    add_title(figure, title)
    panel.set(xlabel="share of the users", ylabel="a user's p90 of delay, ms")
    plain_log_ticks(panel.yaxis)
    add_legend(figure)
    return figure


@styled
def _traffic_figure(results: CampaignResults, title: str) -> Figure:
    figure, (panel,) = new_figure()
    for index, scheme in enumerate(schemes(results)):
        rates, shares = distribution(_megabits(results, scheme))
        busy = rates > 0  # A drop with no users has no place on a logarithmic axis.
        panel.plot(shares[busy], rates[busy], label=scheme, **curve_style(index))
    panel.set(yscale="log", xlim=(0, 1.01))
    add_title(figure, title)
    panel.set(xlabel="share of the drops", ylabel="throughput over all links, Mb/s")
    plain_log_ticks(panel.yaxis)
    add_legend(figure)
    return figure
