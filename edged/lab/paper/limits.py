"""Experiment 1: a limit on CPU, on memory or on the network."""

from matplotlib.figure import Figure

from edged.analysis.figures import add_legend, add_title, new_figure, styled
from edged.analysis.statistics import Interval
from edged.files.output import Table
from edged.lab.campaign import CampaignResults
from edged.lab.paper.findings import Findings, delay_figure, delay_tables, draw_bars, mean, schemes

_COMPUTERS = {"LHS": "edge1", "RHS": "edge3"}


def present(results: CampaignResults) -> Findings:
    title = f"Resource limitations, on {results.campaign.backend}"
    return Findings(
        [*delay_tables(results, "case"), _load_table(results)],
        {"delay": delay_figure(results, "case", title), "load": _load_figure(results, title)},
    )


def _loads(results: CampaignResults, case: object, scheme: str) -> list[Interval]:
    levels = {"case": str(case), "scheme": scheme}
    return [mean(results, f"load.{node}", levels, 100) for node in _COMPUTERS.values()]


def _load_table(results: CampaignResults) -> Table:
    def cell(case: object, scheme: str) -> str:
        return " / ".join(f"{load.value:.1f}" for load in _loads(results, case, scheme))

    names, cases = schemes(results), results.campaign.factors["case"]
    rows = [[str(case), *(cell(case, scheme) for scheme in names)] for case in cases]
    return Table("Mean load of LHS / RHS, %", ["case", *names], rows)


@styled
def _load_figure(results: CampaignResults, title: str) -> Figure:
    cases = results.campaign.factors["case"]
    figure, panels = new_figure(len(cases), height=1.1)
    for panel, case in zip(panels, cases, strict=True):
        loads = {scheme: _loads(results, case, scheme) for scheme in schemes(results)}
        draw_bars(panel, results, list(_COMPUTERS), loads)
        panel.set_title(str(case))
    top = max(panel.get_ylim()[1] for panel in panels)
    for panel in panels:
        panel.set(ylim=(0, top), ylabel="load, %")
    add_title(figure, title)
    add_legend(figure)
    return figure
