"""Parses the timestamps in a trace's column, as numbers or as dates."""

import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime

from edged.files.tabular import Row

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}

_EPOCH, _NAIVE_EPOCH = datetime.fromtimestamp(0, UTC), datetime(1970, 1, 1)
_NAMED_UNIT = re.compile(r"[\s_(\[-](ns|us|ms|s)[)\]]?$|(?<=[a-z])(Ns|Us|Ms)$")
_DATE_AND_CLOCK = re.compile(r"(.+?),?[ T]+(\d\d?)(:.*?)\s*(?:UTC|GMT)?")
# Not 01/02/2024, which is in January or in February as the country has it.
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d %b %Y", "%d/%b/%Y", "%b %d, %Y")
# Unix time from 2001 to 2286, in each unit.
_UNIX = {unit: (1e9 / UNITS[unit], 1e10 / UNITS[unit]) for unit in ("ms", "us", "ns")}


def unit_in_name(column: str) -> str | None:
    """As in `duration_ms` or `Time (us)`."""
    match = _NAMED_UNIT.search(column)
    return (match[1] or match[2]).lower() if match else None


def unit_of_epoch(value: float) -> str:
    return next((unit for unit, (low, high) in _UNIX.items() if low <= value < high), "s")


def time_reader(column: int, unit: str | None) -> Callable[[Row], float]:
    """Seconds, from numbers in `unit` or else from dates. A date with no zone is in UTC."""
    if unit is not None:
        per_second = round(1 / UNITS[unit], 9) if UNITS[unit] < 1 else 1 / UNITS[unit]
        return lambda row: row.number(column) / per_second

    def from_date(row: Row) -> float:
        try:
            time = datetime.fromisoformat(row.text(column))
        except ValueError:
            time = _loosely(row, column)
        return (time - (_EPOCH if time.tzinfo else _NAIVE_EPOCH)).total_seconds()

    return from_date


def _loosely(row: Row, column: int) -> datetime:
    text = row.text(column)
    if match := _DATE_AND_CLOCK.fullmatch(text):
        for form in _DATES:
            with contextlib.suppress(ValueError):
                day = datetime.strptime(match[1], form).date()
                return datetime.fromisoformat(f"{day} {match[2]:0>2}{match[3]}")
    raise row.error(
        f"column {column + 1}: {text[:40]!r} is not a time; write all as numbers, or all as dates"
        " with the year first, such as 2023-11-16 18:17:03.98"
    )
