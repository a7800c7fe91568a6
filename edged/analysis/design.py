"""Reads a 2^k r design from a campaign's results, or from any CSV file."""

import json
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from edged.analysis.factorial import Design
from edged.errors import EdgedError
from edged.files import units
from edged.files.settings import suggestion
from edged.files.tabular import Row, read_rows
from edged.files.text import StrPath, read_text

Level = float | str

_BOOKKEEPING = ("run", "replication", "seed")
_LOW_AND_HIGH = [
    pair.split("/")
    for pair in (
        *("low/high", "lo/hi", "l/h", "-/+", "min/max", "small/large", "slow/fast"),
        *("no/yes", "n/y", "false/true", "off/on", "without/with"),
    )
]


def read_design(path: StrPath, metric: str, factors: Sequence[str] | None = None) -> Design:
    """Read a campaign's folder or a CSV file.

    Unless they are named, the factors are those of the campaign.json beside the file, or else
    every column but the metric, `run`, `replication` and `seed`.
    """
    file = Path(path, "results.csv") if Path(path).is_dir() else Path(path)
    header, rows = _read_table(file, metric)
    campaign = _campaign_levels(file, header.cells)
    response = _column(header, metric)
    if factors is None:
        factors = [name for name, levels in campaign.items() if len(levels) > 1] or [
            name
            for column, name in enumerate(header.cells)
            if name and column != response and name.casefold() not in _BOOKKEEPING
        ]
    columns = list(dict.fromkeys(_column(header, name) for name in factors))
    _check_factors(header, columns, response)

    levels = {}
    combinations = [0] * len(rows)
    for bit, column in enumerate(columns):
        name = header.cells[column]
        levels[name], is_high = _split(rows, column, name, campaign.get(name))
        combinations = [n | high << bit for n, high in zip(combinations, is_high, strict=True)]
    responses: defaultdict[int, list[float]] = defaultdict(list)
    for row, combination in zip(rows, combinations, strict=True):
        responses[combination].append(_response(row, response, metric))
    _check_balance(file, levels, {n: len(values) for n, values in responses.items()})
    return Design(metric, levels, np.array([responses[n] for n in sorted(responses)]))


def _read_table(file: Path, metric: str) -> tuple[Row, list[Row]]:
    """The header, which a title may precede, and the rows below it."""
    rows = list(read_rows(file))
    if not rows:
        raise EdgedError(f"{file} is empty")
    headers = (row for row in rows if len(row.cells) > 1 and _find(row, metric))
    header = next(headers, None) or max(rows, key=lambda row: len(row.cells))
    _column(header, metric)
    below = [row for row in rows if row.line > header.line and row.cells != header.cells]
    if not below:
        raise EdgedError(f"{file} has a header and no runs")
    for row in below:
        if len(row.cells) > len(header.cells):
            raise row.error(
                f"{len(row.cells)} cells under {len(header.cells)} headings;"
                " put quotes round a number with a decimal comma"
            )
    return header, below


def _find(header: Row, name: str) -> list[int]:
    exact = [n for n, cell in enumerate(header.cells) if cell == name]
    return exact or [n for n, cell in enumerate(header.cells) if cell.casefold() == name.casefold()]


def _column(header: Row, name: str) -> int:
    found = _find(header, name)
    if not found:
        raise header.error(f"no column is named {name!r}; {suggestion(name, header.cells)}")
    if len(found) > 1:
        raise header.error(f"{len(found)} columns are named {name!r}")
    return found[0]


def _check_factors(header: Row, columns: list[int], response: int) -> None:
    if not columns:
        raise header.error("there is no column for a factor")
    for column in columns:
        name = header.cells[column]
        if column == response:
            raise header.error(f"{name!r} cannot be both the metric and a factor")
        if name == "mean" or "*" in name:
            raise header.error(
                f"a factor named {name!r} would be mistaken for an effect; rename the column,"
                " or name the factors with --factors"
            )


def _campaign_levels(file: Path, columns: list[str]) -> dict[str, list[object]]:
    description = file.with_name("campaign.json")
    if not description.is_file():
        return {}
    try:
        listed = json.loads(read_text(description))["factors"]
        factors = {name: list(levels) for name, levels in listed.items()}
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise EdgedError(f"{description}: cannot read its factors and levels: {error}") from None
    # Some other CSV file may have been saved in a campaign's folder.
    return factors if file.name == "results.csv" or set(factors) <= set(columns) else {}


def _split(
    rows: list[Row], column: int, name: str, stated: list[object] | None
) -> tuple[tuple[str, str], list[bool]]:
    """A factor's low and high level as they are written, and whether each row has the high one."""
    values: list[Level] = []
    written: dict[Level, Row] = {}
    for row in rows:
        if not row.text(column):
            raise row.error(f"the factor {name!r} has no level")
        values.append(row.number(column) if row.is_number(column) else _word(row.text(column)))
        written.setdefault(values[-1], row)
    if len(written) != 2:
        found = [f"{row.text(column)!r} (line {row.line})" for row in written.values()]
        raise EdgedError(
            f"{rows[0].path}: a factor needs two levels, and {name!r} has {len(found)}:"
            f" {', '.join(found[:4])}{', ...' if len(found) > 4 else ''};"
            " if it is no factor, name those that are with --factors"
        )
    low, high = _in_stated_order(list(written), stated or []) or _in_order(list(written))
    names = written[low].text(column), written[high].text(column)
    return names, [value == high for value in values]


def _word(text: str) -> str:
    """Text without what differs between JSON, Python and a spreadsheet."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in plain if c not in "'\" ")


def _in_stated_order(levels: list[Level], stated: list[object]) -> list[Level] | None:
    ordered = []
    for value in stated:
        spellings: list[object] = [_word(str(value)), _word(json.dumps(value))]
        with suppress(ValueError):
            spellings.append(float(str(value)))
        ordered += [level for level in levels if level in spellings]
    return ordered if len(set(ordered)) == len(ordered) == 2 else None


def _in_order(levels: list[Level]) -> Sequence[Level]:
    if all(isinstance(level, float) for level in levels):
        return sorted(levels, key=float)
    for pair in _LOW_AND_HIGH:
        if set(pair) == set(levels):
            return pair
    for quantity in (units.duration, units.size, units.rate):
        with suppress(EdgedError):
            return sorted(levels, key=quantity)
    return sorted(levels, key=str)


def _response(row: Row, column: int, metric: str) -> float:
    text = row.text(column)
    if text.casefold() in ("", "nan", "inf"):
        raise row.error(f"{metric} is {text or 'empty'}, and every run needs a finite value")
    return row.number(column)


def _check_balance(file: Path, levels: dict[str, tuple[str, str]], runs: dict[int, int]) -> None:
    def describe(combination: int) -> str:
        pairs = enumerate(levels.items())
        return ", ".join(f"{name}={pair[combination >> bit & 1]}" for bit, (name, pair) in pairs)

    needed = 1 << len(levels)
    if len(runs) < needed:
        missing = next(n for n in range(needed) if n not in runs)
        raise EdgedError(
            f"{file}: the design is incomplete: {len(levels)} factors make {needed:,} combinations"
            f" and there are runs for {len(runs):,}; none has {describe(missing)}"
        )
    usual = Counter(runs.values()).most_common(1)[0][0]
    for combination, count in runs.items():
        if count != usual:
            raise EdgedError(
                f"{file}: the design is unbalanced: every combination needs as many runs, but"
                f" {describe(combination)} has {count} where others have {usual}"
            )
