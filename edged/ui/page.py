"""Opens the page's port, and makes the link that `edged ui` prints."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from edged.daemon.base import Daemon, log
from edged.daemon.document import Document
from edged.daemon.listener import Listener
from edged.errors import EdgedError
from edged.net.http.admission import is_loopback
from edged.net.wire.address import format_address, parse_address
from edged.net.wire.operations import Invocation, Json
from edged.net.wire.tls import Tls
from edged.ui.sessions import LINK_TIME, Sessions

AUTO, OFF = "auto", "off"
DEFAULT_ADDRESS = "127.0.0.1:6471"


class Page:
    """It is the listener's factory, so that the HTTP server is loaded only for a first visitor."""

    def __init__(
        self,
        daemon: Daemon,
        address: str,
        open_document: Callable[[str], Document],
        is_guarded: Callable[[], bool],
    ) -> None:
        self._daemon = daemon
        self._is_guarded = is_guarded
        self._sessions = Sessions(open_document("sessions.json"), daemon.clock, self._is_removed)
        self._listener = _listen(daemon, address)
        self._listener.factory = self

    @property
    def url(self) -> str:
        listener, hub = self._listener, self._daemon.machine
        if listener.is_local:
            return f"http://{listener.address}/"
        bound = parse_address(listener.reachable_address(None))
        return f"https://{format_address(hub.host if hub else bound.host, bound.port)}/"

    def needs_sign_in(self) -> bool:
        return not self._listener.is_local or self._is_guarded()

    def link(self, invocation: Invocation) -> Json:
        """The code is in the fragment, which a browser sends to no server and no proxy logs."""
        if invocation.session is None:  # Or a session could renew itself for ever.
            raise EdgedError("only `edged ui` can ask for a link")
        local, identity = self._listener.is_local, invocation.session.identity
        if not self.needs_sign_in():
            return {"url": self.url, "local": local, "expires_in": None}
        code = self._sessions.invite(invocation.actor, identity.id if identity else "")
        return {"url": f"{self.url}#/sign-in/{code}", "local": local, "expires_in": LINK_TIME}

    def start(self) -> None:
        log.info("the web page is at {url}", url=self.url)

    async def stop(self) -> None:
        await self._listener.stop()
        if "_site" in vars(self):
            self._site.close_all()

    def buildProtocol(self, address: Any) -> Any:
        return self._site.buildProtocol(address)

    def _is_removed(self, member: str) -> bool:
        return member in getattr(self._daemon.tls, "revoked", ())

    @cached_property
    def _site(self) -> Any:
        from edged.ui.server import Site

        return Site(self._daemon, self._sessions, self.needs_sign_in, self._listener.is_local)


def _listen(daemon: Daemon, address: str) -> Listener:
    if address == AUTO:
        try:
            return _listen(daemon, DEFAULT_ADDRESS)
        except EdgedError:
            return _listen(daemon, "127.0.0.1:0")
    given = parse_address(address)
    if not given.host:
        raise EdgedError(f"--ui takes HOST:PORT, {AUTO} or {OFF}")
    if is_loopback(format_address(given.host, given.port).encode()):
        return Listener(daemon.reactor, address, Tls())
    if not daemon.tls.listens:
        raise EdgedError(
            f"the web page at {address} is beyond loopback, so it needs TLS: make a hub with"
            " `edged up --advertise`, or give the controller --tls-cert"
        )
    return Listener(daemon.reactor, address, daemon.tls)
