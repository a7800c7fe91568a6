"""Renders a report as one HTML page that needs no other file and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jinja2
from matplotlib.figure import Figure

from edged.analysis import report, study_tables
from edged.analysis.figures import render
from edged.analysis.plots import PLOTS
from edged.analysis.study import Study
from edged.analysis.study_plots import Plot
from edged.analysis.summary import Summary
from edged.files.output import MARK, Table, printable


@dataclass(frozen=True)
class _Section:
    heading: str
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()
    listing: str = ""


def as_html(summary: Summary, figures: Mapping[str, Figure]) -> str:
    """`figures` are those of `all_plots`."""
    plots = [Plot(name, PLOTS[name].caption, figure) for name, figure in figures.items()]
    links = report.link_table(summary)
    sections = [
        _Section("", tables=list(report.tables(summary).values())),
        _Section("Plots", plots),
        _Section("Topology", tables=[links] if links.rows else []),
        _Section("Scenario", listing=summary.run.get("scenario", "")),
    ]
    return _page(summary.run.get("name"), report.facts(summary), summary.warnings, sections)


def study_as_html(study: Study, plots: Mapping[str, list[Plot]]) -> str:
    sections = [_Section("", tables=list(study_tables.tables(study).values()))]
    sections += [_Section(heading, each) for heading, each in plots.items()]
    facts, warnings = study_tables.facts(study), study_tables.warnings_of(study)
    return _page(study.facts.get("name"), facts, warnings, sections)


def _page(name: str | None, facts: list[str], warnings: list[str], sections: list[_Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("edged.analysis", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"data_url": _data_url, "printable": printable}
    return environment.get_template("page.html").render(
        mark=MARK,
        title=f"{name}: edged report" if name else "edged report",
        facts=facts,
        warnings=warnings,
        sections=[each for each in sections if each.plots or each.tables or each.listing],
    )


def _data_url(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(render(figure, 'svg')).decode()}"
