"""A dispatcher's round trips to computers, from its answers and from occasional probes."""

import math
from collections import deque
from collections.abc import Mapping
from functools import partial

from edged.calls import Code, Request, Response
from edged.policies.base import Computer
from edged.system.clock import Clock

NEGLIGIBLE = 0.005  # Differences below this are taken for noise.
PROBE_INTERVAL = 60.0  # Or a second for each computer, if that is longer.
PROBES_AT_ONCE = 4
SMALL_FLEET = 32
_PROBES = 3  # In a row. The first may have to connect, and any may meet a queue.
_PROBE_TIMEOUT = 5.0


class Distances:
    def __init__(self, clock: Clock, computers: Mapping[str, Computer]) -> None:
        self.known: dict[str, float] = {}
        self._farthest = 0.0  # Assumed of those that have yet to be asked.
        self._clock = clock
        self._computers = computers
        self._told: dict[str, float] = {}
        self._touched: dict[str, None] = {}
        self._asked: set[str] = set()
        self._unprobed: deque[str] = deque()
        self._probed_at = clock.seconds()

    def to(self, computer: str) -> float:
        return self.known.get(computer, self._farthest)

    def observe(self, computer: str, round_trip: float) -> None:
        """A queue or a long input only lengthens a round trip, so only a probe raises one."""
        if round_trip < self.known.get(computer, math.inf):
            self.known[computer] = round_trip
            self._touched[computer] = None

    def consider(self, computer: str, is_new: bool) -> None:
        """In a small fleet a distance is measured before the first call needs it."""
        if computer not in self.known and len(self._computers) <= SMALL_FLEET:
            self._ask(computer)
        elif is_new and len(self._unprobed) < len(self._computers):
            self._unprobed.append(computer)

    def forget(self, computer: str) -> None:
        self.known.pop(computer, None)
        self._told.pop(computer, None)

    def probe(self, now: float) -> None:
        """Ask a few more computers. It is called only while deployed lambdas are in use."""
        interval = max(PROBE_INTERVAL, len(self._computers))
        if not self._unprobed and now >= self._probed_at + interval:
            self._unprobed.extend(self._computers)
        for _ in range(min(PROBES_AT_ONCE, len(self._unprobed))):
            self._probed_at = now
            self._ask(self._unprobed.popleft())

    def changes(self) -> dict[str, float]:
        """Those that the controller has yet to hear."""
        changed = {}
        for name in self._touched:
            now, told = self.known.get(name), self._told.get(name)
            if now is not None and (told is None or abs(now - told) > NEGLIGIBLE / 2 + told / 5):
                changed[name] = self._told[name] = now
        self._touched.clear()
        return changed

    def retell(self) -> None:
        self._told.clear()
        self._touched = dict.fromkeys(self.known)

    def _ask(self, name: str) -> None:
        computer = self._computers.get(name)
        if computer is None or name in self._asked:
            return
        if deployed := next((o.name for o in computer.offers.values() if o.revision), None):
            self._asked.add(name)
            self._probe(computer, deployed, ())

    def _probe(self, computer: Computer, name: str, trips: tuple[float, ...]) -> None:
        request = Request(name, b"", 0, timeout=_PROBE_TIMEOUT, dry=True)
        answered = partial(self._answered, computer, name, trips, self._clock.seconds())
        computer.link.handle(request, answered)

    def _answered(
        self, computer: Computer, name: str, trips: tuple[float, ...], sent: float, answer: Response
    ) -> None:
        trips += (self._clock.seconds() - sent,)
        is_sound = answer.code is Code.OK and self._computers.get(computer.name) is computer
        if is_sound and len(trips) < _PROBES:
            self._probe(computer, name, trips)
            return
        self._asked.discard(computer.name)
        if is_sound:
            self.known[computer.name] = min(trips)
            self._farthest = max(self.known.values())
            self._touched[computer.name] = None
