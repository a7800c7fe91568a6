"""One run of a server's command: from a free port, through readiness, to the end of its tree."""

import os
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol, Protocol
from twisted.python.failure import Failure

from edged.calls import OK, Code, Request, Response
from edged.computer.env import Environment
from edged.computer.server_config import Command
from edged.computer.servers.answers import Answer
from edged.computer.servers.client import Client, Exchange, attach, request_head
from edged.computer.url import Url
from edged.computer.workers.home import Home
from edged.computer.workers.printing import Printing
from edged.computer.workers.program import ending
from edged.net.wire.connect import host_endpoint
from edged.system import process_tree

LOOPBACK = "127.0.0.1"
STOP_GRACE = 5.0  # From SIGTERM to the end of the whole tree.
PROBE_TIMEOUT = 10.0
_PROBE_GAPS = (0.005, 0.25)  # Within these, a twentieth of the wait so far.

_ports: set[int] = set()  # Given to a server that may not have bound it yet.


class ServerProcess(ProcessProtocol):
    """Tells `on_ready` whenever a wait for readiness ends well, and `on_end` why it has ended."""

    transport: Any

    def __init__(
        self,
        command: Command,
        reactor: Any,
        printing: Printing,
        on_ready: Callable[[], object],
        on_end: Callable[[str], object],
    ) -> None:
        port = _free_port()
        self.url = Url(False, LOOPBACK, port, f"{LOOPBACK}:{port}")
        self.pid = 0
        self.exited: Deferred[None] = Deferred()
        self._command = command
        self._reactor = reactor
        self._printing = printing
        self._on_ready = on_ready
        self._on_end = on_end
        self._prober = Client(reactor, self.url, PROBE_TIMEOUT, retry=False)
        self._waiting_since: float | None = None
        self._timers: dict[str, Any] = {}
        self._unready = f"nothing listens on {self.url.authority}; does the command use {{port}}?"
        self._cause = ""

    def spawn(self, prefix: str, environment: Environment, home: Home) -> None:
        def filled(text: str) -> str:
            return text.replace("{port}", str(self.url.port)).replace("{prefix}", prefix)

        variables = {"PYTHONUNBUFFERED": "1"} | home.environment(environment)
        variables["PORT"] = str(self.url.port)
        variables |= {name: filled(value) for name, value in environment.values}
        programs = os.path.dirname(home.python or sys.executable)
        variables["PATH"] = os.pathsep.join([programs, variables.get("PATH", os.defpath)])
        folder = str(home.folder or self._command.folder)
        arguments = process_tree.command(list(map(filled, self._command.arguments)), folder)
        try:
            with home.cores.confining():
                self.pid = self._reactor.spawnProcess(self, arguments[0], arguments, variables).pid
        except OSError as error:
            self._finish(f"could not be started: {error.strerror}")
        else:
            self.transport.closeStdin()
            self.await_readiness()

    def await_readiness(self) -> None:
        if self._waiting_since is None and not self._cause:
            self._waiting_since = self._prober.seconds()
            self._later("limit", self._command.start_timeout, self._too_slow)
            self._later("probe", _PROBE_GAPS[0], self._probe)

    def end(self, cause: str = "was stopped") -> None:
        if not self._cause:
            self._cause = cause
            self._stop_waiting()
            self._signal(signal.SIGTERM)
            self._later("grace", STOP_GRACE, self._signal, process_tree.END)

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        self._printing.feed(data)

    def processExited(self, reason: Failure) -> None:
        process_tree.sweep(self.pid)
        self.pid = 0
        end: Any = reason.value
        how = ending(-end.signal if end.signal else end.exitCode or 0)
        if how == ending(0) and self._waiting_since is not None:
            how += " (it must stay in the foreground)"
        self._cause = self._cause or how
        self._stop_waiting()
        # Its last words may be among the reads of this turn.
        self._reactor.callLater(0, self._finish, self._cause)

    def _finish(self, cause: str) -> None:
        self._cause = cause
        self._prober.stop()
        self._printing.flush()
        if self.transport is not None:
            self.transport.loseConnection()
        _ports.discard(self.url.port)
        self._on_end(f"the server {cause}")
        self.exited.callback(None)

    def _probe(self) -> None:
        if self._command.ready:
            headers = self.url.host_line + b"Connection: close\r\n"
            head = request_head(b"GET", self._command.ready, headers, 0)
            self._prober.send(_Probe(self._prober, Request("", b"", 0), head, self._probed))
        else:
            endpoint = host_endpoint(self._reactor, LOOPBACK, self.url.port)
            attach(_HangUp(), endpoint).addCallbacks(
                lambda _: self._probed(Response(OK)),
                lambda _: self._probed(Response(Code.UNAVAILABLE, not_run=True)),
            )

    def _probed(self, response: Response) -> None:
        if self._waiting_since is None:
            return
        if response.code is OK:
            self._stop_waiting()
            self._on_ready()
            return
        if not response.not_run:
            self._unready = response.message
        shortest, longest = _PROBE_GAPS
        gap = (self._prober.seconds() - self._waiting_since) / 20
        self._later("probe", min(max(shortest, gap), longest), self._probe)

    def _too_slow(self) -> None:
        self.end(f"was not ready within {self._command.start_timeout:g} s: {self._unready}")

    def _stop_waiting(self) -> None:
        self._waiting_since = None
        while self._timers:
            if (timer := self._timers.popitem()[1]).active():
                timer.cancel()

    def _later(self, name: str, delay: float, function: Callable[..., object], *args: int) -> None:
        self._timers[name] = self._reactor.callLater(delay, function, *args)

    def _signal(self, number: int) -> None:
        with suppress(ProcessExitedAlready):
            self.transport.signalProcess(number)


class _Probe(Exchange):
    def received(self, answer: Answer) -> None:
        code = OK if answer.status < 400 else Code.FAILED
        self.end(Response(code, message=f"its ready path answered {answer.status}"))


class _HangUp(Protocol):
    transport: Any

    def connectionMade(self) -> None:
        self.transport.loseConnection()


def _free_port() -> int:
    while True:
        with socket.socket() as probe:
            probe.bind((LOOPBACK, 0))
            port: int = probe.getsockname()[1]
        if port not in _ports:
            _ports.add(port)
            return port
