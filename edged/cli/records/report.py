"""`edged report`: percentiles, throughput, load and errors of recorded calls, or of a campaign.

Matplotlib is imported only where it is needed, since that takes longer than most reports.
"""

import argparse
import csv
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from edged.analysis import report, study_tables
from edged.analysis.records import GROUPINGS, SOURCES
from edged.analysis.study import campaign_folder, read_study
from edged.analysis.summary import Summary, summarise
from edged.errors import EdgedError
from edged.files import export, units
from edged.files.output import check_replaceable, printable, to_json, write_file
from edged.files.settings import errors_at, suggestion
from edged.telemetry.reading import STATE

_FORMATS: dict[str, Callable[[Summary], str]] = {
    "table": report.as_text,
    "csv": report.as_csv,
    "json": report.as_json,
    "latex": lambda summary: "\n".join(map(export.as_latex, report.tables(summary).values())),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_selection(parser)
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument(
        "--format", choices=_FORMATS, default="table", help="what to print (default: table)"
    )
    for name in ("csv", "json", "latex"):
        formats.add_argument(
            f"--{name}", dest="format", action="store_const", const=name, help=f"--format {name}"
        )
    add("--plots", metavar="DIR", help="also draw the plots, as PNG and PDF")
    add("--tables", metavar="DIR", help="also write the tables, as CSV and LaTeX")
    add("--html", metavar="FILE", help="also write one self-contained page")
    add("--metric", action="append", help="of a campaign, in place of its own; may be repeated")
    add("--compare", metavar="FACTOR", help="of a campaign, in place of its own")


def run(arguments: argparse.Namespace) -> int:
    if arguments.html:
        check_replaceable(arguments.html)
    folder = next(filter(None, map(campaign_folder, arguments.databases)), None)
    for file in _of_campaign(arguments, folder) if folder else _of_records(arguments):
        print(f"Wrote {file}", file=sys.stderr)
    return 0


def _of_records(arguments: argparse.Namespace) -> Iterator[Path]:
    if arguments.metric or arguments.compare:
        raise EdgedError("--metric and --compare are for a campaign's folder")
    summary = summarise_selection(arguments)
    _print(arguments, _FORMATS[arguments.format](summary), summary.warnings)
    if arguments.tables:
        tables = report.tables(summary) | {"links": report.link_table(summary)}
        yield from export.save_tables({n: t for n, t in tables.items() if t.rows}, arguments.tables)
    if arguments.plots or arguments.html:
        from edged.analysis.figures import save_all
        from edged.analysis.page import as_html
        from edged.analysis.plots import all_plots

        figures = all_plots(summary)
        if arguments.plots:
            yield from save_all(figures, arguments.plots)
            if not figures:
                print("There is nothing to plot.", file=sys.stderr)
        if arguments.html:
            yield write_file(arguments.html, as_html(summary, figures).encode())


def _of_campaign(arguments: argparse.Namespace, folder: Path) -> Iterator[Path]:
    if len(arguments.databases) > 1:
        raise EdgedError(f"{folder} is a campaign, which is reported by itself")
    if arguments.warm_up or arguments.workload or arguments.seen_by or arguments.by != "lambda":
        raise EdgedError("a campaign's figures were fixed when it ran; choose some with --metric")
    study = read_study(folder, arguments.metric or ())
    compare = arguments.compare or study.compare or next(iter(study.factors), None)
    if compare is not None and compare not in study.factors:
        raise EdgedError(f"no factor is named {compare!r}; {suggestion(compare, study.factors)}")
    study = replace(study, compare=compare)
    tables, warnings = study_tables.tables(study), study_tables.warnings_of(study)
    heading = [*study_tables.facts(study), *(f"Warning: {warning}" for warning in warnings)]
    rows = {name: export.as_csv(table).splitlines() for name, table in tables.items()}
    texts = {
        "table": "\n\n".join(["\n".join(map(printable, heading)), *map(str, tables.values())]),
        "csv": "\n".join(rows["means"]),
        "json": to_json({name: list(map(_typed, csv.DictReader(rows[name]))) for name in rows}),
        "latex": "\n".join(map(export.as_latex, tables.values())),
    }
    _print(arguments, texts[arguments.format], warnings)
    page, plots, tabled = arguments.html, arguments.plots, arguments.tables
    if arguments.format == "table" and not (page or plots or tabled):
        page, plots, tabled = folder / "report.html", folder / "report", folder / "report"
    if tabled:
        yield from export.save_tables(tables, tabled)
    if page or plots:
        from edged.analysis.figures import save_all
        from edged.analysis.page import study_as_html
        from edged.analysis.study_plots import figures_of, study_plots

        sections = study_plots(study)
        if plots:
            yield from save_all(figures_of(sections), plots)
        if page:
            yield write_file(page, study_as_html(study, sections).encode())


def _typed(row: dict[str, Any]) -> dict[str, Any]:
    for name, text in row.items():
        with suppress(ValueError):
            row[name] = float(text or "nan")
    return row


def _print(arguments: argparse.Namespace, text: str, warnings: list[str]) -> None:
    print(text, flush=True)
    if arguments.format in ("csv", "latex"):
        for warning in warnings:
            print(f"Warning: {printable(warning)}", file=sys.stderr)


def add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "databases",
        metavar="DB",
        nargs="*",
        default=[str(STATE)],
        help="a run's results.db or folder, daemons' and clients' files, or for report a campaign"
        f" (default: {STATE})",
    )
    add("--by", choices=GROUPINGS, default="lambda", help="how to group calls (default: lambda)")
    add(
        "--warm-up",
        metavar="TIME",
        help="how much to leave out at the start, such as 5 or '2 min' (default: the scenario's)",
    )
    add("--workload", metavar="NAME", help="keep this workload's calls alone")
    add(
        "--seen-by",
        choices=SOURCES,
        help="whose delays to use (default: the first of these that recorded any)",
    )


def summarise_selection(arguments: argparse.Namespace, *databases: str) -> Summary:
    with errors_at("--warm-up"):
        warm_up = None if arguments.warm_up is None else units.duration(arguments.warm_up)
    paths = databases or arguments.databases
    return summarise(paths, arguments.by, warm_up, arguments.workload, seen_by=arguments.seen_by)
