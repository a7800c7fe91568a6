"""Reads CSV files, detecting their delimiter and decimal mark."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edged.errors import EdgedError
from edged.files.numerals import parse_number, readings
from edged.files.text import StrPath, open_text

# On a tie the first wins: commas also stand inside numbers, and the others seldom do.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n?', re.IGNORECASE)
# No text holds this, so a last line of it shows if an open quote has swallowed the rest.
_END = "\0"
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 18


@dataclass(slots=True)
class Row:
    path: StrPath
    line: int
    cells: list[str]  # Without padding, and without the empty cells that end the row.
    decimal: str | None  # The mark. None if the start of the file does not tell.

    def text(self, column: int) -> str:
        """A cell, counted from 0; empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    def number(self, column: int, default: float | None = None) -> float:
        """A cell as a finite number. An empty one gives `default`, if there is one."""
        text = self.text(column)
        if not text:
            if default is None:
                raise self.error(f"column {column + 1} is empty, and needs a number")
            return default
        if self.decimal == ".":
            try:
                if math.isfinite(value := float(text)):
                    return value
            except ValueError:
                pass
        try:
            return parse_number(text, self.decimal)
        except EdgedError as error:
            raise self.error(f"column {column + 1}: {error}") from None

    def is_number(self, column: int) -> bool:
        """Whether a cell looks like a number, which tells data from a header."""
        return bool(readings(self.text(column)))

    def error(self, message: str) -> EdgedError:
        return EdgedError(f"{self.path}, line {self.line}: {message}")


def read_rows(path: StrPath) -> Iterator[Row]:
    """Every row that is not blank, the header included, without holding the file in memory."""
    with open_text(path) as lines:
        sample = _sample(lines)
        declared = _DECLARATION.fullmatch(sample[0]) if sample else None
        if declared and declared[1] not in '" ':
            delimiter = declared[1]
            sample[0] = "\n"
        else:
            splits = {d: sum(len(row) > 1 for row in _sample_rows(sample, d)) for d in _DELIMITERS}
            delimiter = max(splits, key=splits.__getitem__)
        decimal = _decimal_mark(sample, delimiter)
        line = 1
        try:
            for line_after, cells in _split(itertools.chain(sample, lines, [_END]), delimiter):
                if cells and cells[-1].endswith(_END):
                    if line_after > line + 1:
                        raise csv.Error("the file ends inside a cell")
                    return
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(path, line, cells, decimal)
                line = line_after
        except csv.Error as error:
            raise EdgedError(f"{path}, line {line}: {error}; is a quote left open?") from None


def _sample(lines: Iterator[str]) -> list[str]:
    sample, characters = [], 0
    for line in itertools.islice(lines, _SAMPLE_LINES):
        sample.append(line)
        characters += len(line)
        if characters > _SAMPLE_CHARACTERS:
            break
    return sample


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, after the number of the line that follows it."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num + 1, [cell.strip() for cell in cells]


def _sample_rows(sample: list[str], delimiter: str) -> list[list[str]]:
    try:
        return [cells for _, cells in _split(sample, delimiter) if any(cells)]
    except csv.Error:
        return []


def _decimal_mark(sample: list[str], delimiter: str) -> str | None:
    votes: Counter[str] = Counter()
    for cell in itertools.chain.from_iterable(_sample_rows(sample, delimiter)):
        if not cell.isdecimal() and len(marks := readings(cell)) == 1:
            votes.update(marks.keys())
    if votes:
        return votes.most_common(1)[0][0]
    # Spreadsheets choose semicolons where the comma is decimal, and there 1.234 is a whole number.
    return None if delimiter == ";" else "."
