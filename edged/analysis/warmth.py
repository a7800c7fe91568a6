"""Counts cold starts, and the memory that deployed lambdas held."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from edged.analysis.records import Period, Records
from edged.files.output import Table

_MOST_MARKS = 5000
_CALLS = """
    SELECT node, count(*), total(cold_start > 0), total(cold_start) FROM executions
    WHERE time >= :start GROUP BY node
"""
_STARTS = "SELECT node FROM events WHERE event = 'start' AND time BETWEEN :start AND :end"
_COLD = "SELECT time, node, lambda_name FROM executions WHERE cold_start > 0 AND time >= :start"
_CHANGES = """
    SELECT time, node, lambda_name, memory FROM warmth
    UNION ALL SELECT time, node, NULL, 0 FROM events WHERE event = 'leave'
"""


class WarmPeriod(NamedTuple):
    """A time for which a lambda held the same memory on a computer."""

    computer: str
    name: str
    begin: float
    end: float
    memory: int


@dataclass
class WarmStats:
    """Of one computer, or of all together."""

    calls: int = 0
    cold_starts: int = 0  # Calls that waited for a start.
    waited: float = 0.0  # By all of them.
    starts: int = 0  # Of instances.
    memory_held: float = 0.0  # On average.
    memory_peak: int = 0

    def figures(self) -> dict[str, float]:
        return {
            "cold_starts": self.cold_starts,
            "cold_share": self.cold_starts / (self.calls or math.nan),
            "cold_wait": self.waited / (self.cold_starts or 1),
            "starts": self.starts,
            "memory_held": self.memory_held,
            "memory_peak": self.memory_peak,
        }


@dataclass
class Warmth:
    total: WarmStats = field(default_factory=WarmStats)
    computers: dict[str, WarmStats] = field(default_factory=dict)
    # Of the first run, in seconds from its beginning.
    span: tuple[float, float] = (0.0, 0.0)
    stays: list[WarmPeriod] = field(default_factory=list, repr=False)
    cold: list[tuple[float, str, str]] = field(default_factory=list, repr=False)  # A sample.

    def figures(self) -> dict[str, object]:
        computers = {name: each.figures() for name, each in self.computers.items()}
        return {**self.total.figures(), "computers": computers}

    def table(self) -> Table:
        header = ["computer", "calls", "cold", "share", "mean wait (ms)", "starts"]
        rows = [*self.computers.items(), *[("all", self.total)] * (len(self.computers) > 1)]
        return Table(
            "Cold starts and memory",
            [*header, "mean MB", "peak MB"],
            [
                [
                    *(name, f"{each.calls:,}", f"{each.cold_starts:,}"),
                    f"{each.cold_starts / each.calls:.2%}" if each.calls else "-",
                    f"{1e3 * each.waited / each.cold_starts:,.1f}" if each.cold_starts else "-",
                    f"{each.starts:,}",
                    *(f"{size / 1e6:,.0f}" for size in (each.memory_held, each.memory_peak)),
                ]
                for name, each in rows
            ],
        )


def read_warmth(records: Records) -> Warmth | None:
    """None where no deployed lambda ever ran."""
    if not records.query("SELECT 1 FROM warmth LIMIT 1"):
        return None
    warmth, computers = Warmth(), defaultdict[str, WarmStats](WarmStats)
    for period in reversed(records.periods):
        for node, calls, cold, waited in period.query(_CALLS):
            for each in (computers[node], warmth.total):
                each.calls += calls
                each.cold_starts += int(cold)
                each.waited += waited
        for (node,) in period.query(_STARTS):
            computers[node].starts += 1
            warmth.total.starts += 1
        warmth.stays = list(_stays(period))
        _add_memory(warmth.stays, computers, warmth.total, records.duration or math.nan)
    first = records.periods[0]
    warmth.span = first.start - first.origin, first.end - first.origin
    cold = first.query(_COLD)
    sample = cold[:: math.ceil(len(cold) / _MOST_MARKS) or 1]
    warmth.cold = [(time - first.origin, node, name) for time, node, name in sample]
    warmth.computers = dict(sorted(computers.items()))
    return warmth


def _stays(period: Period) -> Iterator[WarmPeriod]:
    since: defaultdict[str, dict[str, tuple[float, int]]] = defaultdict(dict)
    changes = sorted(period.query(_CHANGES), key=lambda change: change[0])
    changes += [(period.end, node, None, 0) for node in {change[1] for change in changes}]
    for time, node, name, memory in changes:
        for each in [name] if name else list(since[node]):
            begin, held = since[node].pop(each, (0.0, 0))
            begin, end = max(begin, period.start), min(time, period.end)
            if held and begin < end:
                yield WarmPeriod(node, each, begin - period.origin, end - period.origin, held)
        if memory:
            since[node][name] = time, memory


def _add_memory(
    stays: list[WarmPeriod], computers: dict[str, WarmStats], total: WarmStats, length: float
) -> None:
    steps = [(stay.begin, stay.memory, stay.computer) for stay in stays]
    steps += [(stay.end, -stay.memory, stay.computer) for stay in stays]
    held: defaultdict[str | None, int] = defaultdict(int)
    for time, change, node in sorted(steps):
        for key, each in ((node, computers[node]), (None, total)):
            held[key] += change
            each.memory_peak = max(each.memory_peak, held[key])
            each.memory_held -= change * time / length
