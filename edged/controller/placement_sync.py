"""Passes the reports of computers and dispatchers to the planner, and its orders back."""

from collections.abc import Callable

from edged.daemon import placement_frames
from edged.daemon.base import Daemon
from edged.daemon.placement_sync import WarmthSubscribers
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.link import LONGEST_BACKOFF
from edged.net.wire.server import Server
from edged.net.wire.session import Session
from edged.placement.planner import Planner
from edged.placement.scheme import Scheme
from edged.placement.updates import Order

REJOIN_TIME = LONGEST_BACKOFF + 0.5  # For daemons to find a controller that has just started.


class ControllerSync:
    def __init__(
        self, scheme: Scheme, server: Server, daemon: Daemon, computer_on: Callable[[Session], str]
    ) -> None:
        self.planner = Planner(scheme, daemon.clock, daemon.recorder, self._order, REJOIN_TIME)
        self._computer_on = computer_on
        self._sessions: dict[str, Session] = {}  # Of computers.
        self._computers: dict[Session, str] = {}
        self._dispatchers: dict[Session, str] = {}
        self._subscribers = WarmthSubscribers(server, self.planner.territory.heard)
        server.controls |= {"warmth": self._heard, "report": self._reported}
        server.on_close.append(self._closed)

    def _heard(self, session: Session, frame: pb.Frame) -> None:
        name = self._computer_on(session)
        if not name or not frame.warmth.memory:
            self._closed(session)
            return
        self._sessions[name], self._computers[session] = session, name
        warmth = placement_frames.read_warmth(frame.warmth, name)
        if self.planner.heard(warmth):
            self._subscribers.tell(warmth)

    def _reported(self, session: Session, frame: pb.Frame) -> None:
        if not codec.is_name(frame.report.dispatcher):
            raise codec.Malformed("a report needs a printable name")
        name = self._dispatchers.setdefault(session, frame.report.dispatcher)
        self.planner.reported(name, placement_frames.read_report(frame.report))

    def _order(self, computer: str, orders: list[Order]) -> None:
        if session := self._sessions.get(computer):
            for frame in placement_frames.order_frames(orders):
                session.send_control(frame)

    def _closed(self, session: Session) -> None:
        name = self._computers.pop(session, None)
        if name is not None and self._sessions.get(name) is session:
            del self._sessions[name]
            self.planner.lost(name)
        name = self._dispatchers.pop(session, None)
        if name is not None and name not in self._dispatchers.values():
            self.planner.territory.forget(name)
