"""Making outgoing connections on a Twisted reactor."""

import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import idna
from twisted.internet import endpoints
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectError, ConnectingCancelledError, DNSLookupError
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.threads import deferToThreadPool
from twisted.python.failure import Failure

from edged.calls import quoted
from edged.errors import EdgedError
from edged.net.wire.address import ip_version, parse_address
from edged.net.wire.connection import Connection
from edged.net.wire.link import Connector
from edged.net.wire.tls import Tls
from edged.system.clock import Cancellable


def attach(protocol: Protocol, endpoint: Any) -> Any:
    """As Twisted's `connectProtocol`, which logs two lines for each connection."""
    factory = Factory.forProtocol(lambda: protocol)
    factory.noisy = False
    return endpoint.connect(factory)


def connector(reactor: Any, address: str, tls: Tls | None = None) -> Connector:
    """Raises EdgedError if the address makes no sense."""
    endpoint = client_endpoint(reactor, address, tls or Tls())

    def connect(connection: Connection, failed: Callable[[str], None]) -> Cancellable:
        def report(failure: Failure) -> None:
            # Later, since a connector must not answer before it has returned.
            if not failure.check(CancelledError, ConnectingCancelledError):
                reactor.callLater(0, failed, f"cannot connect: {_cause(failure)}")

        attempt: Cancellable = attach(connection, endpoint).addErrback(report)
        return attempt

    return connect


class _NamedEndpoint:
    """For names that Twisted refuses though resolvers know them, as with Docker Compose's `_`."""

    def __init__(self, reactor: Any, host: str, port: int) -> None:
        self._reactor = reactor
        self._place = host, port

    def connect(self, factory: Any) -> Deferred[Any]:
        return Deferred.fromCoroutine(self._connect(factory))

    async def _connect(self, factory: Any) -> Any:
        reactor, (host, port) = self._reactor, self._place
        look_up = partial(socket.getaddrinfo, host, port, type=socket.SOCK_STREAM)
        try:
            found = await deferToThreadPool(reactor, reactor.getThreadPool(), look_up)
        except (OSError, UnicodeError):
            raise DNSLookupError(f"no results for hostname lookup: {host}") from None
        *others, last = (host_endpoint(reactor, str(at[0]), port) for *_, at in sorted(found))
        for endpoint in others:
            with suppress(ConnectError):
                return await endpoint.connect(factory)
        return await last.connect(factory)


def host_endpoint(reactor: Any, host: str, port: int) -> Any:
    """Plain TCP to an IP address or a name."""
    version = ip_version(host)
    if version is not None:
        kind = endpoints.TCP4ClientEndpoint if version == 4 else endpoints.TCP6ClientEndpoint
        return kind(reactor, host, port)
    try:
        idna.encode(host)
    except UnicodeError:
        return _NamedEndpoint(reactor, host, port)
    return endpoints.HostnameEndpoint(reactor, host, port)


def client_endpoint(reactor: Any, text: str, tls: Tls) -> Any:
    address = parse_address(text)
    if address.host:
        endpoint = host_endpoint(reactor, address.host, address.port)
    else:
        try:
            endpoint = endpoints.clientFromString(reactor, text)
        except Exception as error:  # Each kind of endpoint has its own ways to complain.
            raise EdgedError(f"{quoted(text)} is not an endpoint to connect to: {error}") from error
    if not tls.connects:
        return endpoint
    if not address.host and tls.verifies_host:
        raise EdgedError(f"{quoted(text)}: write HOST:PORT, so that TLS can verify the host")
    return endpoints.wrapClientTLS(tls.client_options(address.host), endpoint)


def _cause(failure: Failure) -> str:
    error = failure.value
    text = str(error.args[0]) if error is not None and error.args and error.args[0] else str(error)
    return text.rstrip(".") or type(error).__name__
