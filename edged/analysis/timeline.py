"""Computes delay over the course of a run, and lists the events in it."""

import tomllib
from collections import Counter
from dataclasses import dataclass

import numpy as np

from edged.analysis.columns import Array, Column, integers, rows_by_label
from edged.analysis.records import Period, Records
from edged.analysis.statistics import percentile_of_sorted
from edged.errors import EdgedError
from edged.files import units

_SLOTS = 120
_LEAST_CALLS = 20  # A slot, on average. Fewer give no percentile worth drawing.
_CHANGES = """SELECT time, node, event, detail FROM events
    WHERE event IN ('join', 'leave', 'deploy', 'rollback', 'remove')"""
_VERBS = {"die": "dies", "return": "returns", "join": "joins", "leave": "leaves"}


@dataclass(frozen=True)
class Timeline:
    """For each slot of time, of the calls that were due in it. NaN where there were none."""

    times: Array  # Its middle, in seconds since the start.
    p50: Array
    p99: Array
    failed: Array  # A share.
    events: list[tuple[float, str]]


def slot_column(records: Records, period: Period) -> Column:
    slot = f"CAST((time - {period.start!r}) / {_slot_length(records)!r} AS INTEGER)"
    return integers(f"min({slot}, {_SLOTS - 1})", np.int8)


def _slot_length(records: Records) -> float:
    return max(period.end - period.start for period in records.periods) / _SLOTS or 1.0


def timeline_of(records: Records, slots: Array, delays: Array) -> Timeline:
    """A failed call's delay is NaN."""
    joined = next((n for n in (1, 2, 3, 4, 6) if len(slots) * n >= _LEAST_CALLS * _SLOTS), 12)
    p50, p99, failed = np.full((3, _SLOTS // joined), np.nan)
    for slot, rows in rows_by_label(slots // joined):
        answered = np.sort(delays[rows])
        answered = answered[~np.isnan(answered)]
        p50[slot], p99[slot] = (percentile_of_sorted(answered, p) for p in (50, 99))
        failed[slot] = 1 - len(answered) / len(rows)
    first = records.periods[0]
    middles = (np.arange(len(p50)) + 0.5) * joined * _slot_length(records)
    events = Counter(event for period in records.periods for event in set(_events(period)))
    common = sorted(event for event, runs in events.items() if runs == len(records.periods))
    return Timeline(first.start - first.origin + middles, p50, p99, failed, common)


def _events(period: Period) -> list[tuple[float, str]]:
    """A scenario's own, or else the changes of fleet and of code that a controller saw."""
    if "scenario" in period.run:
        try:
            listed = tomllib.loads(period.run["scenario"]).get("events", [])
            events = listed if isinstance(listed, list) else [listed]
            found = [(units.duration(event["at"]), _described(event)) for event in events]
        except (EdgedError, LookupError, ValueError, TypeError):  # Not written by the lab.
            return []
    else:
        found = [(time - period.origin, _change(*row)) for time, *row in period.query(_CHANGES)]
    return [event for event in found if period.start <= period.origin + event[0] < period.end]


def _change(node: str, event: str, detail: str) -> str:
    return f"{node} {_VERBS[event]}" if event in _VERBS else f"{event} {detail.partition(' ')[0]}"


def _described(event: dict[str, str]) -> str:
    kind = event["kind"].strip().lower()
    if kind == "bandwidth":
        return f"{'-'.join(event['between'])} at {units.rate(event['bandwidth']) / 1e6:g} Mb/s"
    if kind == "speed":
        return f"{event['computer']} speed \N{MULTIPLICATION SIGN}{event['factor']}"
    return f"{event['computer']} {_VERBS.get(kind, kind)}"
