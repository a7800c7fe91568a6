"""Reads Telecom Italia's traces and their re-exports, a row at a time."""

import itertools
import re
from array import array
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edged.errors import EdgedError
from edged.files.tabular import Row, read_rows
from edged.files.text import StrPath
from edged.lab.milan.city import CELLS, SLOT_MINUTES, SLOTS, City
from edged.lab.milan.times import parse_moment

_HEADINGS = {
    "cell": re.compile(r"(square|grid|cell)(id)?"),
    "time": re.compile(r"(date)?time(interval|stamp)?"),
    "internet": re.compile(r"internet.*"),
}
_MISSING = frozenset(["", "NA", "N/A", "NaN", "nan", "NULL", "null", "None"])
_MOST_TITLE_LINES = 20
_MOST_DAYS = 64  # A bit for each. The whole data set has 62.
_MOST_SPELLINGS = 100_000
_SLOTS_AN_HOUR = 60 // SLOT_MINUTES


@dataclass(frozen=True)
class _Layout:
    cell: int
    time: int
    internet: int
    width: int
    header: list[str] | None = None


_RAW = _Layout(cell=0, time=1, internet=7, width=8)


def read_city(path: StrPath) -> City:
    """Sum a trace's internet activity over country codes, and average it over days."""
    layout, rows = _find_layout(path, read_rows(path))
    totals = _Totals(layout)
    for row in rows:
        if row.cells != layout.header:  # Files that were joined repeat it.
            totals.add(row)
    if not any(totals.sums):
        raise EdgedError(f"{path}: column {layout.internet + 1} holds no internet activity")
    return totals.city(Path(path).name)


def is_wide(header: Row) -> bool:
    return sum(bool(re.fullmatch(r"slot\W?_?\d+", c, re.IGNORECASE)) for c in header.cells) > 1


def cell_id(row: Row, column: int) -> int:
    number = row.number(column)
    if not (number.is_integer() and 1 <= number <= CELLS):
        raise row.error(f"{row.text(column)!r} is not a cell: they go from 1 to {CELLS}")
    return int(number)


def _find_layout(path: StrPath, rows: Iterator[Row]) -> tuple[_Layout, Iterator[Row]]:
    for row in itertools.islice(rows, _MOST_TITLE_LINES):
        if is_wide(row):
            raise row.error(
                "this form has a column for each slot and does not say when they were;"
                " convert it with python -m tools.convert_milan"
            )
        if row.is_number(0) and len(row.cells) > 2:
            return _RAW, itertools.chain([row], rows)
        names = [re.sub(r"[\W_]", "", cell.lower()) for cell in row.cells]
        found = {
            kind: [column for column, name in enumerate(names) if pattern.fullmatch(name)]
            for kind, pattern in _HEADINGS.items()
        }
        if sum(map(bool, found.values())) >= 2:
            for kind, columns in found.items():
                if len(columns) != 1:
                    raise row.error(f"expected one {kind} column, and found {len(columns)}")
            cell, time, internet = (columns[0] for columns in found.values())
            return _Layout(cell, time, internet, len(names), row.cells), rows
    raise EdgedError(
        f"{path}: not a Milan trace: expected the eight raw fields, or a header such as"
        " square_id,time_interval,internet"
    )


class _Totals:
    """For each cell and slot, the sum of its activity and the days on which it had a row."""

    def __init__(self, layout: _Layout) -> None:
        self.sums = array("d", [0]) * (CELLS * SLOTS)
        self._days_seen = array("Q", [0]) * (CELLS * SLOTS)
        self._layout = layout
        self._day_bits: dict[Hashable, int] = {}
        self._zoned = True
        # Millions of rows have only thousands of distinct cells and times.
        self._cells: dict[str, int] = {}
        self._times: dict[str, tuple[int, int]] = {}

    def add(self, row: Row) -> None:
        layout = self._layout
        if len(row.cells) > layout.width:
            raise row.error(f"expected at most {layout.width} fields, and found {len(row.cells)}")
        cell = self._cells.get(row.text(layout.cell)) or self._new_cell(row)
        slot, day_bit = self._times.get(row.text(layout.time)) or self._new_time(row)
        index = (cell - 1) * SLOTS + slot
        self._days_seen[index] |= day_bit
        if row.text(layout.internet) not in _MISSING:
            activity = row.number(layout.internet)
            if activity < 0:
                raise row.error(f"activity cannot be negative, and is {activity:g}")
            self.sums[index] += activity

    def _new_cell(self, row: Row) -> int:
        if len(self._cells) > _MOST_SPELLINGS:
            self._cells.clear()
        return self._cells.setdefault(row.text(self._layout.cell), cell_id(row, self._layout.cell))

    def _new_time(self, row: Row) -> tuple[int, int]:
        text = row.text(self._layout.time)
        try:
            moment = parse_moment(text)
        except EdgedError as error:
            raise row.error(str(error)) from None
        self._zoned &= moment.zoned
        bit = self._day_bits.setdefault(moment.day, 1 << len(self._day_bits))
        if len(self._day_bits) > _MOST_DAYS:
            raise row.error(f"a file may cover at most {_MOST_DAYS} days")
        if len(self._times) > _MOST_SPELLINGS:
            self._times.clear()
        return self._times.setdefault(text, (moment.slot, bit))

    def city(self, name: str) -> City:
        seen = np.frombuffer(self._days_seen, np.uint64)
        days = np.zeros(len(seen), np.uint8)
        for bit in self._day_bits.values():
            days += (seen & np.uint64(bit)) != 0
        with np.errstate(invalid="ignore"):
            grid = (np.frombuffer(self.sums) / days).reshape(CELLS, SLOTS)

        notes = []
        if len(self._day_bits) > 1:
            notes.append(f"the mean of {len(self._day_bits)} days")
        if not self._zoned:
            notes.append("its times name no zone and are taken as Rome's")
        slots = np.flatnonzero(days.reshape(CELLS, SLOTS).any(axis=0))
        # A single Unix time on the hour is more likely the first slot of a raw file.
        if not (slots % _SLOTS_AN_HOUR).any() and (len(slots) > 1 or not self._zoned):
            grid = np.repeat(grid[:, ::_SLOTS_AN_HOUR] / _SLOTS_AN_HOUR, _SLOTS_AN_HOUR, axis=1)
            notes.append("it is hourly, so each hour is spread evenly over six slots")
        return City(name, grid, notes)
