"""Tracks one dispatcher's health, and the timeouts and retry rules of its lambdas."""

from collections.abc import Callable

from edged.calls import Code, Request, Response
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connection import Wire
from edged.net.wire.link import Connector, Link, Observer

RECHECK_INTERVAL = 1.0


class Route(Observer):
    def __init__(self, wire: Wire, address: str, connector: Connector, patience: float) -> None:
        self.link = Link(wire, connector, address, self, patience)
        self.healthy = True  # Until it shows otherwise.
        self.no_retry: frozenset[str] = frozenset()
        self.timeouts: dict[str, float] = {}  # Of the lambdas that may outlast the default.
        # Told of lambdas that leave `no_retry`, since their calls may still be under way.
        self.on_lapse: Callable[[frozenset[str]], object] = lambda names: None
        self.on_dispatchers: Callable[[list[str]], object] = lambda addresses: None
        self.is_dispatcher = True  # As far as is known.
        self._seconds = wire.clock.seconds
        self._recheck_at = 0.0

    def link_up(self, welcome: pb.Welcome) -> None:
        self.healthy, self.is_dispatcher = True, welcome.role == "dispatcher"
        self._learn(welcome.announcement)

    def link_down(self, cause: str) -> None:
        self.healthy = False

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "announcement":
            self._learn(frame.announcement)
        elif kind == "dispatchers":
            self.on_dispatchers(list(frame.dispatchers.addresses))

    def mark_unhealthy(self) -> None:
        """It answers but cannot serve: it is draining, starting, or cut off from its computers."""
        self.healthy = False
        self._recheck_at = self._seconds() + RECHECK_INTERVAL

    def recheck(self, name: str) -> None:
        """Ask now and then with a dry call, so that no real one is put at risk."""
        if self.link.up and not self.link.in_flight and self._seconds() >= self._recheck_at:
            self.mark_unhealthy()
            self.link.handle(Request(name, b"", 0, dry=True), self._rechecked)

    def _rechecked(self, response: Response) -> None:
        self.healthy = response.loss is None and response.code is not Code.UNAVAILABLE

    def _learn(self, announcement: pb.Announcement) -> None:
        self.timeouts = {offer.name: offer.timeout for offer in announcement.offers}
        names = frozenset(offer.name for offer in announcement.offers if offer.no_retry)
        lapsed, self.no_retry = self.no_retry - names, names
        if lapsed:
            self.on_lapse(lapsed)
