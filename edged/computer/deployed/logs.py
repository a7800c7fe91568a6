"""The last lines that each deployed lambda has printed, for `edged logs`."""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from edged.system.clock import Clock

LINES = 1000  # Of each lambda.
BUDGET = 8 * 2**20  # Over all of them.
_OVERHEAD = 200  # Bytes of each line beside its text.


class Line(NamedTuple):
    number: int  # Microseconds, so that it grows through a restart too.
    version: str
    text: str


class LambdaLogs:
    def __init__(self, clock: Clock) -> None:
        self.last_number = 0
        self.on_change: Callable[[str], object] = lambda name: None
        self._clock = clock
        self._lines: dict[str, deque[Line]] = {}
        self._sizes: Counter[str] = Counter()
        self._size = 0

    def add(self, name: str, version: str, text: str) -> None:
        number = max(self.last_number + 1, int(1e6 * self._clock.seconds()))
        self.put(name, Line(number, version, text))

    def put(self, name: str, line: Line) -> None:
        self.last_number = max(self.last_number, line.number)
        self._lines.setdefault(name, deque()).append(line)
        self._count(name, len(line.text) + _OVERHEAD)
        self.on_change(name)
        self._trim(name, LINES)
        while self._size > BUDGET:
            [(largest, _)] = self._sizes.most_common(1)
            self._trim(largest, len(self._lines[largest]) // 2)

    def names(self) -> set[str]:
        return set(self._lines)

    def read(self, name: str, after: int) -> list[Line]:
        return [line for line in self._lines.get(name, ()) if line.number > after]

    def forget(self, name: str) -> None:
        if name in self._lines:
            self._trim(name, 0)
            self.on_change(name)

    def _trim(self, name: str, keep: int) -> None:
        lines = self._lines[name]
        while len(lines) > keep:
            self._count(name, -len(lines.popleft().text) - _OVERHEAD)
        if not lines:
            del self._lines[name], self._sizes[name]

    def _count(self, name: str, change: int) -> None:
        self._sizes[name] += change
        self._size += change
