"""The controller's connections: announcements and reports in, membership out."""

import itertools
from collections.abc import Iterator

from twisted.internet.task import deferLater

from edged.calls import Announcement, Code, Reply, Request, Response
from edged.controller.deploy_api import DeployApi
from edged.controller.deployer import Deployer, Floors
from edged.controller.registry import Change, Member, Registry
from edged.controller.store import Store
from edged.daemon.base import Daemon
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right
from edged.net.wire.server import Server
from edged.net.wire.session import Session

SILENCE = 4.0  # Members report every second.
_PART = 32 * 1024  # A long table goes in parts, to fit anyone's frame limit.
_FLOORS_IN_PART = 60
_POLL = 0.01
_UNCONFIRMED = 0.25  # Allowed for news to reach a released dispatcher.


class NoCalls:
    def handle(self, request: Request, reply: Reply) -> None:
        reply(Response(Code.UNAVAILABLE, message="this is the controller: call a dispatcher"))


class ControllerServer(Server):
    def __init__(self, daemon: Daemon, store: Store) -> None:
        super().__init__(daemon.role, daemon.wire, daemon.tokens, daemon.handler, daemon.status)
        self.registry = Registry(daemon.node, daemon.clock, daemon.recorder, self._publish)
        self.placement = ""  # The name of its scheme.
        self._daemon = daemon
        self._members: dict[Session, Member] = {}
        self._subscribers: dict[Session, None] = {}
        self.deployer = Deployer(store, self.registry, daemon.reactor, self._raise_floors)
        self._api = DeployApi(self.deployer, daemon.tokens)
        self._confirmations = itertools.count(1)
        self._confirmed: dict[Session, int] = {}  # Released dispatchers are not in it.

    def welcome(self) -> pb.Welcome:
        welcome = super().welcome()
        welcome.deploys, welcome.placement = True, self.placement
        return welcome

    def computer_on(self, session: Session) -> str | None:
        member = self._members.get(session)
        return member.name if member is not None and member.role == "computer" else None

    def control_received(self, session: Session, kind: str, frame: pb.Frame) -> None:
        member = self._members.get(session)
        if kind == "part":
            self._api.received(session, frame.part)
        elif kind == "confirmed" and session in self._confirmed:
            self._confirmed[session] = frame.confirmed
        elif kind not in ("announcement", "subscribe", "load_report"):
            super().control_received(session, kind, frame)
        elif session.right is not Right.NODE:
            session.refuse(0, Code.UNAUTHORIZED, "only the node token lets a daemon join")
        elif kind == "load_report":
            if member is not None:
                self.registry.report(member, frame.load_report.load, frame.load_report.in_flight)
        elif kind == "announcement":
            self._announced(session, member, frame.announcement)
        elif member is None and session not in self._subscribers:
            self._subscribed(session, frame.subscribe)

    def closed(self, session: Session) -> None:
        super().closed(session)
        self._subscribers.pop(session, None)
        self._confirmed.pop(session, None)
        self._api.closed(session)
        member = self._members.pop(session, None)
        # When the controller is the one that leaves, the others are still there.
        if member is not None and not self._daemon.draining:
            self.registry.remove(member, "the connection was lost")

    def silent(self, session: Session, seconds: float) -> None:
        if seconds >= SILENCE and session in self._members:
            self.registry.remove(self._members.pop(session), f"silent for {SILENCE:g} s")
            self.drop(session, f"it was silent for {SILENCE:g} s")

    def _announced(self, session: Session, member: Member | None, message: pb.Announcement) -> None:
        news = codec.read_announcement(message)
        if member is not None and (member.role, member.name) != ("computer", news.name):
            raise codec.Malformed("a connection speaks for one daemon only")
        if news.offers or message.stays:
            try:
                self._members[session] = self.registry.announce(news)
            except EdgedError as error:
                session.refuse(0, Code.BAD_INPUT, str(error))
        elif member is not None:
            self._api.closed(session)
            self.registry.remove(self._members.pop(session), "stopped", said_goodbye=True)

    def _subscribed(self, session: Session, subscriber: pb.Subscribe) -> None:
        if not (codec.is_name(subscriber.name) and codec.is_name(subscriber.address)):
            raise codec.Malformed("a subscriber needs a printable name and address")
        if not subscriber.follower:
            self._members[session] = self.registry.subscribe(subscriber.name, subscriber.address)
        self._subscribers[session] = None
        if subscriber.confirms:
            self._confirmed[session] = 0
        # One at a time, so that the subscriber reads a part while the next is made.
        floors, table = _floor_parts(self.deployer.floors), _table_parts(self.registry.table())
        for part in itertools.chain(floors, table):
            session.send_control(pb.Frame(membership=part))

    def _publish(self, change: Change) -> None:
        joined = [codec.announcement_message(announcement) for announcement in change.joined]
        self._send(pb.Membership(joined=joined, left=change.left, lost=change.lost))

    async def _raise_floors(self, floors: Floors) -> int:
        """Ends when every dispatcher has heard all so far, or is lost. Returns their number."""
        number, clock = next(self._confirmations), self._daemon.clock
        for part in (*_floor_parts(floors), pb.Membership(confirm=number)):
            self._send(part)
        behind, give_up_at = list(self._confirmed), clock.seconds() + SILENCE
        while behind and clock.seconds() < give_up_at:
            await deferLater(self._daemon.reactor, _POLL)
            behind = [other for other in behind if self._confirmed.get(other, number) < number]
        if len(self._subscribers) > len(self._confirmed):
            await deferLater(self._daemon.reactor, _UNCONFIRMED)
        return len(self._subscribers)

    def _send(self, membership: pb.Membership) -> None:
        frame = codec.control_frame(pb.Frame(membership=membership))
        for session in list(self._subscribers):
            session.send(frame)


def _floor_parts(floors: Floors) -> Iterator[pb.Membership]:
    rest = iter(floors.items())
    while part := dict(itertools.islice(rest, _FLOORS_IN_PART)):
        yield pb.Membership(floors=part)


def _table_parts(table: list[Announcement]) -> Iterator[pb.Membership]:
    part, size = pb.Membership(first_part=True), 0
    for announcement in table:
        if size > _PART:
            yield part
            part, size = pb.Membership(), 0
        part.joined.append(codec.announcement_message(announcement))
        size += part.joined[-1].ByteSize()
    part.last_part = True
    yield part
