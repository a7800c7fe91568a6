"""All of a daemon's incoming connections, and the bounds that keep one from harming the rest."""

import heapq
import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from twisted.internet.protocol import Factory

from edged.calls import Code, Handler, Response
from edged.clock import Ticker
from edged.throttle import ThrottledLog
from edged.wire import codec
from edged.wire import edged_pb2 as pb
from edged.wire.access import Tokens
from edged.wire.connection import Wire
from edged.wire.payload import peek_id
from edged.wire.session import GREEDY, Session

TICK = 0.25
MAX_CONNECTIONS = 16_384
STALL_TIME = 10.0  # In which a peer must say hello, and move MIN_PROGRESS of an unfinished frame.
MIN_PROGRESS = 1024
LINGER = 5.0
MAX_STATUSES = 16  # Asked for in one read: each costs far more than its request.
_MAX_SPENT = 8 * 2**20  # Beyond the budget for unsent bytes.
_TURNOVER = 4 * 2**20
_NUMBERS = range(GREEDY + 1, 2**31)  # Of clients. Those above are for HTTP.


@dataclass(slots=True)
class _Watch:
    """What a session had done at the previous tick and at the previous check for stalls."""

    received: int = 0
    answers: int = 0
    idle_ticks: int = 0
    closing_ticks: int = 0
    ticks: int = 0
    stall_received: int | None = None
    stall_drained: int | None = None
    status_received: int = 0
    statuses: int = 0


class Server(Factory):
    """Serves calls. A daemon's subclass adds its own control messages."""

    noisy = False

    def __init__(
        self,
        role: str,
        wire: Wire,
        tokens: Tokens,
        handler: Handler,
        status: Callable[[], dict[str, Any]],
    ) -> None:
        self.role = role
        self.wire = wire
        self.tokens = tokens
        self.handler = handler
        self.sessions: dict[Session, _Watch] = {}
        self.max_connections = MAX_CONNECTIONS
        # A refusal, given the calls and bytes that a connection has in flight, and one more input.
        self.ration: Callable[[int, int, int], Response | None] = lambda *_: None
        frame = wire.buffer_unit
        self.unsent_each = 3 * frame  # Outputs, on one connection.
        self.buffer_budget = self.unsent_each + 4 * 2**20  # Each way, over all connections.
        self.joint_budget = self.buffer_budget + frame + 4 * 2**20  # Both ways together.
        self.on_pressure: Callable[[], None] = lambda: None  # Called as full buffers turn over.
        self.held = 0
        self.unsent = 0
        self.postponed = 0  # Bytes.
        self._spent: dict[Session, int] = {}
        self._all_spent = 0
        self._turnover = 0
        self._opened = itertools.count()
        self._status = status
        self._announcement: pb.Announcement | None = None
        self._ticker = Ticker(wire.clock, TICK, self._tick)
        self._log = ThrottledLog(wire.clock, "edged.wire")

    def buildProtocol(self, addr: Any) -> Session:
        return Session(self, _NUMBERS[next(self._opened) % len(_NUMBERS)])

    def welcome(self) -> pb.Welcome:
        return pb.Welcome(
            name=self.wire.name,
            role=self.role,
            announcement=self._announcement,
            max_frame=self.wire.max_frame,
        )

    def control_received(self, session: Session, kind: str, frame: pb.Frame) -> None:
        if kind != "status_request":
            raise codec.Malformed(f"malformed frame: a {self.role} takes no {kind} here")
        watch = self.sessions.get(session) or _Watch()
        watch.statuses = watch.statuses + 1 if watch.status_received == session.received else 1
        watch.status_received = session.received
        if watch.statuses > MAX_STATUSES:
            session.refuse(frame.id, Code.OVERLOADED, "too many status requests at once")
            return
        session.send_control(
            pb.Frame(id=frame.id, status=pb.Status(json=json.dumps(self._status())))
        )

    def opened(self, session: Session) -> None:
        if len(self.sessions) >= self.max_connections:
            # Several at once, or a flood would cost a scan of them all for each connection.
            for idle in heapq.nlargest(1 + len(self.sessions) // 64, self.sessions, self._idleness):
                self.drop(idle, f"it was among the idlest of {self.max_connections}")
        self.sessions[session] = _Watch()
        self._ticker.start()

    def closed(self, session: Session) -> None:
        self.count_held(session)
        self.sessions.pop(session, None)
        if not self.sessions:
            self._ticker.stop()

    def silent(self, session: Session, seconds: float) -> None:
        """Called at each tick for a session with no calls from which nothing has come."""

    def announce(self, announcement: pb.Announcement) -> None:
        """Tell the peers that have said hello, now and from now on."""
        self._announcement = announcement
        frame = codec.control_frame(pb.Frame(announcement=announcement))
        for session in list(self.sessions):
            if session.greeted:
                session.send(frame)

    def refused(self, session: Session, cause: str) -> None:
        self._log.warn(f"refused {describe_peer(session)}: {cause}")

    def close_all(self) -> None:
        for session in list(self.sessions):
            session.close()

    def count_held(self, session: Session) -> None:
        change, session.held = session.reader.held - session.held, session.reader.held
        self.held += change
        if change > 0:
            self._keep_to_budget(change)

    def count_unsent(self, session: Session, change: int) -> None:
        self.unsent += change
        self._all_spent += session.spent - self._spent.pop(session, 0)
        if session.spent:
            self._spent[session] = session.spent
        if change > 0:
            self._keep_to_budget(change)
            if self._all_spent > max(_MAX_SPENT, self.buffer_budget - self.unsent - self.held):
                while self._spent:
                    self._spent.popitem()[0].free_spent()
                self._all_spent = 0

    def drop(self, session: Session, cause: str) -> None:
        self._log.warn(f"dropped {describe_peer(session)}: {cause}")
        self.sessions.pop(session, None)
        session.reader.stop()
        self.count_held(session)
        session.abort()

    def _keep_to_budget(self, growth: int) -> None:
        held, unsent = self.held, self.unsent
        if held + unsent > self.buffer_budget // 2:
            self._turnover += growth
            if self._turnover > _TURNOVER:
                self._turnover = 0
                self.on_pressure()
        intake = self.wire.intake  # Only its first half is beside the budget.
        joint = held + unsent + max(0, intake.used - intake.limit // 2)
        if max(held, unsent) <= self.buffer_budget and joint <= self.joint_budget:
            return
        if held > unsent:
            slowest = max(self.sessions, key=self._sluggishness)
            cause = f"unfinished frames hold {held} bytes, more than this daemon keeps"
            slowest.refuse(peek_id(slowest.reader.head()), Code.OVERLOADED, cause)
        else:
            largest = max(self.sessions, key=lambda other: other.unsent)
            self.drop(largest, f"it has left {largest.unsent} bytes unread")

    def _idleness(self, session: Session) -> tuple[bool, int]:
        return not session.right, self.sessions[session].idle_ticks

    def _sluggishness(self, session: Session) -> float:
        """Size alone would let many small hoarders crowd out a long frame that is arriving."""
        return session.held / (1 + session.received - self.sessions[session].received)

    def _tick(self) -> None:
        for session, watch in list(self.sessions.items()):
            heard = session.received != watch.received
            if heard and session.greeted and session.answers == watch.answers:
                # Its ping may be stuck behind a long frame on a slow link.
                session.send(codec.PONG)
            watch.idle_ticks = 0 if heard or session.calls else watch.idle_ticks + 1
            watch.received, watch.answers = session.received, session.answers
            watch.ticks += 1
            if watch.idle_ticks:
                self.silent(session, watch.idle_ticks * TICK)
            if session.closing:
                self._finish_closing(session, watch)
            if watch.ticks % round(STALL_TIME / TICK) == 0:
                self._check_progress(session, watch)

    def _finish_closing(self, session: Session, watch: _Watch) -> None:
        watch.closing_ticks += not session.calls
        if watch.closing_ticks * TICK > LINGER:
            session.abort()
        elif watch.idle_ticks and not session.unsent:
            session.close()

    def _check_progress(self, session: Session, watch: _Watch) -> None:
        if not session.right:
            session.refuse(0, Code.UNAUTHORIZED, f"no token came within {STALL_TIME:g} s")
        elif session.unsent and _stalled(watch.stall_drained, session.drained):
            self.drop(session, f"it has read nothing for {STALL_TIME:g} s")
        elif (
            session.held and not session.paused and _stalled(watch.stall_received, session.received)
        ):
            cause = f"the frame came at less than {MIN_PROGRESS} bytes in {STALL_TIME:g} s"
            session.refuse(peek_id(session.reader.head()), Code.DEADLINE_EXCEEDED, cause)
        watch.stall_drained = session.drained if session.unsent else None
        watch.stall_received = session.received if session.held and not session.paused else None


def describe_peer(session: Session) -> str:
    peer = session.transport.getPeer()
    return f"{peer.host}:{peer.port}" if hasattr(peer, "port") else "a local peer"


def _stalled(before: int | None, now: int) -> bool:
    return before is not None and now - before < MIN_PROGRESS
