"""Opens a set of databases, and decides which of their rows count."""

import math
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from edged.analysis.columns import Selection
from edged.errors import EdgedError
from edged.files.text import StrPath
from edged.telemetry.database import open_for_reading
from edged.telemetry.reading import files_in

Paths = StrPath | Sequence[StrPath]


@dataclass(frozen=True)
class Source:
    """A table from which delays can be taken."""

    table: str
    delay: str
    labels: dict[str, str]  # The column behind each way of grouping.


# The first that has rows is the default: it is the nearest to what users felt.
SOURCES = {
    "clients": Source(
        "calls",
        "delay",
        {
            "lambda": "lambda_name",
            "computer": "responder",
            "client": "client",
            "workload": "workload",
        },
    ),
    "dispatchers": Source("dispatches", "delay", {"lambda": "lambda_name", "computer": "computer"}),
    "computers": Source(
        "executions", "processing_time", {"lambda": "lambda_name", "computer": "node"}
    ),
}
GROUPINGS = tuple(SOURCES["clients"].labels)


@dataclass
class Period:
    """Databases that share a clock: one run of the lab, or all the daemons' and clients' files."""

    files: list[Path]
    connections: list[sqlite3.Connection]
    run: dict[str, str] = field(default_factory=dict)  # Empty outside the lab.
    origin: float = 0.0
    start: float = 0.0  # The end of the warm-up.
    end: float = 0.0

    def query(self, sql: str, **parameters: object) -> list[tuple[Any, ...]]:
        parameters |= {"start": self.start, "end": self.end}
        return [row for each in self.connections for row in each.execute(sql, parameters)]

    def select(self, table: str, *conditions: str, **parameters: object) -> Selection:
        parameters |= {"start": self.start, "end": self.end}
        return Selection(self.connections, table, " AND ".join(conditions) or "1", parameters)


@dataclass(frozen=True)
class Records:
    periods: list[Period]
    seen_by: str  # A key of SOURCES.

    @property
    def source(self) -> Source:
        return SOURCES[self.seen_by]

    @property
    def duration(self) -> float:
        return sum(period.end - period.start for period in self.periods)

    def query(self, sql: str, **parameters: object) -> list[tuple[Any, ...]]:
        return [row for period in self.periods for row in period.query(sql, **parameters)]

    @contextmanager
    def reopened(self) -> Iterator["Records"]:
        """The same records, through connections that belong to the calling thread."""
        with ExitStack() as stack:
            periods = [
                replace(period, connections=[_connect(file, stack) for file in period.files])
                for period in self.periods
            ]
            yield Records(periods, self.seen_by)


@contextmanager
def open_records(
    paths: Paths, warm_up: float | None = None, seen_by: str | None = None
) -> Iterator[Records]:
    if warm_up is not None and not 0 <= warm_up < math.inf:
        raise EdgedError(f"the warm-up must be zero or more seconds, not {warm_up:g}")
    with open_periods(paths) as periods:
        records = Records(periods, _choose_source(periods, seen_by))
        for period in periods:
            _set_window(period, records.source, warm_up)
        yield records


@contextmanager
def open_periods(paths: Paths) -> Iterator[list[Period]]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise EdgedError("name at least one database")
    files = files_in(listed)
    try:
        with ExitStack() as stack:
            yield _periods({file: _connect(file, stack) for file in files})
    except sqlite3.Error as error:
        raise EdgedError(f"cannot read {', '.join(map(str, files))}: {error}") from error


def _connect(file: Path, stack: ExitStack) -> sqlite3.Connection:
    connection = stack.enter_context(closing(open_for_reading(file)))
    connection.execute("BEGIN")  # One snapshot, though a daemon may still be writing.
    return connection


def _periods(connections: dict[Path, sqlite3.Connection]) -> list[Period]:
    periods, live = [], Period([], [])
    for file, connection in connections.items():
        run = dict(
            connection.execute("SELECT key, value FROM run WHERE key NOT IN ('warning', 'note')")
        )
        if "duration" in run:
            periods.append(Period([file], [connection], run))
        else:
            live.files.append(file)
            live.connections.append(connection)
    return [*periods, live] if live.files else periods


def _choose_source(periods: list[Period], wanted: str | None) -> str:
    present = [
        name
        for name, source in SOURCES.items()
        if any(period.query(f"SELECT 1 FROM {source.table} LIMIT 1") for period in periods)
    ]
    if wanted is None:
        return present[0] if present else "clients"
    if wanted not in SOURCES:
        raise EdgedError(f"delays are seen by {', '.join(SOURCES)}, not by {wanted!r}")
    if wanted not in present:
        raise EdgedError(f"these databases hold no calls recorded by {wanted}")
    return wanted


def _set_window(period: Period, source: Source, warm_up: float | None) -> None:
    if period.run:
        period.end = float(period.run["duration"])
        warm_up = float(period.run.get("warm_up", 0)) if warm_up is None else warm_up
    else:
        period.origin, period.end = (
            _span(period, f"min(time), max(time + ifnull({source.delay}, 0)) FROM {source.table}")
            or _span(period, "min(time) - 1, max(time) FROM loads")
            or (0.0, 0.0)
        )
    period.start = period.origin + (warm_up or 0.0)
    if warm_up and period.start >= period.end:
        raise EdgedError(
            f"a warm-up of {warm_up:g} s leaves nothing of the"
            f" {period.end - period.origin:.3g} s recorded"
        )


def _span(period: Period, query: str) -> tuple[float, float] | None:
    spans = [span for span in period.query(f"SELECT {query}") if span[0] is not None]
    return (min(s[0] for s in spans), max(s[1] for s in spans)) if spans else None
