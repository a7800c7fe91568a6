"""Links to the computers, and the rules for when one leaves the endpoint table.

The controller adds a computer, but it is removed only when it announces that it is stopping or its
link fails: a controller that has just restarted, or cannot reach a computer, knows less than we do.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from edged.calls import Announcement, Handler, Offer, quoted
from edged.daemon.losses import LostComputers
from edged.daemon.placement_sync import WATCH
from edged.dispatcher.endpoint_table import EndpointTable
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.address import OUTBOUND
from edged.net.wire.connection import Wire
from edged.net.wire.link import Connector, Link, Observer
from edged.system.clock import Timer
from edged.system.throttled_log import ThrottledLog

MAX_COMPUTERS = 65_536
# In a fleet up to this size links stay open and watched, so that no call pays for connecting, or
# for finding a computer dead that has been silent for a while.
WARM_LINKS = 32
GRACE = 5.0  # For computers to announce themselves to a controller that has restarted.
_MAX_FLOORS = 20_000


class _Remote(Observer):
    def __init__(self, membership: "Membership", address: str, name: str = "") -> None:
        fixed = not name
        self.membership = membership
        self.address = address
        self.fixed = fixed  # Given by --computer, so never removed.
        self.name = name
        self.offers: tuple[Offer, ...] = ()
        self.listed = True  # Whether it is in the controller's table.
        self.down = self.starting = False
        self.cause = "it has not answered yet"  # Of its link's last failure.
        connector, label = membership.connector(name, address), f"computer {name or address}"
        self.link = Link(membership.wire, connector, label, self, membership.patience)
        self.link.persistent = self.link.watchful = fixed
        if address == OUTBOUND and name not in membership.local:
            self.down, self.link.redials = True, False
            self.cause = "it cannot be reached, and has not dialled this dispatcher"

    def link_up(self, welcome: pb.Welcome) -> None:
        if welcome.role != "computer":
            self.link.failed("it is not a computer")
        elif not self.fixed and welcome.name != self.name:
            self.link.failed(f"it is now {quoted(welcome.name)}")
        else:
            self.down = False
            self._announced(welcome.announcement)

    def link_down(self, cause: str) -> None:
        self.starting = False
        self.cause = cause.removeprefix(f"{self.link.label}: ")
        if not self.down:
            self.down = True
            self.membership.log.warn(cause)
        self.membership.lost_link(self)

    def link_doubted(self, doubted: bool) -> None:
        # Otherwise the calls of one silent computer could use up their attempts on others.
        self.membership.set_reachable(self, not doubted)

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "announcement":
            self._announced(frame.announcement)
        elif kind == "warmth" and self.membership.remotes.get(self.name) is self:
            self.membership.on_warmth(self.name, frame)

    def reconcile(self, listed: tuple[Offer, ...]) -> tuple[Offer, ...]:
        """Its own offers override the controller's copy, which may be late or lack newer fields."""
        known = {offer.name: offer for offer in self.offers}
        if self.link.up:
            # Its own may be late too, and a deploy ends once we have heard the controller.
            latest = max((offer.revision for offer in self.offers), default=0)
            for offer in listed:
                if offer.revision > (known[offer.name].revision if offer.name in known else latest):
                    known[offer.name] = offer
            return tuple(known.values())
        return tuple(
            replace(offer, http=offer.http or own.http, timeout=offer.timeout or own.timeout)
            if (own := known.get(offer.name))
            else offer
            for offer in listed
        )

    def _announced(self, message: pb.Announcement) -> None:
        self.starting = message.starting
        said = codec.read_announcement(message)
        if self.starting:  # It has yet to load what is deployed, so that is not gone.
            offers = {offer.name: offer for offer in self.offers if offer.revision}
            offers |= {offer.name: offer for offer in said.offers}
            said = replace(said, offers=tuple(offers.values()))
        self.membership.heard_from(self, said)
        if any(offer.revision for offer in message.offers):
            self.link.send_control(WATCH)


class Membership(Observer):
    """Observes the link to the controller."""

    def __init__(
        self,
        endpoints: EndpointTable,
        wire: Wire,
        connector: Callable[[str, str], Connector],
        patience: float,
        hops: Mapping[str, int],
    ) -> None:
        self.wire = wire
        self.connector = connector
        self.patience = patience
        self.log = ThrottledLog(wire.clock, "edged.dispatcher")
        self.on_change: Callable[[], object] = lambda: None
        self.on_warmth: Callable[[str, pb.Frame], object] = lambda computer, frame: None
        self.remotes: dict[str, _Remote] = {}
        self.local: dict[str, Handler] = {}  # By name: computers that are in this process.
        self.has_table = False
        self._endpoints = endpoints
        self._hops = hops
        self._fixed: list[_Remote] = []
        self._awaited: set[_Remote] = set()
        self._unseen: set[str] = set()  # While the controller's whole table is arriving.
        self._floors: dict[str, int] = {}  # The earliest revision of a lambda that may be called.
        self._grace = Timer(wire.clock)
        self._losses = LostComputers(wire.clock)

    @property
    def awaits_fixed(self) -> bool:
        return bool(self._awaited)

    def is_unlinked(self, name: str) -> bool:
        return name in self.remotes and not self.remotes[name].link.up

    def table(self) -> list[Announcement]:
        """What the controller has told us, as far as it still holds."""
        return [
            Announcement(name, remote.address, remote.offers)
            for name, remote in self.remotes.items()
            if not remote.fixed
        ]

    def lost(self) -> list[dict[str, str]]:
        """Computers that should be in the table: never reached, or lost without notice."""
        absent = (remote for remote in self._fixed if self.remotes.get(remote.name) is not remote)
        return [
            {"name": each.name or each.address, "address": each.address, "cause": each.cause}
            for each in absent
        ] + self._losses.describe()

    def add_fixed(self, address: str) -> None:
        remote = _Remote(self, address)
        self._fixed.append(remote)
        self._awaited.add(remote)

    def start(self, remembered: Iterable[Announcement]) -> None:
        for remote in self._fixed:
            remote.link.connect()
        for announcement in remembered:
            self._join(announcement)

    def stop(self) -> None:
        self._grace.cancel()
        for remote in {*self._fixed, *self.remotes.values()}:
            remote.link.close()

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "membership":
            self.apply(frame.membership)

    def apply(self, change: pb.Membership) -> None:
        for name, floor in change.floors.items():
            self._floors.pop(name, None)
            self._floors[name] = floor
            self._endpoints.expect_no_return(name)
        while len(self._floors) > _MAX_FLOORS:
            del self._floors[next(iter(self._floors))]
        if change.confirm:
            for remote in list(self.remotes.values()):
                self._set_offers(remote, remote.offers)
        if change.first_part:
            self._unseen = set(self.remotes)
        for message in change.joined:
            self._unseen.discard(message.name)
            self._join(codec.read_announcement(message))
        for remote in self._find(change.left):
            self._remove(remote)
        for remote in self._find(change.lost):
            self._watch(remote)
        if change.last_part:
            self.has_table = True
            for remote in self._find(self._unseen):
                remote.listed = False
            self._grace.set(GRACE, self._watch_unlisted)
        self.on_change()

    def heard_from(self, remote: _Remote, announcement: Announcement) -> None:
        self._awaited.discard(remote)
        if remote.fixed and self.remotes.get(announcement.name) is not remote:
            known = self.remotes.get(announcement.name)
            if known is not None and known.fixed and not known.down:
                remote.cause = f"{known.address} has the same name"
                self.log.warn(f"ignoring {remote.address}: {remote.cause}")
                return
            for stale in filter(None, (known, remote)):
                self._remove(stale)
            remote.name = announcement.name
            self.remotes[remote.name] = remote
        self._set_offers(remote, announcement.offers)
        self.on_change()

    def dialled(self, name: str) -> None:
        """An outbound computer has made a new connection, so it has lost any earlier one."""
        if (remote := self.remotes.get(name)) and remote.address == OUTBOUND:
            if remote.link.up:
                remote.link.failed("it has dialled again")
            remote.link.connect()

    def set_reachable(self, remote: _Remote, reachable: bool) -> None:
        if self.remotes.get(remote.name) is remote:
            self._endpoints.set_reachable(remote.name, reachable and not remote.starting)

    def lost_link(self, remote: _Remote) -> None:
        self.set_reachable(remote, False)
        if not remote.listed:
            self._lose(remote)
            self.on_change()

    def _find(self, names: Iterable[str]) -> list[_Remote]:
        found = (self.remotes.get(name) for name in names)
        return [remote for remote in found if remote is not None and not remote.fixed]

    def _join(self, announcement: Announcement) -> None:
        name = announcement.name
        remote = self.remotes.get(name)
        if remote is not None and remote.fixed:
            return
        if remote is None or remote.address != announcement.address:
            if remote is not None:
                self._remove(remote)
            try:
                if len(self.remotes) >= MAX_COMPUTERS:
                    raise EdgedError(f"there are already {MAX_COMPUTERS} computers")
                remote = _Remote(self, announcement.address, name)
            except EdgedError as error:
                self.log.warn(f"ignoring computer {name}: {error}")
                return
            self.remotes[name] = remote
        remote.listed = True
        remote.link.watchful = len(self.remotes) <= WARM_LINKS
        remote.link.persistent = remote.link.watchful or remote.address == OUTBOUND
        self._set_offers(remote, remote.reconcile(announcement.offers))
        if remote.link.persistent or remote.down or remote.starting:
            remote.link.connect()

    def _set_offers(self, remote: _Remote, offers: tuple[Offer, ...]) -> None:
        remote.offers = offers
        self._losses.returned(remote.name)
        hops = self._hops.get(remote.name, max(self._hops.values(), default=0) + 1)
        # A computer that the controller cannot reach may have missed a deploy.
        current = (o for o in offers if not 0 < o.revision < self._floors.get(o.name, 0))
        handler = self.local.get(remote.name, remote.link)
        self._endpoints.join(remote.name, current, handler, hops)
        self.set_reachable(remote, not remote.down)

    def _remove(self, remote: _Remote) -> None:
        if self.remotes.get(remote.name) is remote:
            del self.remotes[remote.name]
            self._endpoints.leave(remote.name)
            if not remote.fixed:
                remote.link.close_when_idle()

    def _lose(self, remote: _Remote) -> None:
        self._remove(remote)
        self._losses.add(remote.name, remote.address, remote.cause)

    def _watch(self, remote: _Remote) -> None:
        """Keep a computer that the controller does not list, for as long as it answers us."""
        remote.listed = False
        if remote.down:
            self._lose(remote)
        else:
            remote.link.watchful = True
            remote.link.connect()

    def _watch_unlisted(self) -> None:
        for remote in [remote for remote in self.remotes.values() if not remote.listed]:
            self._watch(remote)
        self.on_change()
