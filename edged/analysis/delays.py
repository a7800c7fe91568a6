"""Computes the percentiles of delay, for calls and for jobs of several calls."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from edged.analysis.columns import Array, Columns, Labels, integers, reals, rows_by_label
from edged.analysis.records import Period, Records
from edged.analysis.statistics import percentile_of_sorted
from edged.analysis.timeline import slot_column, timeline_of

_CURVE_POINTS = 400


@dataclass(frozen=True)
class Delays:
    """Seconds, over what ended OK. The `_all` figures count a failure as infinitely late."""

    count: int  # Failures included.
    failed: int
    mean: float
    p50: float
    p90: float
    p99: float
    max: float
    p50_all: float
    p90_all: float
    p99_all: float
    # A bounded number of points of the CDF: delays, and the share of `count` answered by then.
    curve: tuple[Array, Array] = field(repr=False, compare=False)

    @property
    def ok(self) -> int:
        return self.count - self.failed

    @classmethod
    def of(cls, delays: Array) -> "Delays":
        """Summarise `delays`, in which a failure is NaN."""
        ordered = delays[~np.isnan(delays)]
        ordered.sort()
        failed = len(delays) - len(ordered)
        ranks = _curve_ranks(len(ordered))
        return cls(
            count=len(delays),
            failed=failed,
            mean=float(ordered.mean()) if len(ordered) else math.nan,
            p50=percentile_of_sorted(ordered, 50),
            p90=percentile_of_sorted(ordered, 90),
            p99=percentile_of_sorted(ordered, 99),
            max=percentile_of_sorted(ordered, 100),
            p50_all=percentile_of_sorted(ordered, 50, failed),
            p90_all=percentile_of_sorted(ordered, 90, failed),
            p99_all=percentile_of_sorted(ordered, 99, failed),
            curve=(ordered[ranks], (ranks + 1) / max(1, len(delays))),
        )


def _curve_ranks(count: int) -> Array:
    if count <= 2 * _CURVE_POINTS:
        return np.arange(count)
    body = np.linspace(0, count - 1, _CURVE_POINTS)
    tail = count - np.geomspace(1, count, _CURVE_POINTS)
    return np.unique(np.concatenate([body, tail]).round().astype(np.int64))


@dataclass(frozen=True)
class Breakdown:
    total: Delays
    groups: dict[str, Delays]


def _not_superseded(period: Period, table: str) -> str:
    """Leaves out attempts that were cancelled because another one succeeded, as a hedge's are."""
    cancelled = f"SELECT call_id FROM {table} WHERE code = 'CANCELLED'"
    if table == "calls" or not (ids := period.query(cancelled)):
        return "1"

    def store(ids: list[tuple[int, ...]]) -> None:
        for connection in period.connections:
            connection.execute("DROP TABLE IF EXISTS temp.ids")
            connection.execute("CREATE TEMP TABLE ids (id INTEGER PRIMARY KEY)")
            connection.executemany("INSERT OR IGNORE INTO ids VALUES (?)", ids)

    store(ids)
    store(period.query(f"SELECT call_id FROM {table} WHERE code = 'OK' AND call_id IN ids"))
    return "NOT (code = 'CANCELLED' AND call_id IN ids)"


class Answers:
    """Reads how the calls and the jobs ended."""

    def __init__(self, records: Records, by: str | None, workload: str | None) -> None:
        self._records, self._by, self._workload = records, by, workload
        self._filter = [] if workload is None else ["workload = :workload"]
        self._groups = Labels()
        source = records.source
        self._delay = reals(f"CASE code WHEN 'OK' THEN {source.delay} END")
        self._grouping = {"group": self._groups.column(source.labels[by])} if by else {}
        types = {"delay": np.float64} | dict.fromkeys(self._grouping, np.int32)
        calls, jobs = Columns(types | {"slot": np.int8}), Columns(types)
        self.answered_by: Counter[str] = Counter()  # OK calls, for each computer.
        self.failures: Counter[str] = Counter()  # For each code.
        chained = sum(self._add_chains(period, jobs) for period in self._records.periods)
        outcomes = Labels()
        # One label serves both counters: who answered a call, or else why nobody did.
        outcome = f"CASE code WHEN 'OK' THEN {source.labels['computer']} ELSE code END"
        columns = {"delay": self._delay, "outcome": outcomes.column(outcome), **self._grouping}
        if chained:
            columns["alone"] = integers("job_id IS NULL", np.int8)
        for period in self._records.periods:
            wanted = "time >= :start", *self._filter, _not_superseded(period, source.table)
            rows = period.select(source.table, *wanted, workload=self._workload)
            columns["slot"] = slot_column(self._records, period)
            for batch in rows.batches(columns):
                calls.extend(batch)
                failed = np.isnan(batch["delay"])
                self.answered_by.update(outcomes.count(batch["outcome"][~failed]))
                self.failures.update(outcomes.count(batch["outcome"][failed]))
                if chained:
                    jobs.extend({name: batch[name][batch["alone"] == 1] for name in types})
        self.calls = self._break_down(calls)
        self.jobs = self._break_down(jobs) if chained else self.calls
        self.timeline = timeline_of(records, calls.arrays()["slot"], calls.arrays()["delay"])

    def _add_chains(self, period: Period, jobs: Columns) -> bool:
        """Add the jobs of several calls, each in its first call's group. Say if there are any."""
        if self._records.source.table != "calls":
            return False
        rows = period.select("calls", "job_id NOT NULL", *self._filter, workload=self._workload)
        columns = {"job": integers("job_id"), "time": reals("time"), "delay": self._delay}
        calls = rows.read(columns | self._grouping)
        if not len(calls["job"]):
            return False
        order = np.lexsort((calls["time"], calls["job"]))
        for name in calls:
            calls[name] = calls[name][order]
        del order
        firsts = np.flatnonzero(np.append(True, calls["job"][1:] != calls["job"][:-1]))
        del calls["job"]
        starts = calls["time"][firsts]
        calls["time"] -= np.repeat(starts, np.diff(firsts, append=len(calls["time"])))
        calls["delay"] += calls.pop("time")
        # A failed call's NaN spreads to its job.
        chains = {"delay": np.maximum.reduceat(calls["delay"], firsts)}
        chains |= {name: calls[name][firsts] for name in self._grouping}
        jobs.extend({name: values[starts >= period.start] for name, values in chains.items()})
        return True

    def _break_down(self, columns: Columns) -> Breakdown:
        arrays, names = columns.arrays(), self._groups.names
        total = Delays.of(arrays["delay"])
        groups = rows_by_label(arrays["group"]) if self._by else ()
        return Breakdown(total, {names[n]: Delays.of(arrays["delay"][rows]) for n, rows in groups})
