"""Opens a daemon's port. It binds before twistd forks, so that an error reaches the terminal."""

import errno
import ipaddress
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from twisted.internet import endpoints
from twisted.internet.defer import maybeDeferred
from twisted.internet.interfaces import IProtocolNegotiationFactory
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure
from zope.interface import implementer

from edged.calls import quoted
from edged.errors import EdgedError
from edged.net.wire.address import Address, format_address, parse_address
from edged.net.wire.tls import Tls

_BACKLOG = 4096


@implementer(IProtocolNegotiationFactory)
class Listener(Factory):
    """Stands in for `factory`, which may be set later: a daemon's name can depend on its port.

    `spares` are further sockets on its port, among which Linux spreads connections once other
    processes listen on them. Such a process passes one as `inherited`. `front` makes a factory that
    sees each connection first, once its first byte has come, and does any TLS itself.
    """

    noisy = False

    def __init__(
        self,
        reactor: Any,
        text: str,
        tls: Tls,
        spares: int = 0,
        inherited: int | None = None,
        front: Callable[[Any], Any] | None = None,
    ) -> None:
        self.factory: Any = None
        self.spares: list[socket.socket] = []
        self._socket: socket.socket | None = None
        self._given = given = parse_address(text)
        if spares and not given.host:
            raise EdgedError(f"{quoted(text)}: several processes can share only a HOST:PORT")
        outermost: Any = self
        if front is not None:
            outermost = front(self)
        elif tls.listens:
            from twisted.protocols.tls import TLSMemoryBIOFactory

            outermost = TLSMemoryBIOFactory(tls.server_options(), False, outermost)
            outermost.noisy = False
        try:
            if inherited is not None:
                self._socket = socket.socket(fileno=inherited)
            elif given.host:
                self._socket, *self.spares = _bind(given, spares)
            if (bound := self._socket) is not None:
                if front is not None:
                    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 10)
                bound.listen(_BACKLOG)
                bound.setblocking(False)
                self._port = reactor.adoptStreamPort(bound.fileno(), bound.family, outermost)
            else:
                self._port = _listen_on_endpoint(reactor, text, outermost)
        except Exception as error:  # Each kind of endpoint has its own ways to complain.
            cause = getattr(error, "socketError", error)
            reason = getattr(cause, "strerror", None) or cause
            raise EdgedError(f"cannot listen on {quoted(text)}: {reason}") from error
        self._bound = self._port.getHost()

    def acceptableProtocols(self) -> list[bytes]:
        """With none, Twisted fails the handshake of a client that offers any, as curl does."""
        return [b"http/1.1"]

    def buildProtocol(self, addr: Any) -> Any:
        return self.factory.buildProtocol(addr)

    @property
    def is_local(self) -> bool:
        return (
            not hasattr(self._bound, "port") or ipaddress.ip_address(self._bound.host).is_loopback
        )

    @property
    def address(self) -> str:
        """Where it listens, in the form that a caller would write."""
        if not hasattr(self._bound, "port"):
            return f"unix:path={endpoints.quoteStringArgument(self._bound.name.decode())}"
        return format_address(self._given.host or self._bound.host, self._bound.port)

    @property
    def port(self) -> int:
        return getattr(self._bound, "port", 0)

    @property
    def local_address(self) -> str:
        """As `address`, with a wildcard replaced by loopback."""
        if self.port and ipaddress.ip_address(self._bound.host).is_unspecified:
            return format_address("::1" if ":" in self._bound.host else "127.0.0.1", self.port)
        return self.address

    def reachable_address(self, peer: str | None) -> str:
        """As `address`, with a wildcard replaced by the address that best faces `peer`."""
        if hasattr(self._bound, "port") and ipaddress.ip_address(self._bound.host).is_unspecified:
            return format_address(_outward_host(peer, ":" in self._bound.host), self._bound.port)
        return self.address

    async def stop(self) -> None:
        # A socket's file may lie where only root could remove it. The next start does.
        with suppress(OSError):
            await maybeDeferred(self._port.stopListening)
        if self._socket is not None:
            stop_listening(self._socket)
            self._socket.close()


def stop_listening(listening: socket.socket) -> None:
    """Whichever other process holds the socket too. It stays bound, and can listen again."""
    with suppress(OSError):
        listening.shutdown(socket.SHUT_RD)


class _WithoutLockFiles:
    """A reactor for endpoints. Twisted's lock names a process that twistd's fork then ends."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor

    def __getattr__(self, name: str) -> Any:
        return getattr(self._reactor, name)

    def listenUNIX(self, address: str, factory: Any, mode: int, **ignored: Any) -> Any:
        if Path(address).is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                if probe.connect_ex(address) == errno.ECONNREFUSED:
                    os.unlink(address)  # Its daemon was killed.
        return self._reactor.listenUNIX(address, factory, _BACKLOG, mode)


def _bind(address: Address, spares: int) -> list[socket.socket]:
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    family, _, _, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    sockets = [socket.socket(family, socket.SOCK_STREAM) for _ in range(1 + spares)]
    for each in sockets:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # The first allows sharing only once bound, so that it cannot join a stranger's port.
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, each is not sockets[0])
        each.bind(place)
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, spares > 0)
        place = each.getsockname()
    return sockets


def _listen_on_endpoint(reactor: Any, text: str, factory: Any) -> Any:
    outcomes: list[Any] = []
    endpoint = endpoints.serverFromString(_WithoutLockFiles(reactor), text)
    endpoint.listen(factory).addBoth(outcomes.append)
    if not outcomes:
        raise EdgedError("this kind of endpoint does not listen at once")
    if isinstance(outcomes[0], Failure):
        outcomes[0].raiseException()
    return outcomes[0]


def _outward_host(peer: str | None, with_v6: bool) -> str:
    families = (socket.AF_INET, socket.AF_INET6) if with_v6 else (socket.AF_INET,)
    host = parse_address(peer).host if peer else ""
    for family in families if host else ():
        try:
            # Connecting a datagram socket only looks up the route: nothing is sent.
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect((host, 1))
                if not ipaddress.ip_address(own := probe.getsockname()[0]).is_loopback:
                    return str(own)
        except OSError:
            continue
    states = psutil.net_if_stats()
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family in families and name in states and states[name].isup:
                ip = ipaddress.ip_address(entry.address)
                if not (ip.is_loopback or (ip.version == 6 and ip.is_link_local)):
                    return entry.address
    return "127.0.0.1"
