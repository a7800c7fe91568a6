"""Reads millions of SQLite rows into NumPy arrays.

Fetching rows makes a Python object of every value. It is three times quicker to have SQLite join
a batch of one column into a string, and to parse that in one step.
"""

import itertools
import json
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_ROWS_A_STEP = 50_000
_NULL = -1
_BILLION = 1e9


@dataclass(frozen=True)
class Column:
    aggregate: str
    parse: Callable[[str], Array]


class Labels:
    """Numbers names in the order in which they are first seen."""

    def __init__(self) -> None:
        self._numbers: defaultdict[str, int] = defaultdict(itertools.count().__next__)

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def count(self, numbers: Array) -> dict[str, int]:
        counts, names = np.bincount(numbers), self.names
        return {names[number]: int(counts[number]) for number in np.flatnonzero(counts)}

    def column(self, expression: str) -> Column:
        return Column(f"json_group_array(ifnull({expression}, ''))", self._parse)

    def _parse(self, text: str) -> Array:
        return np.fromiter(map(self._numbers.__getitem__, json.loads(text or "[]")), np.int32)


def integers(expression: str, dtype: type[np.integer[Any]] = np.int64) -> Column:
    return Column(
        f"group_concat(ifnull({expression}, {_NULL}))",
        lambda text: np.fromstring(text, dtype, sep=","),
    )


def reals(expression: str) -> Column:
    """To nine decimals, since SQLite prints integers far faster than reals. NULL becomes NaN."""
    billionths = integers(f"CAST(({expression}) * {_BILLION} + 0.5 AS INTEGER)")

    def parse(text: str) -> Array:
        values = billionths.parse(text)
        return np.where(values == _NULL, np.nan, values / _BILLION)

    return Column(billionths.aggregate, parse)


@dataclass(frozen=True)
class Selection:
    """Some rows of a table."""

    connections: Iterable[sqlite3.Connection]
    table: str
    where: str
    parameters: Mapping[str, object]

    def batches(
        self, columns: Mapping[str, Column], sample: int | None = None
    ) -> Iterator[dict[str, Array]]:
        """The rows, a few at a time. `sample` looks at only so many a file, drawn at random."""
        aggregates = ", ".join(column.aggregate for column in columns.values())
        for connection in self.connections:
            for rows in self._row_ranges(connection, sample):
                query = f"SELECT {aggregates} FROM {self.table} WHERE rowid {rows} AND {self.where}"
                texts = connection.execute(query, self.parameters).fetchone()
                yield {
                    name: column.parse(text or "")
                    for (name, column), text in zip(columns.items(), texts, strict=True)
                }

    def _row_ranges(self, connection: sqlite3.Connection, sample: int | None) -> list[str]:
        first, last = connection.execute(
            f"SELECT (SELECT min(rowid) FROM {self.table}), (SELECT max(rowid) FROM {self.table})"
        ).fetchone()
        if first is None:
            return []
        if sample is not None and last - first >= sample:
            drawn = first + np.random.default_rng(0).choice(last - first + 1, sample, replace=False)
            return [f"IN ({','.join(map(str, drawn))})"]
        starts = range(first, last + 1, _ROWS_A_STEP)
        return [f"BETWEEN {start} AND {start + _ROWS_A_STEP - 1}" for start in starts]

    def read(self, columns: Mapping[str, Column], sample: int | None = None) -> dict[str, Array]:
        result = Columns({name: column.parse("").dtype for name, column in columns.items()})
        for batch in self.batches(columns, sample):
            result.extend(batch)
        return result.arrays()


class Columns:
    """Arrays that grow in place: concatenating chunks would need twice the memory."""

    def __init__(self, types: Mapping[str, Any]) -> None:
        self._types = types
        self._buffers = {name: bytearray() for name in types}

    def extend(self, arrays: Mapping[str, Array]) -> None:
        for name, buffer in self._buffers.items():
            buffer += np.ascontiguousarray(arrays[name], self._types[name]).data

    def arrays(self) -> dict[str, Array]:
        return {name: np.frombuffer(self._buffers[name], self._types[name]) for name in self._types}


def rows_by_label(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label that occurs, with the positions at which it does."""
    counts = np.bincount(labels)
    # NumPy sorts small integers by radix, in linear time.
    order = np.argsort(labels.astype(np.min_scalar_type(len(counts))), kind="stable")
    ends = np.cumsum(counts)
    for label in np.flatnonzero(counts):
        yield int(label), order[ends[label] - counts[label] : ends[label]]
