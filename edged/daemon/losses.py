"""Remembers the computers that were lost without announcing a stop, for a daemon's status."""

from edged.system.clock import Clock

_SHOWN_FOR = 3600.0
_MOST = 100


class LostComputers:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lost: dict[str, tuple[float, dict[str, str]]] = {}

    def add(self, name: str, address: str, cause: str) -> None:
        self._lost[name] = self._clock.seconds(), {"name": name, "address": address, "cause": cause}
        if len(self._lost) > _MOST:
            del self._lost[next(iter(self._lost))]

    def returned(self, name: str) -> None:
        self._lost.pop(name, None)

    def describe(self) -> list[dict[str, str]]:
        since = self._clock.seconds() - _SHOWN_FOR
        return [row for time, row in self._lost.values() if time > since]
