"""Formats a summary as text tables, CSV and JSON."""

import dataclasses
import math

from edged.analysis.delays import Delays
from edged.analysis.loads import Load
from edged.analysis.summary import Group, Summary
from edged.files.output import Table, csv_text, printable, spreadsheet_text, to_json

NO_NAME = "(none)"
_WHAT = {
    "clients": ("calls", "Delay seen by clients"),
    "dispatchers": ("attempts", "Delay seen by dispatchers"),
    "computers": ("calls", "Time spent at the computers"),
}
_RUN_KEYS = {
    "name": "Scenario",
    "backend": "backend",
    "policy": "policy",
    "placement": "placement",
    "seed": "seed",
    "version": "edged",
}
_PERCENTILES = ("mean", "p50", "p90", "p99", "max")
_WITH_FAILURES = ("p50_all", "p90_all", "p99_all")


def as_text(summary: Summary) -> str:
    heading = [*facts(summary), *(f"Warning: {warning}" for warning in summary.warnings)]
    return "\n\n".join(["\n".join(map(printable, heading)), *map(str, tables(summary).values())])


def facts(summary: Summary) -> list[str]:
    """A few lines on what was measured."""
    calls, run = summary.total.calls, summary.run
    unit = _WHAT[summary.seen_by][0]
    lines = [", ".join(f"{word} {run[key]}" for key, word in _RUN_KEYS.items() if run.get(key))]
    lines.append(
        (f"{calls.count:,} {unit}" if calls.count else "No calls")
        + (f" of the workload {summary.workload}" if summary.workload else "")
        + f" in {summary.duration:,.1f} s"
        + (f", after a warm-up of {summary.warm_up:g} s" if summary.warm_up else "")
    )
    for title, counts in ("Failed", summary.failures), ("Events", summary.events):
        if counts:
            lines.append(f"{title}: {', '.join(f'{n:,} {name}' for name, n in counts.items())}")
    if summary.movement:
        lines.append(summary.movement.fact())
    if summary.traffic:
        lines.append(f"Network throughput: {_mega(summary.network_throughput)} Mb/s over all links")
    return [line for line in lines if line] + summary.notes


def tables(summary: Summary) -> dict[str, Table]:
    """Those that have something to show, by the name of their files."""
    unit, title = _WHAT[summary.seen_by]
    groups = [(name or NO_NAME, group) for name, group in summary.groups.items()]
    total = [("all", summary.total)]
    groups += total if len(groups) != 1 else []
    found = {"delays": _delay_table(summary, title, unit, [(n, g.calls) for n, g in groups])}
    if summary.total.jobs.count != summary.total.calls.count:
        # One job may span lambdas and computers.
        whole = groups if summary.by in ("client", "workload") else total
        title = "Delay of jobs, from the first call to the last reply"
        found["jobs"] = _delay_table(summary, title, "jobs", [(name, g.jobs) for name, g in whole])
    found |= {
        "computers": _node_table("computer", ["share"], _computers(summary)),
        "dispatchers": _node_table("dispatcher", [], _dispatchers(summary)),
        **({"cold-starts": summary.warmth.table()} if summary.warmth else {}),
        "errors": _error_table(summary, groups),
        "metrics": Table(
            "Metrics", ["name", "value"], [[k, f"{v:.6g}"] for k, v in summary.metrics.items()]
        ),
    }
    return {name: table for name, table in found.items() if table.rows}


def _delay_table(summary: Summary, title: str, unit: str, rows: list[tuple[str, Delays]]) -> Table:
    figures = list(_PERCENTILES)
    title += " (ms)"
    if any(delays.failed for _, delays in rows):
        figures += _WITH_FAILURES[1:]
        title += '; "all" percentiles count failures as infinitely late'
    return Table(
        title,
        [summary.by or "", unit, "failed", "OK/s", *(name.replace("_", " ") for name in figures)],
        [
            [
                name,
                f"{delays.count:,}",
                f"{delays.failed:,}",
                _figure(delays.ok / (summary.duration or math.nan)),
                *(_milli(getattr(delays, figure)) for figure in figures),
            ]
            for name, delays in rows
            if delays.count
        ],
    )


def _error_table(summary: Summary, groups: list[tuple[str, Group]]) -> Table:
    rows = []
    for name, group in groups:
        errors = group.errors.latency, group.errors.processing_time
        if count := max(error.count for error in errors):
            figures = [_milli(value) for error in errors for value in (error.median, error.mean)]
            rows.append([name, f"{count:,}", *figures])
    columns = ["latency median", "latency mean", "processing median", "processing mean"]
    return Table("Absolute error of estimates (ms)", [summary.by or "", "attempts", *columns], rows)


def link_table(summary: Summary) -> Table:
    header = ["link", "Mb/s", "measured", "delay (ms)", "measured", "Mb/s out", "Mb/s back", "note"]
    rows = [
        [
            f"{link.source} \N{EN DASH} {link.target}",
            _mega(link.bandwidth),
            _mega(link.measured_bandwidth),
            _milli(link.delay),
            _milli(link.measured_delay),
            _mega(summary.traffic.get((link.source, link.target))),
            _mega(summary.traffic.get((link.target, link.source))),
            link.note or "",
        ]
        for link in summary.links
    ]
    used = [n for n in range(len(header)) if any(row[n] not in ("-", "") for row in rows)]
    return Table("Links", [header[n] for n in used], [[row[n] for n in used] for row in rows])


def _computers(summary: Summary) -> dict[str, dict[str, float]]:
    return {n: {"share": s, **_load(summary.loads.get(n))} for n, s in summary.shares.items()}


def _dispatchers(summary: Summary) -> dict[str, dict[str, float]]:
    return {name: _load(load) for name, load in summary.dispatcher_loads.items()}


def _load(load: Load | None) -> dict[str, float]:
    return {"load": load.mean if load else math.nan, "peak_load": load.max if load else math.nan}


def _node_table(role: str, columns: list[str], nodes: dict[str, dict[str, float]]) -> Table:
    rows = [
        [name or NO_NAME, *("-" if math.isnan(v) else f"{v:.1%}" for v in figures.values())]
        for name, figures in nodes.items()
    ]
    return Table(f"{role.title()}s", [role, *columns, "mean load", "peak load"], rows)


def _milli(seconds: float | None) -> str:
    return "-" if seconds is None else _figure(seconds * 1e3)


def _mega(rate: float | None) -> str:
    return "-" if rate is None else _figure(rate / 1e6)


def _figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:,.{3 if value < 1 else 2 if value < 10 else 1}f}"


def as_json(summary: Summary) -> str:
    return to_json(
        {
            "seen_by": summary.seen_by,
            "by": summary.by,
            "workload": summary.workload,
            "warm_up": summary.warm_up,
            "duration": summary.duration,
            "total": _figures(summary.total),
            "groups": {name: _figures(group) for name, group in summary.groups.items()},
            "failures": summary.failures,
            "load": summary.load,
            "computers": _computers(summary),
            "dispatchers": _dispatchers(summary),
            "events": summary.events,
            **({"deployed": summary.warmth.figures()} if summary.warmth else {}),
            **({"mobility": summary.movement.figures()} if summary.movement else {}),
            "network_throughput": summary.network_throughput,
            "links": [dataclasses.asdict(link) for link in summary.links],
            "metrics": summary.metrics,
            "run": summary.run,
            "warnings": summary.warnings,
            "notes": summary.notes,
        }
    )


def as_csv(summary: Summary) -> str:
    """A row for each group, and then one whose `group` is "all"."""
    rows = []
    for name, group in summary.groups.items():
        load = summary.loads.get(name) if summary.by == "computer" else None
        rows.append((summary.by, name, group, load.mean if load else math.nan))
    rows.append(("all", "", summary.total, summary.load))
    lines: list[list[object]] = [["group", "name", "share", "load", *_figures(summary.total)]]
    for kind, name, group, mean_load in rows:
        share = group.calls.ok / (summary.total.calls.ok or math.nan)
        figures = [share, mean_load, *_figures(group).values()]
        cells = ["" if math.isnan(figure) else f"{figure:.12g}" for figure in figures]
        lines.append([kind, spreadsheet_text(name), *cells])
    return csv_text(lines).removesuffix("\n")


def _figures(group: Group) -> dict[str, float]:
    delays = _PERCENTILES + _WITH_FAILURES
    return {
        "calls": group.calls.count,
        "failed": group.calls.failed,
        "throughput": group.throughput,
        **{name: getattr(group.calls, name) for name in delays},
        **group.errors.figures(),
        "jobs": group.jobs.count,
        "failed_jobs": group.jobs.failed,
        **{f"job_{name}": getattr(group.jobs, name) for name in delays},
    }
