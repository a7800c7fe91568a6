"""A log for faults that a peer can repeat at will."""

from twisted.logger import Logger

from edged.system.clock import Clock

LINES = 10
PERIOD = 10.0


class ThrottledLog:
    def __init__(self, clock: Clock, namespace: str) -> None:
        self._clock = clock
        self._log = Logger(namespace)
        self._period_end = 0.0
        self._lines = 0

    def warn(self, text: str) -> None:
        now = self._clock.seconds()
        if now >= self._period_end:
            if self._lines > LINES:
                self._log.warn("{count} more warnings were not logged", count=self._lines - LINES)
            self._period_end, self._lines = now + PERIOD, 0
        self._lines += 1
        if self._lines <= LINES:
            self._log.warn("{text}", text=text)
