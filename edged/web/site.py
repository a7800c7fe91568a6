"""All of a daemon's HTTP connections, and the bounds that keep one from harming the rest."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from twisted.internet.protocol import Factory
from twisted.web.http import datetimeToString

from edged.calls import Code, Response
from edged.clock import Ticker
from edged.throttle import ThrottledLog
from edged.web.answers import Refusal
from edged.web.metrics import Metrics, TimedHandler
from edged.web.routes import Routes
from edged.web.session import CALLING, CLOSED, READING, SENDING, Session

if TYPE_CHECKING:
    from edged.daemon.base import Daemon

TICK = 1.0
MAX_CONNECTIONS = 2048


def make_site(daemon: "Daemon") -> "Site":
    """From here on the wire's calls are timed too. Without a site, nothing times them."""
    timed = daemon.server.handler = TimedHandler(daemon.handler, daemon.clock, daemon.durations)
    return Site(daemon, timed)


class Site(Factory):
    noisy = False

    def __init__(self, daemon: "Daemon", handler: TimedHandler) -> None:
        self.handler = handler
        self.wire = daemon.wire
        self.seconds = daemon.clock.seconds
        self.sessions: dict[Session, None] = {}
        self.routes = Routes(daemon, Metrics(daemon.status, lambda: len(self.sessions)))
        # The wire may take half of the file descriptors, and HTTP a quarter.
        self.max_connections = min(MAX_CONNECTIONS, daemon.server.max_connections // 2 or 1)
        self._server = daemon.server
        self.unread = 0  # Bytes of unfinished requests.
        self.unsent = 0  # Bytes of unfinished answers.
        self.draining = False
        self.now = 0.0  # Counted in ticks, so that a pause of our own is not blamed on a client.
        self.date = b""
        self._in_flight: dict[int, tuple[int, int]] = {}  # Each client's calls, and their bytes.
        self._ticker = Ticker(daemon.clock, TICK, self._tick)
        self._log = ThrottledLog(daemon.clock, "edged.web")

    @property
    def budget(self) -> int:
        """For `unread` and `unsent` together: what the wire leaves, but room for one whole body."""
        server = self._server
        left = server.buffer_budget - server.held - server.unsent
        return max(left, self.wire.max_frame + self.wire.max_frame // 4)

    def buildProtocol(self, addr: Any) -> Session:
        return Session(self)

    def opened(self, session: Session) -> None:
        if not self.sessions:
            self.date = datetimeToString()
            self._ticker.start()
        self.sessions[session] = None
        if len(self.sessions) > self.max_connections:
            idlest = min(self.sessions, key=lambda other: (other.state is CALLING, other.since))
            self.drop(idlest, f"it was the idlest of {len(self.sessions)}")

    def closed(self, session: Session) -> None:
        self.sessions.pop(session, None)
        if not self.sessions:
            self._ticker.stop()

    def call_began(self, client: int, size: int) -> Response | None:
        """A refusal, if the client has its share. Even then `call_ended` must follow."""
        calls, held = self._in_flight.get(client, (0, 0))
        self._in_flight[client] = calls + 1, held + size
        return self._server.ration(calls, held, size) if calls else None

    def call_ended(self, client: int, size: int) -> None:
        calls, held = self._in_flight.pop(client)
        if calls > 1:
            self._in_flight[client] = calls - 1, held - size

    def soon(self, action: Callable[[], None]) -> None:
        self.wire.clock.callLater(0, action)

    def count(self, change: int, sending: bool) -> None:
        if sending:
            self.unsent += change
        else:
            self.unread += change
        if change > 0:
            self._keep_to_budget()

    def drop(self, session: Session, cause: str) -> None:
        self._log.warn(f"dropped an HTTP client: {cause}")
        self.sessions.pop(session, None)
        session.abort()

    def close_idle(self) -> None:
        """The others close after their answer."""
        self.draining = True
        for session in list(self.sessions):
            if session.idle:
                session.close()

    def close_all(self) -> None:
        for session in list(self.sessions):
            if session.state is not CLOSED:
                session.close()

    def _keep_to_budget(self) -> None:
        while self.unread + self.unsent > self.budget:
            self._shed()

    def _shed(self) -> None:
        state = SENDING if self.unsent > self.unread else READING
        largest = max((s for s in self.sessions if s.state is state), key=lambda s: s.held)
        if state is SENDING:
            self.drop(largest, f"it has left {largest.unsent} bytes unread")
        else:
            cause = f"unfinished requests hold {self.unread} bytes, more than this daemon keeps"
            self._log.warn(f"refused an HTTP client: {cause}")
            largest.refuse(Refusal(Code.OVERLOADED, cause))

    def _tick(self) -> None:
        self.now += TICK
        self.date = datetimeToString()
        self._keep_to_budget()
        for session in list(self.sessions):
            session.check_progress()
