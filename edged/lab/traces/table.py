"""Reads a CSV file with a row for each call, and works out its columns."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.files.tabular import Row, read_rows
from edged.lab.traces.base import (
    Costs,
    Record,
    amount,
    column_key,
    columns_of,
    function_name,
    function_of,
)
from edged.lab.traces.listed import Listed
from edged.lab.traces.times import UNITS, time_reader, unit_in_name, unit_of_epoch

ROLES = ("time", "end", "duration", "size", "tokens_in", "tokens_out", "lambda", "client")
BYTES_A_TOKEN = 4
HEADER_ROWS = 100  # Titles and remarks may stand above the header.

_OWN = {"time": "time", "size": "input_size"}
_OWN_OPTIONAL = {"lambda": "lambda_name", "client": "client"}
_AZURE = (
    {"time": "TIMESTAMP", "tokens_in": "ContextTokens", "tokens_out": "GeneratedTokens"},
    {"end": "end_timestamp", "duration": "duration", "lambda": "func", "app": "app"},
)


class Columns(NamedTuple):
    """Counted from 0."""

    time: int | None = None
    end: int | None = None
    duration: int | None = None
    size: int | None = None
    tokens_in: int | None = None
    tokens_out: int | None = None
    name: int | None = None
    client: int | None = None
    app: int | None = None


@dataclass(frozen=True)
class Table(Listed):
    header_line: int  # 0 if there is none.
    columns: Columns
    time_unit: str | None  # None for dates.
    duration_unit: str
    costs: Costs
    assumed: tuple[str, ...]

    @property
    def anonymous(self) -> bool:
        return self.columns.name is None or self.columns.app is not None

    def notes(self) -> list[str]:
        return list(self.assumed)

    def rows(self) -> Iterator[Record]:
        at, end, duration, size, tokens_in, tokens_out, name, client, app = self.columns
        time_of = time_reader(_either(at, end), self.time_unit)
        unit, costs = UNITS[self.duration_unit], self.costs
        name_of = _name_reader(name, app)
        header = None
        for row in read_rows(self.files[0]):
            if row.line <= self.header_line:
                header = row.cells
            if row.line <= self.header_line or row.cells == header:  # As `cat` of two files gives.
                continue
            time, length, operations = time_of(row), None, None
            if tokens_in is not None:
                tokens = amount(row, tokens_in)
                length, operations = round(tokens * BYTES_A_TOKEN), tokens * costs.token_in
            if tokens_out is not None:
                operations = (operations or 0.0) + amount(row, tokens_out) * costs.token_out
            if duration is not None:
                seconds = amount(row, duration) * unit
                operations = seconds * costs.second
                if at is None:
                    time -= seconds
            if size is not None:
                length = _whole_bytes(row, size)
            yield time, "" if client is None else row.text(client), name_of(row), length, operations


def _either(one: int | None, other: int | None) -> int:
    return next(column for column in (one, other) if column is not None)


def _name_reader(name: int | None, app: int | None) -> Callable[[Row], str]:
    if name is None:
        return lambda row: ""
    if app is None:
        return lambda row: row.text(name)
    joined = functools.lru_cache(maxsize=4096)(function_name)
    return lambda row: joined(*function_of(row, app, name))


def _whole_bytes(row: Row, column: int) -> int:
    size = row.number(column)
    if size < 0 or not size.is_integer():
        raise row.error(f"a size of {size:g} is not a whole number of bytes")
    return int(size)


def open_table(
    file: Path, named: Mapping[str, str | int], units: Mapping[str, str], costs: Costs
) -> Table:
    """`named` gives columns by role, as names or numbers from 1. They add to a known header's."""
    rows = list(itertools.islice(read_rows(file), HEADER_ROWS))
    header, found = _header(file, rows, named)
    found["name"] = found.pop("lambda", None)
    columns = Columns(**found)
    if columns.time is None and None in (columns.end, columns.duration):
        raise EdgedError(f"{file}: name the column of the time, or those of the end and duration")
    header_line = header.line if header else 0
    first = next((row for row in rows if row.line > header_line), None)
    if first is None:
        raise EdgedError(f"{file} holds no calls to replay")

    def stated_unit(key: str, column: int) -> str | None:
        return units.get(key) or (unit_in_name(header.text(column)) if header else None)

    assumed, time_unit, duration_unit = [], None, "s"
    if first.is_number(at := _either(columns.time, columns.end)):
        time_unit = stated_unit("time", at) or unit_of_epoch(first.number(at))
        if "time" not in units and (time_unit != "s" or {"time", "end"} & named.keys()):
            assumed.append(f"times taken to be in {time_unit} (units.time)")
    if columns.duration is not None:
        duration_unit = stated_unit("duration", columns.duration) or "s"
        if "duration" not in units and "duration" in named:
            assumed.append(f"durations taken to be in {duration_unit} (units.duration)")
        assumed.append(f"a recorded second costs {costs.second:g} operations (cost)")
    elif columns.tokens_in is not None or columns.tokens_out is not None:
        prices = f"{costs.token_in:g} operations in and {costs.token_out:g} out"
        assumed.append(f"a token costs {prices} (cost)")
    return Table((file,), header_line, columns, time_unit, duration_unit, costs, tuple(assumed))


def _header(
    file: Path, rows: list[Row], named: Mapping[str, str | int]
) -> tuple[Row | None, dict[str, int | None]]:
    numbered = {role: n - 1 for role, n in named.items() if isinstance(n, int)}
    by_name = {role: name for role, name in named.items() if isinstance(name, str)}
    for row in rows:
        present = columns_of(row)
        known = _known_columns(present)
        if (known or by_name) and all(column_key(name) in present for name in by_name.values()):
            if "lambda" in named:
                known.pop("app", None)
            found = {role: present[column_key(name)] for role, name in (known | by_name).items()}
            return row, {**found, **numbered}
    if not rows:
        raise EdgedError(f"{file} holds no calls to replay")
    if numbered and not by_name:
        has_header = not any(cell[:1].isdigit() for cell in rows[0].cells)
        return rows[0] if has_header else None, dict(numbered)
    likely = max(rows, key=lambda row: len(row.cells))
    for role, name in by_name.items():
        if column_key(name) not in columns_of(likely):
            hint = suggestion(name, likely.cells[:30])
            raise EdgedError(f"{file}: columns.{role}: there is no column {name!r}; {hint}")
    raise EdgedError(
        f"{file}: found no header of an Azure trace, nor one with the columns time, input_size;"
        f' name its columns, as in columns = {{ time = "{likely.cells[0][:40]}" }}'
    )


def _known_columns(present: Mapping[str, int]) -> dict[str, str]:
    for layout in (_OWN, *_AZURE):
        if all(column_key(name) in present for name in layout.values()):
            optional = _OWN_OPTIONAL if layout is _OWN else {}
            return layout | {role: n for role, n in optional.items() if column_key(n) in present}
    return {}
