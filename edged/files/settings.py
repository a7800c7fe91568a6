"""Reads typed settings from TOML, with errors that name the file, the key and the fix."""

import difflib
import math
import re
import reprlib
import sys
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

from edged.errors import EdgedError
from edged.files import units
from edged.files.numerals import parse_number
from edged.files.text import StrPath, read_text

T = TypeVar("T")
D = TypeVar("D")


class Required(Enum):
    REQUIRED = "required"


REQUIRED = Required.REQUIRED

_HINTS = {
    r"^\s*```": "remove the lines of backticks",
    r"[\u201c\u201d\u2018\u2019]": 'write straight quotes, as in "text"',
    r"[\u00a0\u202f\u200b]": "replace its no-break or zero-width space with a plain one",
    r"=\s*[+-]?\d+,\d": "write numbers with a decimal point, and no commas",
    r"=\s*[\d.]+\s*(?![eE][+-]?\d)[^\W\d_]": 'put a quantity in quotes, as in "100 ms"',
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*(?!true|false)[^\W\d]": "put text in quotes",
}


def load_toml(path: StrPath) -> "Section":
    """The top of a TOML file."""
    return parse_toml(read_text(path), path)


def parse_toml(text: str, file: StrPath) -> "Section":
    try:
        return Section(tomllib.loads(text), file)
    except (ValueError, RecursionError) as error:
        raise EdgedError(f"{file}: not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, complaint: str) -> str:
    place = re.search(r"\(at line (\d+), column \d+\)$", complaint)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
    return f"; {hints[0]}" if hints else ""


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    """Puts `place` in front of the message of any EdgedError."""
    try:
        yield
    except EdgedError as error:
        raise EdgedError(f"{place}: {error}") from None


def suggestion(word: str, valid: Collection[str]) -> str:
    """The end of a message about a wrong word: the nearest valid one, or else all of them."""
    by_lower_case = {name.lower(): name for name in valid}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"did you mean {by_lower_case[nearest[0]]!r}?"
    return f"expected one of: {', '.join(valid)}"


class Section:
    """A table of a TOML file.

    Call `allow` first, so that a mistyped key is reported as such and not as a missing one. A
    getter without a default requires its key. `minimum` and `maximum` are inclusive, and `positive`
    excludes zero.
    """

    def __init__(self, table: Mapping[str, Any], file: StrPath, path: str = "") -> None:
        self.table = table
        self.file = file
        self.path = path  # Such as "lambdas.ar"; empty at the top.

    def __contains__(self, key: object) -> bool:
        return key in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table)

    @property
    def folder(self) -> Path:
        """The absolute folder of the file."""
        return Path(self.file).absolute().parent

    def error(self, message: str, key: str | None = None) -> EdgedError:
        """An error about this table, or about one of its keys."""
        place = self.path if key is None else self._path_of(key)
        return EdgedError(": ".join(filter(None, [str(self.file), place, message])))

    def allow(self, *keys: str) -> "Section":
        """Refuse any other key."""
        for key in self.table:
            if key not in keys:
                raise self.error(f"unknown key; {suggestion(key, keys)}", key)
        return self

    def refuse(self, reason: str, *keys: str) -> None:
        """Refuse these keys, which do not apply here."""
        for key in keys:
            if key in self.table:
                raise self.error(f"remove it: {reason}", key)

    def get(self, key: str, convert: Callable[[Any], T], default: D | Required = REQUIRED) -> T | D:
        """A value through `convert`, whose EdgedError gains the file and the key."""
        if key not in self.table:
            if isinstance(default, Required):
                raise self._missing(key)
            return default
        try:
            return convert(self.table[key])
        except EdgedError as error:
            raise self.error(str(error), key) from None

    def array(
        self, key: str, convert: Callable[[Any], T], default: D | Required = REQUIRED
    ) -> list[T] | D:
        """A list, each item through `convert`. A single value is a list of one."""
        return self.get(key, lambda v: [*map(convert, v if isinstance(v, list) else [v])], default)

    def text(self, key: str, default: D | Required = REQUIRED) -> str | D:
        return self.get(key, as_text, default)

    def boolean(self, key: str, default: D | Required = REQUIRED) -> bool | D:
        return self.get(key, lambda value: _typed(value, bool, "true or false"), default)

    def choice(
        self, key: str, options: Collection[str], default: D | Required = REQUIRED
    ) -> str | D:
        def convert(value: object) -> str:
            word = as_text(value)
            if word in options:
                return word
            for option in options:
                if option.casefold() == word.strip().casefold():
                    return option
            raise EdgedError(f"{reprlib.repr(word)} is not known; {suggestion(word, options)}")

        return self.get(key, convert, default)

    def file_path(self, key: str, default: D | Required = REQUIRED) -> Path | D:
        """An absolute path. A relative one starts from the folder of this file."""
        return self.get(key, lambda value: self.folder / _as_path(value), default)

    def integer(self, key: str, default: D | Required = REQUIRED, **limits: float) -> int | D:
        return self.get(key, lambda value: within(as_integer(value), **limits), default)

    def number(self, key: str, default: D | Required = REQUIRED, **limits: float) -> float | D:
        return self.get(key, lambda value: within(as_number(value), **limits), default)

    def duration(self, key: str, default: D | Required = REQUIRED, **limits: float) -> float | D:
        return self.get(key, lambda value: within(units.duration(value), **limits), default)

    def size(self, key: str, default: D | Required = REQUIRED, **limits: float) -> int | D:
        return self.get(key, lambda value: within(units.size(value), **limits), default)

    def rate(self, key: str, default: D | Required = REQUIRED, **limits: float) -> float | D:
        return self.get(key, lambda value: within(units.rate(value), **limits), default)

    def section(self, key: str) -> "Section":
        """A table within this one; an empty one if it is absent."""
        table: dict[str, Any] = self.get(key, _as_table, {})
        return Section(table, self.file, self._path_of(key))

    def sections(self, key: str) -> list["Section"]:
        """An array of tables, numbered from 1 in messages; empty if it is absent."""
        tables: list[dict[str, Any]] = self.array(key, _as_table, [])
        return [
            Section(table, self.file, f"{self._path_of(key)}[{number}]")
            for number, table in enumerate(tables, start=1)
        ]

    def _path_of(self, key: str) -> str:
        shown = key if re.fullmatch(r"[\w-]{1,128}", key) else reprlib.repr(key)
        return f"{self.path}.{shown}" if self.path else shown

    def _missing(self, key: str) -> EdgedError:
        # Some keys, such as a kind, must be read before the other valid keys are known.
        for present in self.table:
            if difflib.get_close_matches(present.lower(), [key], cutoff=0.75):
                return self.error(f"missing; is {present!r} a mistyped {key!r}?", key)
        return self.error("missing", key)


def within(
    value: T, minimum: float = -math.inf, maximum: float = math.inf, positive: float = False
) -> T:
    assert isinstance(value, int | float)
    if positive and value <= 0:
        raise EdgedError(f"must be above 0, not {value:.15g}")
    if value < minimum:
        raise EdgedError(f"must be at least {minimum:.15g}, not {value:.15g}")
    if value > maximum:
        raise EdgedError(f"must be at most {maximum:.15g}, not {value:.15g}")
    return value


def as_text(value: object) -> str:
    return _typed(value, str, "text in quotes")


def as_number(value: object) -> float:
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise EdgedError(f"expected a number, not {reprlib.repr(value)}")
    if not abs(value) <= sys.float_info.max:
        raise EdgedError("must be a finite number")
    return float(value)


def as_integer(value: object) -> int:
    number = as_number(value)
    if not number.is_integer():
        raise EdgedError(f"expected a whole number, not {reprlib.repr(value)}")
    return value if isinstance(value, int) else int(number)


def _as_path(value: object) -> Path:
    text = as_text(value)
    if not text or not text.isprintable():
        raise EdgedError(f"{reprlib.repr(text)} is not a path; write its separators as /")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise EdgedError(f"{reprlib.repr(text)} names an unknown home folder") from None


def _as_table(value: object) -> dict[str, Any]:
    return _typed(value, dict, "a table")


def _typed(value: object, kind: type[T], expected: str) -> T:
    if not isinstance(value, kind):
        raise EdgedError(f"expected {expected}, not {reprlib.repr(value)}")
    return value
