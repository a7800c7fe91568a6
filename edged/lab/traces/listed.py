"""Reads traces that have a row for each call, and sorts their calls by time."""

import functools
import heapq
import math
import sqlite3
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from edged.errors import EdgedError
from edged.lab.traces.base import Function, Record, Trace, TraceSummary, stamp
from edged.telemetry import database

MAX_FUNCTIONS = 100_000


@dataclass(frozen=True)
class Listed(Trace):
    @abstractmethod
    def rows(self) -> Iterator[Record]:
        """In the order of the file."""

    def summarise(self, begin: float, end: float) -> TraceSummary:
        whole = _summarise(self, stamp(*self.files), -math.inf, math.inf, 0.0)
        if begin <= whole.first and whole.end < end:
            return whole
        return _summarise(self, stamp(*self.files), begin, end, whole.disorder)

    def records(self, begin: float, end: float, disorder: float, seed: str) -> Iterator[Record]:
        """Rows are held only for as long as an earlier one may still follow."""
        held: list[tuple[float, int, Record]] = []
        for number, record in enumerate(_between(self.rows(), begin, end, disorder)):
            heapq.heappush(held, (record[0], number, record))
            while held and (not disorder or record[0] - held[0][0] > disorder):
                yield heapq.heappop(held)[2]
        while held:
            yield heapq.heappop(held)[2]


def _between(rows: Iterator[Record], begin: float, end: float, disorder: float) -> Iterator[Record]:
    for record in rows:
        if begin <= record[0] < end:
            yield record
        elif record[0] - end > disorder:
            return


@functools.lru_cache(maxsize=32)  # A campaign loads its scenario once for each run.
def _summarise(
    trace: Listed, _stamp: object, begin: float, end: float, slack: float
) -> TraceSummary:
    first, last, disorder, largest = math.inf, -math.inf, 0.0, 0
    counts: dict[str, int] = {}
    work: dict[str, float] = {}
    for time, _, name, size, operations in _between(trace.rows(), begin, end, slack):
        if time >= last:
            last = time
        elif last - time > disorder:
            disorder = last - time
        if time < first:
            first = time
        if size is not None and size > largest:
            largest = size
        counts[name] = counts.get(name, 0) + 1
        if operations is not None:
            work[name] = work.get(name, 0.0) + operations
        if len(counts) > MAX_FUNCTIONS:
            raise EdgedError(f"{trace.files[0]} names more than {MAX_FUNCTIONS:,} lambdas")
    functions = {
        name: Function(calls, work[name] / calls if name in work else None)
        for name, calls in counts.items()
    }
    return TraceSummary(functions, first, last, disorder, largest)


@dataclass(frozen=True)
class Database(Listed):
    """The `calls` table of edged's own records."""

    def rows(self) -> Iterator[Record]:
        file = self.files[0]
        query = "SELECT time, client, lambda_name, input_size FROM calls ORDER BY rowid"
        with closing(database.open_for_reading(file)) as connection:
            try:
                for time, client, name, size in connection.execute(query):
                    timed = isinstance(time, float) and math.isfinite(time)
                    if not (timed and isinstance(size, int) and size >= 0):
                        raise EdgedError(
                            f"{file}: a call has the time {time!r} and the size {size!r}"
                        )
                    yield time, str(client), str(name), size, None
            except sqlite3.Error as error:
                raise EdgedError(f"{file}: cannot read its calls: {error}") from None
