"""A daemon's port for the wire protocol."""

import itertools
import json
import zlib
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

from edged.calls import Code, Handler
from edged.net.flow.front import TICK
from edged.net.flow.quota import GREEDY, ClientQuota
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Tokens
from edged.net.wire.connection import Wire
from edged.net.wire.session import Host, Session

MAX_CONNECTIONS = 16_384
MAX_DISPATCHERS = 64  # That a client hears of.
MAX_STATUSES = 16  # Asked for in one read: each costs far more than its request.
_NUMBERS = range(GREEDY + 1, 2**31)  # Of clients. Those above are for `share_of`.


class Server(Host):
    """Serves calls. A daemon's subclass adds its own control messages."""

    def __init__(
        self,
        role: str,
        wire: Wire,
        tokens: Tokens,
        handler: Handler,
        status: Callable[[], dict[str, Any]],
    ) -> None:
        super().__init__(wire, MAX_CONNECTIONS, "edged.net.wire")
        self.role = role
        self.wire = wire
        self.tokens = tokens
        self.handler = handler
        self.status = status
        self.check_quota = lambda *_: None
        self.dispatchers = []
        self.admit = lambda session: None
        self.controls: dict[str, Callable[[Session, pb.Frame], object]] = {}  # By kind of frame.
        self.on_close: list[Callable[[Session], object]] = []
        self._opened = itertools.count()
        self._announcement: pb.Announcement | None = None
        self._shares: WeakValueDictionary[str, ClientQuota] = WeakValueDictionary()

    def buildProtocol(self, addr: Any) -> Session:
        return Session(self, _NUMBERS[next(self._opened) % len(_NUMBERS)])

    def share_of(self, client: str) -> ClientQuota:
        """One quota for all the connections of a key, or all the HTTP connections of a host."""
        if (share := self._shares.get(client)) is None:
            number = zlib.crc32(client.encode()) | 2**31
            share = ClientQuota(number, self.check_quota, self.wire.clock.seconds)
            self._shares[client] = share
        return share

    def welcome(self) -> pb.Welcome:
        return pb.Welcome(
            name=self.wire.name,
            role=self.role,
            announcement=self._announcement,
            max_frame=self.wire.max_frame,
            http=True,
            inflow=True,
        )

    def control_received(self, session: Session, kind: str, frame: pb.Frame) -> None:
        if kind in self.controls:
            self.controls[kind](session, frame)
            return
        if kind != "status_request":
            raise codec.Malformed(f"malformed frame: a {self.role} takes no {kind} here")
        received, count = session.statuses
        session.statuses = session.received, count + 1 if received == session.received else 1
        if session.statuses[1] > MAX_STATUSES:
            session.refuse(frame.id, Code.OVERLOADED, "too many status requests at once")
            return
        session.send_control(
            pb.Frame(id=frame.id, status=pb.Status(json=json.dumps(self.status())))
        )

    def closed(self, session: Session) -> None:
        super().closed(session)
        for listener in self.on_close:
            listener(session)

    def silent(self, session: Session, seconds: float) -> None:
        """Called at each tick for a session with no calls from which nothing has come."""

    def drop(self, session: Session, cause: str) -> None:
        session.drop(cause)

    def tick(self) -> None:
        super().tick()
        for session in [session for session in self.sessions if session.idle_ticks]:
            self.silent(session, session.idle_ticks * TICK)

    def tell_dispatchers(self, addresses: list[str]) -> None:
        self.dispatchers = addresses
        for session in list(self.sessions):
            session.tell_dispatchers()

    def announce(self, announcement: pb.Announcement) -> None:
        """Tell the peers that have said hello, now and from now on."""
        self._announcement = announcement
        frame = codec.control_frame(pb.Frame(announcement=announcement))
        for session in list(self.sessions):
            if session.key is not None:
                session.send_control(pb.Frame(announcement=session.visible(announcement)))
            elif session.greeted:
                session.send(frame)
