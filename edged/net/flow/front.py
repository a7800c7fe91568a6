"""A port's incoming connections, of either protocol, and the checks that end the useless ones."""

import heapq
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from twisted.internet.protocol import Factory

from edged.calls import Code
from edged.net.flow.channel import Channel
from edged.net.flow.sender import Loop
from edged.system.clock import Ticker
from edged.system.throttled_log import ThrottledLog

TICK = 0.25  # Time is counted in ticks, so that a pause of our own is not blamed on a peer.
STALL_TIME = 10.0  # In which a peer must begin, and move MIN_PROGRESS of whatever is unfinished.
MIN_PROGRESS = 1024
LINGER = STALL_TIME / 2
_PAUSE = 1.0  # After which a refused peer is taken to have stopped sending.


class _Pace:
    def __init__(self, progress: Callable[[], int]) -> None:
        self._progress = progress
        self._mark = self._ticks = 0

    def stalled(self, unfinished: object) -> bool:
        if not unfinished:
            self._ticks = 0
            return False
        progress = self._progress()
        if not self._ticks or abs(progress - self._mark) >= MIN_PROGRESS:
            self._mark, self._ticks = progress, 0
        self._ticks += 1
        return self._ticks * TICK > STALL_TIME


class Peer(Channel):
    """One incoming connection."""

    def __init__(self, front: "Front[Any]") -> None:
        super().__init__(front.loop)
        self.front = front
        self.buffers = front.loop.buffers
        self.held = 0
        self.closing = False  # It is read no more, and closes once all is answered.
        self.on_drain: dict[Callable[[], None], None] = {}  # Each is called once, as bytes leave.
        self.ticks = self.idle_ticks = 0
        self._ticked_at = self._drained = self._closing_ticks = 0
        # The kernel wakes us only when much has left, which can take a slow reader minutes.
        self._reading = _Pace(lambda: self._drained - self.in_kernel())
        self._writing = _Pace(lambda: self.received)

    @property
    def busy(self) -> bool:
        """Whether it has a call in flight."""
        raise NotImplementedError

    @property
    def heard(self) -> bool:
        """Whether anything has come since the last tick."""
        return self.received != self._ticked_at

    def turn_away(self, code: Code, cause: str) -> None:
        """Answer the unfinished request with this, and `wind_down`."""
        raise NotImplementedError

    def wind_down(self) -> None:
        """Closing while a request still arrives would reset the connection, and lose the answer."""
        self.closing = True
        self.buffers.count_held(self, 0)

    def idleness(self) -> tuple[bool, int]:
        return not self.busy, self.idle_ticks

    def sluggishness(self) -> float:
        """Size alone would let many small, slow requests crowd out a long one that is arriving."""
        return self.held / (1 + self.received - self._ticked_at)

    def connectionMade(self) -> None:
        super().connectionMade()
        self.buffers.holders[self] = 0
        self.front.opened(self)

    def connectionLost(self, reason: Any = None) -> None:
        super().connectionLost(reason)
        self.wind_down()
        self.buffers.holders.pop(self, None)
        self.front.closed(self)

    def unsent_changed(self, change: int) -> None:
        if change < 0:
            self._drained -= change
        self.buffers.count_unsent(self, change)
        if change < 0 and self.on_drain and self.is_open:
            waiting, self.on_drain = self.on_drain, {}
            for drained in waiting:
                drained()

    def drop(self, cause: str) -> None:
        self.warn("dropped", cause)
        self.front.sessions.pop(self, None)
        self.wind_down()
        self.abort()

    def warn(self, deed: str, cause: str) -> None:
        peer = self.transport.getPeer()
        who = f"{peer.host}:{peer.port}" if hasattr(peer, "port") else "a local peer"
        self.front.log.warn(f"{deed} {who}: {cause}")

    def tick(self) -> None:
        self.idle_ticks = 0 if self.heard or self.busy else self.idle_ticks + 1
        self._ticked_at = self.received
        self.ticks += 1
        if self._reading.stalled(self.unsent or not self.is_open):
            self.drop(f"it has read nothing for {STALL_TIME:g} s")
        elif self._writing.stalled(self.held and not self.paused):
            cause = f"the request came at less than {MIN_PROGRESS} bytes in {STALL_TIME:g} s"
            self.turn_away(Code.DEADLINE_EXCEEDED, cause)
        elif self.closing and not (self.busy or self.unsent):
            self._closing_ticks += 1
            if self.idle_ticks * TICK >= _PAUSE or self._closing_ticks * TICK > LINGER:
                self.close()


P = TypeVar("P", bound=Peer)


class Front(Factory, Generic[P]):
    noisy = False

    def __init__(self, loop: Loop, max_connections: int, namespace: str) -> None:
        self.loop = loop
        self.max_connections = max_connections
        self.sessions: dict[P, None] = {}
        self.log = ThrottledLog(loop.clock, namespace)
        self._ticker = Ticker(loop.clock, TICK, self.tick)

    def opened(self, session: P) -> None:
        if len(self.sessions) >= self.max_connections:
            # Several at once, or a flood would cost a scan of them all for each connection.
            some = 1 + len(self.sessions) // 64
            for idle in heapq.nlargest(some, self.sessions, lambda each: each.idleness()):
                idle.drop(f"it was among the idlest of {self.max_connections}")
        self.sessions[session] = None
        self._ticker.start()

    def closed(self, session: P) -> None:
        self.sessions.pop(session, None)
        if not self.sessions:
            self._ticker.stop()

    def close_all(self) -> None:
        for session in list(self.sessions):
            session.close()

    def tick(self) -> None:
        for session in list(self.sessions):
            session.tick()
