"""A daemon's HTTP port."""

from typing import Any

from twisted.web.http import datetimeToString

from edged.net.flow.quota import ClientQuota
from edged.net.http.routes import Routes
from edged.net.http.session import Host, Session
from edged.net.wire.server import Server

MAX_CONNECTIONS = 2048


class Site(Host):
    def __init__(self, server: Server, routes: Routes) -> None:
        # The wire may take half of the file descriptors, and HTTP a quarter.
        most = min(MAX_CONNECTIONS, server.max_connections // 2 or 1)
        super().__init__(server.wire, most, "edged.net.http")
        self.routes = routes
        self.draining = False
        self._server = server

    def buildProtocol(self, addr: Any) -> Session:
        if not self.sessions:
            self.date = _date()
        return Session(self)

    def share_of(self, client: str) -> ClientQuota:
        """A connection carries one call at a time, so all those of a host count as one client."""
        return self._server.share_of(client)

    def close_idle(self) -> None:
        """The others close after their answer."""
        self.draining = True
        for session in list(self.sessions):
            session.close_soon()

    def tick(self) -> None:
        self.date = _date()
        super().tick()


def _date() -> bytes:
    return b"Date: %b\r\n" % datetimeToString()
