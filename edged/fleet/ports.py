"""Opens a fleet's connections: it finishes the TLS handshake, and then picks the protocol."""

import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IHandshakeListener
from twisted.internet.protocol import Factory, Protocol
from twisted.protocols.tls import TLSMemoryBIOFactory
from zope.interface import implementer

from edged.daemon.base import Daemon
from edged.fleet.tls import OUTBOUND, FleetTls
from edged.net.flow.front import STALL_TIME
from edged.net.wire.connect import attach, client_endpoint
from edged.net.wire.tls import Tls
from edged.system.clock import Clock, Timer

MAX_HANDSHAKES = 2048
_TLS_RECORD = b"\x16"


@implementer(IHandshakeListener)
class Handshake(Protocol):
    """Holds a TLS connection until `hand_over` gives it to the protocol that will use it."""

    transport: Any

    def __init__(
        self,
        clock: Clock,
        completed: Callable[["Handshake"], object],
        lost: Callable[["Handshake"], object],
    ) -> None:
        self._completed = completed
        self._lost = lost
        self._timer = Timer(clock)

    def connectionMade(self) -> None:
        self._timer.set(STALL_TIME, self.transport.abortConnection)

    def handshakeCompleted(self) -> None:
        self._timer.cancel()
        self._completed(self)

    def connectionLost(self, reason: Any = None) -> None:
        self._timer.cancel()
        self._lost(self)

    def hand_over(self, protocol: Any) -> None:
        self.transport.wrappedProtocol = protocol
        protocol.makeConnection(self.transport)


class WirePort(Factory):
    """Plain connections reach `inner` too, whose daemon serves them on loopback or says why not."""

    noisy = False

    def __init__(self, inner: Any, tls: FleetTls, clock: Clock) -> None:
        self.on_outbound: Callable[[Handshake], object] = lambda h: h.transport.abortConnection()
        self.on_lost: Callable[[Handshake], object] = lambda handshake: None
        self._inner = inner
        self._pending: dict[Handshake, None] = {}
        handshakes: Any = Factory.forProtocol(lambda: self._begin(clock))
        self._tls = TLSMemoryBIOFactory(tls.wire_options(), False, handshakes)

    def buildProtocol(self, addr: Any) -> Any:
        return _FirstByte(self._inner, self._tls)

    def _begin(self, clock: Clock) -> Handshake:
        if len(self._pending) >= MAX_HANDSHAKES:
            del self._pending[oldest := next(iter(self._pending))]
            oldest.transport.abortConnection()
        self._pending[handshake := Handshake(clock, self._completed, self._lost)] = None
        return handshake

    def _completed(self, handshake: Handshake) -> None:
        self._pending.pop(handshake, None)
        if handshake.transport.negotiatedProtocol == OUTBOUND:
            self.on_outbound(handshake)
        else:
            handshake.hand_over(self._inner.buildProtocol(handshake.transport.getPeer()))

    def _lost(self, handshake: Handshake) -> None:
        self._pending.pop(handshake, None)
        self.on_lost(handshake)


class _FirstByte(Protocol):
    """The port defers each accept until a byte has come, so that one can be looked at here."""

    def __init__(self, plain: Any, tls: Any) -> None:
        self._plain = plain
        self._tls = tls

    def makeConnection(self, transport: Any) -> None:
        bare, is_tls = transport.getHandle(), True
        if bare.family != socket.AF_UNIX:
            bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            is_tls = False
            with suppress(OSError):
                is_tls = bare.recv(1, socket.MSG_PEEK) == _TLS_RECORD
        factory = self._tls if is_tls else self._plain
        transport.protocol = factory.buildProtocol(transport.getPeer())
        transport.protocol.makeConnection(transport)


async def answers_at(daemon: Daemon, address: str, tls: Tls, patience: float) -> bool:
    """Whether the peer that `tls` expects is there. A busy one may take longer to shake hands."""
    outcome: Deferred[bool] = Deferred()

    def settle(result: bool) -> None:
        if not outcome.called:
            outcome.callback(result)

    handshake = Handshake(daemon.clock, lambda _: settle(True), lambda _: settle(False))
    attempt = attach(handshake, client_endpoint(daemon.reactor, address, tls))
    attempt.addTimeout(patience, daemon.reactor).addErrback(lambda _: settle(False))
    try:
        return await outcome
    finally:
        attempt.cancel()
        if handshake.transport is not None:
            daemon.clock.callLater(0, handshake.transport.transport.loseConnection)
