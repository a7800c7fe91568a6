"""Where clients can reach each dispatcher. Every daemon is told, so that any can tell a client."""

from collections.abc import Callable
from dataclasses import dataclass

from edged.controller.daemons import Connected, ConnectedDaemons
from edged.deployment.tasks import abandon, in_background
from edged.files.settings import Section, as_number, as_text
from edged.net.wire.server import MAX_DISPATCHERS, Server
from edged.net.wire.session import Session
from edged.system.clock import Timer
from edged.system.geography import Point

_SETTLING = 0.1  # Changes that come together are told together.


@dataclass(frozen=True)
class Entrance:
    """Of one dispatcher."""

    address: str  # For the wire protocol. Empty if that is not a TCP port.
    urls: tuple[str, ...]
    location: Point | None
    source: str  # The address from which it reaches us, which may be that of its site's NAT.


class Directory:
    def __init__(self, server: Server, daemons: ConnectedDaemons) -> None:
        self.on_change: Callable[[], object] = lambda: None
        self._server = server
        self._daemons = daemons
        self._by_session: dict[Session, Entrance] = {}
        self._timer = Timer(server.wire.clock)
        daemons.on_connect.append(self._connected)
        server.on_close.append(self._closed)

    @property
    def entrances(self) -> list[Entrance]:
        """The processes of one dispatcher count once."""
        return sorted(set(self._by_session.values()), key=lambda each: (each.address, each.urls))

    def _connected(self, daemon: Connected) -> None:
        self._tell(daemon)
        if daemon.role == "dispatcher":
            in_background(self._add(daemon))

    async def _add(self, daemon: Connected) -> None:
        said = Section(await daemon.ask("dispatcher.entrance"), daemon.name)
        if not daemon.session.is_open:
            return
        place = said.array("location", as_number, [])
        self._by_session[daemon.session] = Entrance(
            said.text("address")[:300],
            tuple(url[:300] for url in said.array("urls", as_text)[:2]),
            (place[0], place[1]) if len(place) == 2 else None,
            getattr(daemon.session.transport.getPeer(), "host", ""),
        )
        self._changed()

    def _closed(self, session: Session) -> None:
        if self._by_session.pop(session, None):
            self._changed()

    def _changed(self) -> None:
        if not self._timer.pending:
            self._timer.set(_SETTLING, self._publish)

    def _publish(self) -> None:
        addresses = [each.address for each in self.entrances if each.address][:MAX_DISPATCHERS]
        if addresses != self._server.dispatchers:
            self._server.tell_dispatchers(addresses)
            for daemon in self._daemons.find():
                self._tell(daemon)
        self.on_change()

    def _tell(self, daemon: Connected) -> None:
        if addresses := self._server.dispatchers:
            abandon(daemon.ask("dispatchers.set", {"addresses": addresses}), cancel=False)
