"""Takes announcements and load reports from daemons, and sends dispatchers the membership."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

from twisted.internet.defer import DeferredList
from twisted.internet.task import deferLater

from edged.calls import Announcement, Code, Reply, Request, Response
from edged.controller.daemons import Connected, ConnectedDaemons
from edged.controller.deploy_api import DeployApi
from edged.controller.deployer import Deployer, Floors
from edged.controller.directory import Directory
from edged.controller.jobs import FleetJobs
from edged.controller.keys import Keys
from edged.controller.machines import Machines
from edged.controller.placement_sync import ControllerSync
from edged.controller.registry import Member, Registry
from edged.controller.schedules import Schedules
from edged.controller.store import Store
from edged.daemon.base import Daemon
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right
from edged.net.wire.server import Server
from edged.net.wire.session import Session
from edged.placement.scheme import Scheme

SILENCE = 4.0  # Members report every second.
_PART = 32 * 1024  # A long table goes in parts, to fit anyone's frame limit.
_FLOORS_IN_PART = 60
_FROM_NODES = ("announcement", "subscribe", "load_report", "report")
_UNCONFIRMED = 0.25  # Allowed for an update to reach a dispatcher that does not confirm.


class ControllerServer(Server):
    def __init__(self, daemon: Daemon, store: Store, scheme: Scheme) -> None:
        super().__init__(daemon.role, daemon.wire, daemon.tokens, self, daemon.status)
        self.registry = Registry(daemon.node, daemon.clock, daemon.recorder, self._send)
        self.planner = ControllerSync(scheme, self, daemon, self._computer_on).planner
        self._daemon = daemon
        self._members: dict[Session, Member] = {}
        self._subscribers: dict[Session, bool] = {}  # With whether each confirms updates.
        self.deployer = Deployer(store, self.registry, self.planner, daemon, self._raise_floors)
        self._api = DeployApi(self.deployer, daemon.tokens, daemon.operations)
        self.daemons = ConnectedDaemons()
        self.channel_of = self._api.channel
        self.machines = Machines(daemon, self.registry, self.daemons, store)
        self.address_of: Callable[[str, str, str], str] = lambda role, name, claimed: claimed
        self.directory = Directory(self, self.daemons)
        self.keys = Keys(daemon, store, self.registry, self.daemons)
        FleetJobs(daemon.operations, store, self.registry, self.daemons)
        self.schedules = Schedules(daemon, store, self.registry, self.daemons)
        self.controls |= {
            "part": self._api.received,
            "confirmed": self._api.received,
            "announcement": self._announced,
            "subscribe": self._subscribed,
            "load_report": self._load_reported,
        }

    def handle(self, request: Request, reply: Reply) -> None:
        cause = "this is the controller: call a dispatcher"
        reply(Response(Code.UNAVAILABLE, message=cause, not_run=True))

    def welcome(self) -> pb.Welcome:
        welcome = super().welcome()
        welcome.deploys, welcome.placement = True, self._daemon.options["placement"]
        return welcome

    def _computer_on(self, session: Session) -> str:
        member = self._members.get(session)
        return member.name if member is not None and member.role == "computer" else ""

    def control_received(self, session: Session, kind: str, frame: pb.Frame) -> None:
        if kind in _FROM_NODES and session.right is not Right.NODE:
            session.refuse(0, Code.UNAUTHORIZED, "only the node token lets a daemon join")
        elif session.identity and _speaker(frame) not in ("", session.identity.name):
            session.refuse(0, Code.UNAUTHORIZED, "a machine can speak only for itself")
        else:
            super().control_received(session, kind, frame)

    def closed(self, session: Session) -> None:
        super().closed(session)
        self._subscribers.pop(session, None)
        self.daemons.by_session.pop(session, None)
        self._api.closed(session)
        member = self._members.pop(session, None)
        # When the controller is the one that leaves, the others are still there.
        if member is not None and not self._daemon.draining:
            self.registry.remove(member, "the connection was lost")

    def readdress(self, name: str) -> None:
        """Tell the dispatchers what `address_of` now gives for a machine."""
        for session, member in self._members_of(name):
            member.address = self.address_of(member.role, name, member.address)
            if member.announcement and self.registry.computers.get(name) is member:
                moved = replace(member.announcement, address=member.address)
                self._members[session] = self.registry.announce(moved, verified=True)

    def expel(self, name: str) -> None:
        """Dispatchers drop the machine at once. Its connections are the caller's to end."""
        for session, member in self._members_of(name):
            del self._members[session]
            self.daemons.by_session.pop(session, None)
            self.registry.remove(member, "removed", said_goodbye=True)
        self._send(pb.Membership(left=[name]))

    def _members_of(self, name: str) -> list[tuple[Session, Member]]:
        return [(s, member) for s, member in self._members.items() if member.name == name]

    def silent(self, session: Session, seconds: float) -> None:
        if seconds >= SILENCE and session in self._members:
            self.registry.remove(self._members.pop(session), f"silent for {SILENCE:g} s")
            self.drop(session, f"it was silent for {SILENCE:g} s")

    def _load_reported(self, session: Session, frame: pb.Frame) -> None:
        if member := self._members.get(session):
            self.registry.report(member, frame.load_report.load, frame.load_report.in_flight)

    def _announced(self, session: Session, frame: pb.Frame) -> None:
        member, said = self._members.get(session), codec.read_announcement(frame.announcement)
        if member is not None and (member.role, member.name) != ("computer", said.name):
            raise codec.Malformed("a connection speaks for one daemon only")
        if said.offers or frame.announcement.stays:
            try:
                said = replace(said, address=self.address_of("computer", said.name, said.address))
                self._members[session] = self.registry.announce(said, bool(session.identity))
            except EdgedError as error:
                session.refuse(0, Code.BAD_INPUT, str(error))
            else:
                self._connected("computer", said.name, session)
        elif member is not None:
            self.daemons.by_session.pop(session, None)
            self._api.closed(session)
            self.registry.remove(self._members.pop(session), "stopped", said_goodbye=True)

    def _subscribed(self, session: Session, frame: pb.Frame) -> None:
        subscriber = frame.subscribe
        if session in self._members or session in self._subscribers:
            return
        if not (codec.is_name(subscriber.name) and codec.is_name(subscriber.address)):
            raise codec.Malformed("a subscriber needs a printable name and address")
        if not subscriber.follower:
            address = self.address_of("dispatcher", subscriber.name, subscriber.address)
            self._members[session] = self.registry.subscribe(subscriber.name, address)
        self._subscribers[session] = subscriber.confirms
        if not subscriber.portless:
            self._connected("dispatcher", subscriber.name, session)
        # One at a time, so that the subscriber reads a part while the next is made.
        floors, table = _floor_parts(self.deployer.floors), _table_parts(self.registry.table())
        for part in itertools.chain(floors, table):
            session.send_control(pb.Frame(membership=part))

    def _connected(self, role: str, name: str, session: Session) -> None:
        if session.takes_operations and session not in self.daemons.by_session:
            channel = self._api.channel(session)
            self.daemons.add(Connected(role, name, session, channel, self._daemon.reactor))

    async def _raise_floors(self, floors: Floors) -> int:
        """Tell dispatchers the earliest valid revisions, wait for them, and return their number."""
        for part in _floor_parts(floors):
            self._send(part)
        reactor = self._daemon.reactor
        waits = [
            self._api.channel(session).confirm().addTimeout(SILENCE, reactor)
            if confirms
            else deferLater(reactor, _UNCONFIRMED, pb.Answer)
            for session, confirms in list(self._subscribers.items())
        ]
        await DeferredList(waits, consumeErrors=True)
        return len(self._subscribers)

    def _send(self, membership: pb.Membership) -> None:
        frame = codec.control_frame(pb.Frame(membership=membership))
        for session in list(self._subscribers):
            session.send(frame)


def _speaker(frame: pb.Frame) -> str:
    """A follower's reports have its process id after its name."""
    return frame.announcement.name or frame.subscribe.name or frame.report.dispatcher.split(" (")[0]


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
