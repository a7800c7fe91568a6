"""Mutual TLS within a fleet, where a peer is known by its certificate and not by its address."""

import socket
from collections.abc import Callable, Collection
from typing import Any
from weakref import WeakSet

from OpenSSL import SSL
from twisted.internet.interfaces import (
    IOpenSSLClientConnectionCreator,
    IOpenSSLServerConnectionCreator,
)
from twisted.python.failure import Failure
from zope.interface import implementer

from edged.client.discovery import CA
from edged.fleet.certificates import identity_of
from edged.fleet.credentials import Credentials
from edged.net.wire.identity import ADMIN, HUB, Identity
from edged.net.wire.tls import Tls

OUTBOUND = b"edged-outbound"  # In ALPN: whoever dialled serves the calls.
_PROTOCOLS = (OUTBOUND, b"http/1.1")


class FleetTls(Tls):
    """A connection's TLS transport gets the peer's `identity`, once that is verified."""

    verifies_host = False

    def __init__(self, credentials: Credentials) -> None:
        super().__init__()
        self.listens = self.connects = True
        self.revoked: Collection[str] = ()
        self._transports: WeakSet[Any] = WeakSet()
        self.use(credentials)

    def use(self, credentials: Credentials) -> None:
        """Open connections go on as they are, so a renewal drops no call."""
        self.credentials = credentials
        self.context = context = SSL.Context(SSL.TLS_METHOD)
        context.set_min_proto_version(SSL.TLS1_2_VERSION)
        context.set_cipher_list(b"ECDHE+AESGCM:ECDHE+CHACHA20")
        # A resumed session would skip the verification that tells us who the peer is.
        context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_mode(SSL.MODE_RELEASE_BUFFERS)
        context.use_certificate(credentials.certificate)
        context.use_privatekey(credentials.key)
        context.load_verify_locations(str(credentials.folder / CA))
        context.set_alpn_select_callback(_select_protocol)

    def revoke(self, ids: Collection[str]) -> None:
        self.revoked = ids
        for transport in [each for each in self._transports if each.identity.id in ids]:
            if transport.connected:
                transport.abortConnection()

    def server_options(self) -> Any:
        """For HTTPS, where a browser must not be asked for a certificate."""
        return _Connections(self, None)

    def wire_options(self) -> Any:
        """A peer with no certificate gets in too, and must then show a key or a code."""
        return _Connections(self, lambda peer: "")

    def client_options(self, host: str) -> Any:
        return self.to().client_options(host)

    def to(self, name: str = "", protocol: bytes = b"") -> Tls:
        """The settings for connecting to one machine, by default the hub."""

        def check(peer: Identity) -> str:
            if peer.id in self.revoked:
                return f"{peer.name} was removed from the fleet"
            if peer.kind == ADMIN or (peer.name != name if name else peer.kind != HUB):
                return f"its certificate is that of {peer.name}, not {name or 'the hub'}"
            return ""

        return _Fixed(_Connections(self, check, protocol))

    def verified(self, transport: Any, peer: Identity) -> None:
        transport.identity = peer
        self._transports.add(transport)


class _Fixed(Tls):
    verifies_host = False

    def __init__(self, connections: "_Connections") -> None:
        super().__init__()
        self.connects = True
        self._connections = connections

    def client_options(self, host: str) -> Any:
        return self._connections


@implementer(IOpenSSLClientConnectionCreator, IOpenSSLServerConnectionCreator)
class _Connections:
    def __init__(
        self, tls: FleetTls, check: Callable[[Identity], str] | None, protocol: bytes = b""
    ) -> None:
        self._tls = tls
        self._check = check
        self._protocol = protocol

    def serverConnectionForTLS(self, tlsProtocol: Any) -> Any:
        connection = SSL.Connection(self._tls.context)
        if self._check is not None:
            connection.set_verify(SSL.VERIFY_PEER, self._verify)
        return connection

    def clientConnectionForTLS(self, tlsProtocol: Any) -> Any:
        connection = self.serverConnectionForTLS(tlsProtocol)
        if self._protocol:
            connection.set_alpn_protos([self._protocol])
        return connection

    def _verify(self, connection: Any, shown: Any, number: int, depth: int, signed: int) -> bool:
        if depth or not signed or self._check is None:
            return bool(signed)
        peer, transport = identity_of(shown.to_cryptography()), connection.get_app_data()
        if cause := self._check(peer):
            transport.failVerification(Failure(SSL.Error(cause)))
        else:
            self._tls.verified(transport, peer)
        return not cause


def _select_protocol(connection: Any, offered: list[bytes]) -> Any:
    return next((each for each in _PROTOCOLS if each in offered), SSL.NO_OVERLAPPING_PROTOCOLS)


def keep_alive(transport: Any) -> None:
    """The kernel then keeps a NAT's entry fresh, and within 6 s finds out if it is gone."""
    bare = transport.getHandle()
    if bare.family != socket.AF_UNIX:
        bare.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 2)
        bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 6000)
