"""Writes results safely: it escapes users' text, and overwrites only edged's own files."""

import csv
import io
import json
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from edged.errors import EdgedError
from edged.files.text import StrPath

# Our pictures and pages carry this, so that they can be told from a user's own files.
MARK = "Made by edged"
_LARGEST_OUTPUT = 1 << 26


@dataclass(frozen=True)
class Table:
    """Text for people to read. The first column names the row, and the others are figures."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    exact: Sequence[Sequence[str]] = ()  # For CSV, with a header, if `rows` would not serve.

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]).rstrip()
            for name, *figures in lines
        ]
        return "\n  ".join([printable(self.title), *aligned])


def columns(rows: Iterable[Sequence[str]]) -> str:
    """Rows of words, aligned on the left."""
    lines = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def to_json(value: object) -> str:
    """Strict JSON, in which NaN is null and infinity is "inf"."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def check_replaceable(path: StrPath) -> None:
    file = Path(path)
    if file.is_dir():
        raise EdgedError(f"{path} is a folder: name a file")
    size = file.stat().st_size if file.is_file() else 0
    if size and (size > _LARGEST_OUTPUT or MARK.encode() not in file.read_bytes()):
        raise EdgedError(f"{path} exists and edged did not make it: remove it or name another")


def folder_for(what: str, path: StrPath) -> Path:
    if Path(path).exists() and not Path(path).is_dir():
        raise EdgedError(f"{path} is a file: name a folder for {what}")
    return Path(path)


def write_file(path: StrPath, content: bytes) -> Path:
    """Write a picture or page, replacing only an earlier one of ours."""
    check_replaceable(path)
    file = Path(path)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
    return file
