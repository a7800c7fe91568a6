"""The interface through which rows are recorded, and recorders that need no database."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, Protocol

Row = tuple[Any, ...]
Sink = Callable[[Row], None]


class Recorder(Protocol):
    def sink(self, table: str) -> Sink:
        """A function that takes one row of `table` and never blocks."""


class NullRecorder:
    def sink(self, table: str) -> Sink:
        return lambda row: None


class MemoryRecorder:
    """Keeps every row, so it suits only work of a known, small size."""

    def __init__(self) -> None:
        self.rows: defaultdict[str, list[Row]] = defaultdict(list)

    def sink(self, table: str) -> Sink:
        return self.rows[table].append
