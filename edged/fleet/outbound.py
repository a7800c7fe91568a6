"""Outbound links: a computer dials a dispatcher, and then serves that dispatcher's calls.

After the handshake such a connection is like any other, so streams, deadlines, cancelling and flow
control need no code here.
"""

import random
from collections.abc import Callable, Mapping
from typing import Any

from twisted.internet.defer import Deferred

from edged.daemon.base import Daemon
from edged.deployment.tasks import abandon
from edged.fleet.ports import Handshake
from edged.fleet.tls import OUTBOUND, FleetTls, keep_alive
from edged.net.wire.connect import attach, client_endpoint
from edged.net.wire.connection import Connection
from edged.net.wire.identity import MACHINE
from edged.net.wire.link import FIRST_BACKOFF, LONGEST_BACKOFF, Connector
from edged.system.backoff import Backoff
from edged.system.clock import Cancellable, Clock, Timer

_CONNECT_TIME = 4.0


class Dialler:
    """The computer's side. It keeps one connection to each dispatcher that can be reached."""

    def __init__(self, computer: Daemon, tls: FleetTls) -> None:
        self._computer = computer
        self._tls = tls
        self._lines: dict[tuple[str, str], _Line] = {}
        computer.server.on_close.append(self._closed)

    @property
    def connected(self) -> bool:
        return any(line.session and line.session.greeted for line in self._lines.values())

    def dial(self, dispatchers: Mapping[str, str]) -> None:
        """By name, their addresses. A connection to any other is left to finish its calls."""
        for place in self._lines.keys() - dispatchers.items():
            self._lines.pop(place).stop()
        for name, address in dispatchers.items() - self._lines.keys():
            tls = self._tls.to(name, OUTBOUND)
            endpoint = client_endpoint(self._computer.reactor, address, tls)
            self._lines[name, address] = _Line(self._computer, endpoint)

    def _closed(self, session: object) -> None:
        for line in self._lines.values():
            if line.session is session:
                line.retry()


class _Line:
    def __init__(self, computer: Daemon, endpoint: Any) -> None:
        self.session: Any = None
        self._computer = computer
        self._endpoint = endpoint
        self._backoff = Backoff(FIRST_BACKOFF, LONGEST_BACKOFF)
        self._timer = Timer(computer.clock)
        self._stopped = False
        self._dial()

    def stop(self) -> None:
        self._stopped = True
        self._timer.cancel()
        abandon(self._attempt)

    def retry(self, _: object = None) -> None:
        if self.session is not None and self.session.greeted:
            self._backoff.reset()
        self.session = None
        if not (self._stopped or self._computer.draining):
            self._timer.set(self._backoff.next() * random.uniform(0.5, 1.0), self._dial)

    def _dial(self) -> None:
        handshake = Handshake(self._computer.clock, self._serve, self.retry)
        self._attempt: Deferred[Any] = attach(handshake, self._endpoint)
        self._attempt.addTimeout(_CONNECT_TIME, self._computer.reactor).addErrback(self.retry)

    def _serve(self, handshake: Handshake) -> None:
        keep_alive(handshake.transport.transport)
        self.session = self._computer.server.buildProtocol(None)
        handshake.hand_over(self.session)


class DialledIn:
    """The dispatcher's side. A connection waits here until that computer's link takes it."""

    def __init__(self, clock: Clock, arrived: Callable[[str], object]) -> None:
        self._clock = clock
        self._arrived = arrived
        self._unused: dict[str, Handshake] = {}
        self._waiting: dict[str, Connection] = {}

    def add(self, handshake: Handshake) -> None:
        peer = getattr(handshake.transport, "identity", None)
        if peer is None or peer.kind != MACHINE:
            handshake.transport.abortConnection()
            return
        keep_alive(handshake.transport.transport)
        if older := self._unused.get(peer.name):
            older.transport.abortConnection()
        self._unused[peer.name] = handshake
        if peer.name in self._waiting:
            self._match(peer.name)
        else:
            self._arrived(peer.name)

    def lost(self, handshake: Handshake) -> None:
        peer = getattr(handshake.transport, "identity", None)
        if peer is not None and self._unused.get(peer.name) is handshake:
            del self._unused[peer.name]

    def connector(self, name: str) -> Connector:
        """It waits for the computer to dial, for as long as the link is patient."""

        def connect(connection: Connection, failed: Callable[[str], None]) -> Cancellable:
            def cancel(_: object) -> None:
                if self._waiting.get(name) is connection:
                    del self._waiting[name]

            self._waiting[name] = connection
            self._clock.callLater(0, self._match, name)
            attempt: Deferred[None] = Deferred(cancel)
            abandon(attempt, cancel=False)
            return attempt

        return connect

    def _match(self, name: str) -> None:
        if name in self._waiting and name in self._unused:
            self._unused.pop(name).hand_over(self._waiting.pop(name))
