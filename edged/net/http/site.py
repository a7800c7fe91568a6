"""A daemon's HTTP port."""

import zlib
from typing import Any
from weakref import WeakValueDictionary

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
        self._shares: WeakValueDictionary[str, ClientQuota] = WeakValueDictionary()

    def buildProtocol(self, addr: Any) -> Session:
        if not self.sessions:
            self.date = _date()
        return Session(self)

    def share_of(self, host: str) -> ClientQuota:
        """A connection carries one call at a time, so all those of a host count as one client."""
        client, server = zlib.crc32(host.encode()) | 2**31, self._server
        return self._shares.setdefault(
            host, ClientQuota(client, server.check_quota, self.loop.clock.seconds)
        )

    def close_idle(self) -> None:
        """The others close after their answer."""
        self.draining = True
        for session in [session for session in self.sessions if session.idle]:
            session.close()

    def tick(self) -> None:
        self.date = _date()
        super().tick()


def _date() -> bytes:
    return b"Date: %b\r\n" % datetimeToString()
