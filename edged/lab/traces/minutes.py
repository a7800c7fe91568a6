"""Reads Azure Functions 2019, which counts calls by the minute."""

import functools
import itertools
import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from edged.errors import EdgedError
from edged.files.tabular import Row, read_rows
from edged.lab.traces.base import (
    Costs,
    Function,
    Record,
    Trace,
    TraceSummary,
    amount,
    column_key,
    columns_of,
    function_name,
    function_of,
    stamp,
)
from edged.lab.traces.table import HEADER_ROWS

K = TypeVar("K")

_MARKS = {
    "calls": {"hashapp", "hashfunction"},
    "durations": {"hashapp", "hashfunction", "average"},
    "memory": {"hashapp", "averageallocatedmb"},
}
_MOST_A_MINUTE = 5_000_000  # A minute's calls are held, to be put in order.


class _Other(EdgedError):
    """A file that can be read, and is of another kind."""


@dataclass(frozen=True, slots=True)
class _Day:
    names: list[str]
    clients: list[str]
    counts: NDArray[np.int32]  # By function and minute.
    seconds: list[float | None]
    memory: list[int | None]
    notes: list[str]


@dataclass(frozen=True)
class Minutes(Trace):
    """The first of its files holds the counts."""

    costs: Costs
    even: bool  # Whether a function's calls are evenly spaced within a minute, or at random.
    client: str | None  # A column.

    @property
    def anonymous(self) -> bool:
        return True

    def notes(self) -> list[str]:
        spacing = "evenly" if self.even else "at random"
        notes = [f"calls spread {spacing} within their minute (arrivals)", *self._day().notes]
        if self._day().seconds[0] is not None:
            notes.append(f"a recorded second costs {self.costs.second:g} operations (cost)")
        return notes

    def summarise(self, begin: float, end: float) -> TraceSummary:
        """A minute that is cut counts in proportion, since its calls' times depend on the seed."""
        day = self._day()
        minutes = self._minutes(begin, end)
        part = day.counts[:, minutes.start : minutes.stop]
        calls = part.sum(axis=1, dtype=np.float64)
        for minute in {*minutes[:1], *minutes[-1:]}:
            inside = min(end, 60 * minute + 60) - max(begin, 60 * minute)
            calls -= day.counts[:, minute] * (1 - inside / 60)
        # Rounded one by one, the many functions with under half a call would count for nothing.
        calls = np.diff(calls.cumsum().round(), prepend=0)
        functions = {
            day.names[i]: Function(round(calls[i]), self._operations(day, i), day.memory[i])
            for i in np.flatnonzero(part.any(axis=1)).tolist()
        }
        return TraceSummary(functions, 60.0 * minutes.start, min(end, 60.0 * minutes.stop) - 1e-6)

    def records(self, begin: float, end: float, disorder: float, seed: str) -> Iterator[Record]:
        day = self._day()
        phase = Random(seed).random
        phases = [phase() for _ in day.names]
        for minute in self._minutes(begin, end):
            draw = Random(f"{seed}/{minute}").random  # So that a window moves no call.
            counts = day.counts[:, minute]
            called = np.flatnonzero(counts)
            due = sorted(
                (60 * (minute + ((phases[i] + n) / count if self.even else draw())), i)
                for i, count in zip(called.tolist(), counts[called].tolist(), strict=True)
                for n in range(count)
            )
            for time, i in due:
                if begin <= time < end:
                    yield time, day.clients[i], day.names[i], None, self._operations(day, i)

    def _day(self) -> _Day:
        return _read_day(self.files, self.client, stamp(*self.files))

    def _minutes(self, begin: float, end: float) -> range:
        length = 60.0 * self._day().counts.shape[1]
        return range(int(min(max(begin, 0), length) // 60), math.ceil(min(end, length) / 60))

    def _operations(self, day: _Day, index: int) -> float | None:
        seconds = day.seconds[index]
        return None if seconds is None else seconds * self.costs.second


def files_of_day(path: Path) -> tuple[Path, ...]:
    """The counts that a folder holds or a file is, and those beside them. Empty for other files."""
    if path.is_dir():
        found = [file for file in _tables_in(path) if _kind(file) == "calls"]
        if len(found) != 1:
            raise EdgedError(
                f"{path} is a folder with {len(found)} days of Azure Functions 2019; name one file"
            )
        path = found[0]
    elif (kind := _kind(path)) is None:
        return ()
    elif kind != "calls":
        raise EdgedError(f"{path} holds {kind}; name the file of invocations that is beside it")
    same_day = [file for file in _tables_in(path.parent) if _day_of(file) == _day_of(path)]
    others = {kind: [f for f in same_day if _kind(f) == kind] for kind in ("durations", "memory")}
    for kind, files in others.items():
        if len(files) > 1:
            raise EdgedError(f"both {files[0]} and {files[1]} hold {kind}; move one of them away")
    return (path, *others["durations"], *others["memory"])


def _tables_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*.[cC][sS][vV]*") if file.is_file())


def _day_of(file: Path) -> list[str]:
    return re.findall(r"(?<![a-z])d\d\d(?!\d)", file.name)


def _kind(file: Path) -> str | None:
    try:
        return _open(file)[0]
    except EdgedError as error:  # Any file may lie beside a trace, but not under these names.
        if not isinstance(error, _Other) and re.search("invocation|duration|memory", file.name):
            raise
        return None


def _open(file: Path) -> tuple[str, Row, Iterator[Row]]:
    """What a file holds, its header, and the rows below its header."""
    rows = read_rows(file)
    for row in itertools.islice(rows, HEADER_ROWS):
        columns = columns_of(row)
        for kind, marks in _MARKS.items():
            if marks <= columns.keys() and (kind != "calls" or _minutes_in(row)):
                return kind, row, (below for below in rows if below.cells != row.cells)
    raise _Other(f"{file}: found no header of Azure Functions 2019")


def _minutes_in(header: Row) -> dict[int, int]:
    """The column of each."""
    columns = range(len(header.cells))
    return {int(header.number(n)): n for n in columns if header.is_number(n)}


@functools.lru_cache(maxsize=2)
def _read_day(files: tuple[Path, ...], client: str | None, _stamp: object) -> _Day:
    _, header, rows = _open(files[0])
    columns, minutes = columns_of(header), _minutes_in(header)
    if client is not None and column_key(client) not in columns:
        raise EdgedError(f"{files[0]}: columns.client: there is no column {client!r}")
    if max(minutes) - min(minutes) >= len(minutes):
        raise EdgedError(f"{files[0]}: the columns of some minutes are missing")
    places = [minutes[minute] for minute in sorted(minutes)]
    counts: dict[tuple[str, str], NDArray[np.int32]] = {}
    clients = {}
    for row in rows:
        key = function_of(row, columns["hashapp"], columns["hashfunction"])
        # A function with two triggers has two rows.
        counts[key] = _counts(row, places) + counts.get(key, 0)
        clients[key] = row.text(columns[column_key(client)]) if client else ""
    if not counts:
        raise EdgedError(f"{files[0]} holds no calls to replay")
    seconds, megabytes = _means(files[1:])
    sharers = Counter(app for app, _ in counts)
    notes = [f"time 0 is its first column, minute {min(minutes)}"] if min(minutes) > 1 else []
    memory = {key: megabytes[key[0]] / sharers[key[0]] for key in counts if key[0] in megabytes}
    names = [function_name(*key) for key in counts]
    return _Day(
        names if len(set(names)) == len(names) else ["-".join(key)[-128:] for key in counts],
        list(clients.values()),
        np.array(list(counts.values())),
        _completed(list(counts), seconds, "run time", notes),
        [
            round(mb * 1e6) if mb else None
            for mb in _completed(list(counts), memory, "memory", notes)
        ],
        notes,
    )


def _counts(row: Row, places: list[int]) -> NDArray[np.int32]:
    if len(row.cells) <= places[-1]:
        raise row.error(f"it has {len(row.cells)} columns, and the header has {places[-1] + 1}")
    counts = np.zeros(len(places), np.int32)
    for minute, column in enumerate(places):
        if row.cells[column] != "0":
            count = row.number(column, 0.0)
            if not (0 <= count <= _MOST_A_MINUTE and count.is_integer()):
                raise row.error(
                    f"column {column + 1}: {count:g} is not 0 to {_MOST_A_MINUTE:,} calls"
                )
            counts[minute] = count
    return counts


def _means(files: tuple[Path, ...]) -> tuple[dict[tuple[str, str], float], dict[str, float]]:
    """Each function's seconds, and each app's megabytes."""
    seconds, megabytes = {}, {}
    for kind, header, rows in map(_open, files):
        columns = columns_of(header)
        for row in rows:
            app = row.text(columns["hashapp"])
            if kind == "memory":
                if row.number(columns["averageallocatedmb"], 0.0) > 0:
                    megabytes[app] = amount(row, columns["averageallocatedmb"])
            elif (mean := row.number(columns["average"], -1.0)) >= 0:
                seconds[app, row.text(columns["hashfunction"])] = mean / 1000
    return seconds, megabytes


def _completed(
    keys: list[K], known: dict[K, float], what: str, notes: list[str]
) -> list[float | None]:
    values = [known[key] for key in keys if key in known]
    if not values:
        notes.append(f"no file beside it gives their {what}")
    elif len(values) < len(keys):
        notes.append(f"the median {what} given to {len(keys) - len(values):,} functions with none")
    usual = statistics.median(values) if values else None
    return [known.get(key, usual) for key in keys]
