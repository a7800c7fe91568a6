"""Logs what a lambda's processes print, line by line, with a rate limit and secrets hidden."""

from collections import deque
from collections.abc import Callable

from twisted.logger import Logger

from edged.computer.env import Environment
from edged.computer.workers.messages import MAX_CAUSE
from edged.deployment.manifest import MAX_VALUE
from edged.system.clock import Clock

LINES = 1000
PERIOD = 10.0
LAST_LINES = 10

# A secret is hidden only if all of it is seen, so more of a line is kept than is shown.
_LONGEST_KEPT = MAX_VALUE + 4 * MAX_CAUSE

log = Logger()


class OutputLog:
    def __init__(
        self,
        name: str,
        environment: Environment,
        clock: Clock,
        on_line: Callable[[str], object] | None = None,
    ) -> None:
        self.name = name
        self.environment = environment
        self._clock = clock
        self._on_line = on_line
        self._unfinished = b""
        self._last: deque[bytes] = deque(maxlen=LAST_LINES)
        self._period_end = 0.0
        self._room = 0

    @property
    def last(self) -> list[str]:
        """The latest lines, even if they were not logged."""
        return [self._shown(line) for line in self._last]

    def sibling(self) -> "OutputLog":
        """For the same lambda, with a bound of its own."""
        return OutputLog(self.name, self.environment, self._clock, self._on_line)

    def feed(self, data: bytes) -> None:
        *lines, unfinished = (self._unfinished + data).replace(b"\r", b"\n").split(b"\n")
        self._unfinished = unfinished[:_LONGEST_KEPT]
        if not (lines := list(filter(bytes.strip, lines))):
            return
        self._last.extend(lines)
        if (now := self._clock.seconds()) >= self._period_end:
            self._period_end, self._room = now + PERIOD, LINES
        unlogged = lines[max(self._room, 0) :]
        if self._room >= 0:
            for line in lines[: self._room]:
                self._log(self._shown(line))
            self._room -= len(lines)
            if self._room < 0:
                self._log(f"(over {LINES:,} lines in {PERIOD:g} s; the rest of those are dropped)")
        if self._on_line is not None:  # The last lines before a failure matter most.
            for line in unlogged[-LAST_LINES:]:
                self._on_line(self._shown(line))

    def flush(self) -> None:
        """Pass on a line that has no end."""
        self.feed(b"\n")

    def _shown(self, line: bytes) -> str:
        text = self.environment.redact(line.decode(errors="replace"))[:MAX_CAUSE].rstrip()
        if text.isprintable():
            return text
        return "".join(char if char.isprintable() else " " for char in text)

    def _log(self, line: str) -> None:
        log.info("{name}: {line}", name=self.name, line=line)
        if self._on_line is not None:
            self._on_line(line)
