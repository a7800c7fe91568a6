"""Requests to read the file again, and the socket on which `edged reload` hears their outcome.

Whoever may signal the daemon may use it, so it needs no address, token or certificate. The asker
sends one byte, and the daemon answers with one line: DONE, or the cause of a refusal.
"""

import os
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.protocol import Factory, Protocol

CHANGED, ALL = b"c", b"a"  # Which lambdas get new workers.
DONE = "reloaded"
_MAX_ASKERS = 16

Reload = Callable[[bool], Deferred[str]]


def socket_name(pid: int) -> str:
    """An abstract one. In containers that share a network, ids may be equal but seldom ages."""
    with open(f"/proc/{pid}/stat", "rb") as stat:
        started = int(stat.read().rpartition(b")")[2].split()[19])
    return f"\0edged-computer-{pid}-{started}"


def peer_of(connection: socket.socket) -> tuple[int, int]:
    """The process and the user at the other end."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    pid, user, _ = struct.unpack("iII", credentials)
    return pid, user


class ReloadPort(Factory):
    """It listens by itself, as Twisted's port would write the name's zero byte into the log."""

    noisy = False

    def __init__(self, reactor: Any, reload: Reload) -> None:
        """Raises OSError."""
        self.reload = reload
        self.askers = 0
        self._reactor = reactor
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        self._socket.bind(socket_name(os.getpid()))
        self._socket.listen()
        self.fileno = self._socket.fileno
        reactor.addReader(self)

    def doRead(self) -> None:
        with suppress(OSError), self._socket.accept()[0] as connection:
            if peer_of(connection)[1] not in (0, os.getuid(), os.geteuid()):
                connection.send(b"only the computer's own user and root may reload it\n")
            elif self.askers >= _MAX_ASKERS:
                connection.send(b"too many reloads are waiting\n")
            else:
                self._reactor.adoptStreamConnection(connection.fileno(), socket.AF_UNIX, self)

    def buildProtocol(self, addr: Any) -> Protocol:
        return _Asker(self)

    def connectionLost(self, reason: object) -> None:
        """The reactor is stopping."""
        self._socket.close()


class _Asker(Protocol):
    transport: Any

    def __init__(self, port: ReloadPort) -> None:
        self._port = port
        self._asked = False

    def connectionMade(self) -> None:
        self._port.askers += 1

    def connectionLost(self, reason: Any = None) -> None:
        self._port.askers -= 1

    def dataReceived(self, data: bytes) -> None:
        if not self._asked:
            self._asked = True
            self._port.reload(data[:1] == ALL).addCallback(self._answer)

    def _answer(self, refusal: str) -> None:
        line = " ".join((refusal or DONE).splitlines())
        self.transport.write(f"{line}\n".encode(errors="replace"))
        self.transport.loseConnection()


class Reloads:
    """One at a time. All who ask meanwhile get one more between them."""

    def __init__(self, reload: Callable[[bool], Awaitable[str]]) -> None:
        self._reload = reload
        self._askers: list[Deferred[str]] = []
        self._restart = False
        self._busy = True  # Until `open`.

    def ask(self, restart: bool = False) -> Deferred[str]:
        """The result is the cause of a refusal, or nothing."""
        outcome: Deferred[str] = Deferred()
        self._askers.append(outcome)
        self._restart |= restart
        if not self._busy:
            self.open()
        return outcome

    def open(self) -> None:
        Deferred.fromCoroutine(self._work())

    async def _work(self) -> None:
        self._busy = True
        while askers := self._askers:
            restart, self._restart, self._askers = self._restart, False, []
            refusal = await self._reload(restart)
            for asker in askers:
                asker.callback(refusal)
        self._busy = False
