"""Defines the interface of a trace, and the helpers that its readers share."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from edged.files.tabular import Row

# A call's time, client, lambda, size and operations. Those that are unknown are "" or None.
Record = tuple[float, str, str, int | None, float | None]

_LARGEST = 1e18
_HASH = re.compile(r"[0-9a-f]{32,}")


@dataclass(frozen=True, slots=True)
class Costs:
    """The operations that a recorded second or token stands for."""

    second: float = 1e9
    token_in: float = 5e4
    token_out: float = 1e7


@dataclass(frozen=True, slots=True)
class Function:
    """A lambda that a trace calls."""

    calls: int
    operations: float | None = None  # The mean of a call, if the trace tells.
    memory: int | None = None  # Bytes, if the trace tells.


@dataclass(frozen=True, slots=True)
class TraceSummary:
    """What a trace holds between two times, without the calls themselves."""

    functions: Mapping[str, Function] = field(default_factory=dict)
    first: float = math.inf
    end: float = -math.inf  # No call is later.
    disorder: float = 0.0  # The most by which a row is earlier than one above it.
    largest: int = 0  # Of the sizes.

    @property
    def calls(self) -> int:
        return sum(function.calls for function in self.functions.values())


@dataclass(frozen=True)
class Trace(ABC):
    """A value that says how to read some files. It holds no calls, so it is cheap to pickle."""

    files: tuple[Path, ...] = field(repr=False)  # A campaign knows them by content, not by place.

    @property
    def anonymous(self) -> bool:
        """Whether its lambdas have no names, or only hashes."""
        return False

    def notes(self) -> list[str]:
        """What was assumed in reading it."""
        return []

    @abstractmethod
    def summarise(self, begin: float, end: float) -> TraceSummary: ...

    @abstractmethod
    def records(self, begin: float, end: float, disorder: float, seed: str) -> Iterator[Record]:
        """Those from `begin` to before `end`, in order of time, given the measured disorder."""


def column_key(name: str) -> str:
    """A column's name without the case and spacing, which vary from one export to the next."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def columns_of(header: Row) -> dict[str, int]:
    return {column_key(cell): index for index, cell in enumerate(header.cells)}


def function_of(row: Row, app: int, function: int) -> tuple[str, str]:
    key = row.text(app), row.text(function)
    if not all(key):
        raise row.error("it names no app or no function; remove any row of totals")
    return key


def function_name(app: str, function: str) -> str:
    """Azure's functions are unique only within their app. Its hashes are cut to be readable."""
    return "-".join(part[:8] if _HASH.fullmatch(part) else part for part in (app, function))


def amount(row: Row, column: int) -> float:
    value = row.number(column)
    if not 0 <= value <= _LARGEST:
        raise row.error(f"column {column + 1}: {value:g} is not between 0 and {_LARGEST:g}")
    return value


def stamp(*files: Path) -> tuple[tuple[int, int], ...]:
    """Changes when a file does, so that what is remembered of it is not used again."""
    return tuple((stat.st_mtime_ns, stat.st_size) for stat in map(Path.stat, files))
