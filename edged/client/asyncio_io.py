"""Adapts asyncio's timers and transports to the interfaces that the wire protocol uses."""

import asyncio
import os
import re
import ssl
from collections.abc import Callable
from typing import Any

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.text import read_text
from edged.net.wire.address import parse_address
from edged.net.wire.connection import Connection
from edged.net.wire.link import Connector
from edged.system.clock import Cancellable, steady_time

_ENDPOINT_KEYS = {"unix": ("path",), "tcp": ("host", "port")}


class LoopClock:
    """A `Clock` on whichever loop is running when a timer is set."""

    seconds = staticmethod(steady_time)

    def callLater(self, delay: float, action: Callable[..., Any], /, *args: Any) -> Cancellable:
        return asyncio.get_running_loop().call_later(delay, action, *args)


class _Adapter(asyncio.Protocol):
    """A protocol to asyncio, and a Twisted transport to the connection."""

    def __init__(self, connection: Connection) -> None:
        self._connection: Any = connection  # Twisted annotates only some of its methods.

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport
        self._connection.makeConnection(self)

    def data_received(self, data: bytes) -> None:
        self._connection.dataReceived(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._connection.connectionLost(error)

    def pause_writing(self) -> None:
        self._connection.pauseProducing()

    def resume_writing(self) -> None:
        self._connection.resumeProducing()

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():  # asyncio would log each write to a broken socket.
            self._transport.write(data)

    def registerProducer(self, producer: object, streaming: bool) -> None:
        """asyncio always tells its protocol when to pause."""

    def unregisterProducer(self) -> None:
        pass

    def loseConnection(self) -> None:
        self._transport.close()

    def abortConnection(self) -> None:
        self._transport.abort()


def connector(address: str, tls: ssl.SSLContext | None) -> Connector:
    """Raises EdgedError if the address makes no sense."""
    place = _place(address)
    if tls and "path" in place:
        raise EdgedError(f"{quoted(address)}: write HOST:PORT, so that TLS can verify the host")

    async def attempt(connection: Connection, failed: Callable[[str], None]) -> None:
        loop = asyncio.get_running_loop()
        connect: Any = loop.create_unix_connection if "path" in place else loop.create_connection
        try:
            await connect(lambda: _Adapter(connection), ssl=tls, **place)
        except (OSError, ValueError) as error:
            failed(_cause(error, bool(tls)))

    return lambda connection, failed: asyncio.create_task(attempt(connection, failed))


def tls_context(ca: str | None, cert: str | None, key: str | None) -> ssl.SSLContext | None:
    if not ca:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(cadata=read_text(ca).encode("ascii", "ignore").decode())
    except (ssl.SSLError, ValueError) as error:
        raise EdgedError(f"{ca} holds no PEM certificate") from error
    if cert:
        for file in (cert, key or cert):
            read_text(file)  # OpenSSL would not say which file it cannot read.
        try:
            context.load_cert_chain(cert, key, password="")
        except ssl.SSLError as error:
            raise EdgedError(
                f"{cert} and {key or 'its key'} must be a PEM certificate and the private key that"
                " belongs to it, without a password"
            ) from error
    return context


def _place(text: str) -> dict[str, Any]:
    address = parse_address(text)
    if address.host:
        return {"host": address.host, "port": address.port}
    kind, *parts = (re.sub(r"\\(.)", r"\1", part) for part in re.split(r"(?<!\\):", text))
    keys = _ENDPOINT_KEYS.get(kind.lower(), ())
    named = dict(part.split("=", 1) for part in parts if "=" in part)
    unnamed = (part for part in parts if "=" not in part)
    place = {key: named.get(key) or next(unnamed, "") for key in keys}
    port = place.get("port", "1")
    if not (place and all(place.values()) and port.isdecimal() and int(port) < 2**16):
        raise EdgedError(
            f"cannot connect to {quoted(text)}: write HOST:PORT, [V6]:PORT or unix:PATH"
        )
    return place


def _cause(error: Exception, with_tls: bool) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"TLS failed: {error.verify_message}"
    if isinstance(error, ssl.SSLError) or (with_tls and isinstance(error, ConnectionResetError)):
        reason = getattr(error, "reason", None) or "the connection was closed"
        return f"TLS failed: {reason} (does only one side use TLS?)"
    if number := re.search(r"Errno (\d+)\] Connect call failed", str(error)):
        # asyncio puts this in place of the system's words, and joins those of several addresses.
        return f"cannot connect: {os.strerror(int(number[1]))}"
    return f"cannot connect: {getattr(error, 'strerror', None) or error}"
