"""The computers and dispatchers that have joined. Changes go out through a callback."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from edged.calls import Announcement, quoted
from edged.daemon.losses import LostComputers
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.system.clock import Clock
from edged.telemetry.recorder import Recorder


@dataclass(eq=False)
class Member:
    role: str
    name: str
    address: str
    announcement: Announcement | None = None  # For a computer.
    load: float = 0.0
    in_flight: int = 0


class Registry:
    def __init__(
        self, name: str, clock: Clock, recorder: Recorder, publish: Callable[[pb.Membership], None]
    ) -> None:
        self.computers: dict[str, Member] = {}
        self.dispatchers: dict[Member, None] = {}
        self.losses = LostComputers(clock)
        self.drained: Callable[[str], bool] = lambda name: False
        self.on_leave: Callable[[str], object] = lambda name: None  # Of a computer.
        self._name = name
        self._clock = clock
        self._publish = publish
        self._record_event = recorder.sink("events")
        self._record_load = recorder.sink("loads")

    def table(self) -> list[Announcement]:
        return [member.announcement for member in self.computers.values() if member.announcement]

    def announce(self, announcement: Announcement, verified: bool = False) -> Member:
        """Add or change a computer. It must keep its address, unless its name is `verified`."""
        name = announcement.name
        known = self.computers.get(name)
        if known is not None and known.address != announcement.address and not verified:
            raise EdgedError(f"the name {quoted(name)} is taken by the computer at {known.address}")
        if self.drained(name):
            announcement = replace(announcement, offers=())
        member = Member("computer", name, announcement.address, announcement)
        if known is not None:
            member.load, member.in_flight = known.load, known.in_flight
        self.computers[name] = member
        self.losses.returned(name)
        if known is None:
            self.note("join", f"computer at {member.address}", member)
        self.note("placement", ", ".join(offer.name for offer in announcement.offers), member)
        self._publish(pb.Membership(joined=[codec.announcement_message(announcement)]))
        return member

    def subscribe(self, name: str, address: str) -> Member:
        member = Member("dispatcher", name, address)
        self.dispatchers[member] = None
        self.note("join", f"dispatcher at {address}", member)
        return member

    def remove(self, member: Member, cause: str, said_goodbye: bool = False) -> None:
        if member in self.dispatchers:
            del self.dispatchers[member]
        elif self.computers.get(member.name) is member:
            del self.computers[member.name]
            self.on_leave(member.name)
            if said_goodbye:
                self._publish(pb.Membership(left=[member.name]))
            else:
                self.losses.add(member.name, member.address, cause)
                self._publish(pb.Membership(lost=[member.name]))
        else:
            return
        self.note("leave", cause, member)

    def report(self, member: Member, load: float, in_flight: int) -> None:
        member.in_flight = in_flight
        if 0.0 <= load <= 1.0:
            member.load = load
            self._record_load((self._clock.seconds(), member.name, load, member.role, self._name))

    def audit(self, actor: str, event: str, detail: str) -> None:
        """Record an administrative change, and who made it."""
        self.note(event, f"{detail} by {actor}")

    def note(self, event: str, detail: str, member: Member | None = None) -> None:
        """Record an event of a member, or else of the controller itself."""
        node = member.name if member else self._name
        self._record_event((self._clock.seconds(), node, event, detail))
