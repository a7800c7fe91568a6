"""Finds one call's rows in several databases."""

from dataclasses import replace

from edged.analysis.records import Paths, Period, open_periods
from edged.telemetry.call_trace import CallTrace, join_rows, rows_of
from edged.telemetry.call_tree import CallTree, children_of


def trace_call(call_id: int, paths: Paths) -> list[CallTrace]:
    """Runs of the lab repeat identifiers, so each that has this one gives a trace of its own."""
    with open_periods(paths) as periods:
        found = [_trace(period, call_id) for period in periods]
    return [trace for trace in found if trace.call or trace.attempts]


def _trace(period: Period, call_id: int) -> CallTrace:
    dispatches, executions, calls = (
        [row for each in period.connections for row in rows_of(each, table, call_id)]
        for table in ("dispatches", "executions", "calls")
    )
    trace = join_rows(dispatches, executions, calls, str(period.files[0]) if period.run else "")
    tree = CallTree(call_id)
    while trace.attempts and tree.wanted:
        tree.add([row for each in period.connections for row in children_of(each, tree.wanted)])
    return replace(trace, nested=tree.as_json())
