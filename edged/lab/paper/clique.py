"""Experiment 2: four unequal computers, and clients that roam among them."""

from edged.analysis.figures import add_legend, add_title, new_figure, styled
from edged.analysis.statistics import Interval
from edged.files.output import Table
from edged.lab.campaign import CampaignResults
from edged.lab.paper.findings import Findings, delay_figure, delay_tables, draw_bars, mean, schemes

_NUMBERS = range(1, 5)  # Computer N has the power of N of the paper's cores.


@styled
def present(results: CampaignResults, title: str = "Clique of simulated computers") -> Findings:
    title = f"{title}, on {results.campaign.backend}"
    peak = list(results.campaign.factors["others"])[-1]
    names = [f"computer {number}" for number in _NUMBERS]

    def loads(scheme: str, in_cores: bool) -> list[Interval]:
        levels = {"others": peak, "scheme": scheme}
        return [mean(results, f"load.edge{n}", levels, n if in_cores else 100) for n in _NUMBERS]

    shares = {scheme: loads(scheme, in_cores=False) for scheme in schemes(results)}
    cores = {scheme: loads(scheme, in_cores=True) for scheme in schemes(results)}
    rows = [
        [name, *(f"{cores[s][row].value:.2f} ({shares[s][row].value:.0f}%)" for s in cores)]
        for row, name in enumerate(names)
    ]
    load_table = Table(f"Busy cores (and load) with {peak} other clients", ["", *cores], rows)

    figure, (upper, lower) = new_figure(2, height=1.8)
    draw_bars(upper, results, names, cores)
    draw_bars(lower, results, names, shares)
    upper.set_ylabel("busy cores, of its N")
    lower.set_ylabel("load, % of its own cores")
    add_title(figure, f"{title}, with {peak} other clients")
    add_legend(figure)
    return Findings(
        [*delay_tables(results, "others"), load_table],
        {"delay": delay_figure(results, "others", title, "other clients"), "load": figure},
    )
