"""Runs a dispatcher as several processes that share one port.

The first starts the others with its own flags, name and database. Each has its own policy, as
separate dispatchers would. They swap counters over pipes, so that any can answer for all.
"""

import functools
import json
import os
import signal
import sys
from collections.abc import Callable, Sequence
from socket import socket
from typing import Any

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.stdio import StandardIO
from twisted.protocols.basic import LineOnlyReceiver

from edged.daemon.base import Daemon, log
from edged.daemon.listener import stop_listening
from edged.files.text import read_text
from edged.system.child import Child
from edged.system.clock import Ticker

FOLLOWER_VARIABLE = "EDGED_DISPATCHER_FOLLOWER"
SWAP_INTERVAL = 0.25
RESTART_DELAY = 1.0
_COUNTERS_FD = 3
INHERITED_FDS = (4, 5)  # A follower's sockets, bound while the first process was still root.
_SECRETS = ("token-file", "tls-cert", "tls-key", "tls-ca")  # How their flags end.
_CUMULATIVE = (
    *("calls", "retries", "rows_written", "rows_dropped"),
    *("durations", "errors", "tokens", "first_tokens"),
)
_TWISTD = "from twisted.scripts.twistd import run; run()"

Counters = dict[str, Any]  # Numbers, and lists and dictionaries of them.


def add(first: Any, second: Any) -> Any:
    if isinstance(first, dict):
        return first | {k: add(first[k], v) if k in first else v for k, v in second.items()}
    if isinstance(first, list):
        return [add(*pair) for pair in zip(first, second, strict=True)]
    return first + second


class Alone:
    def prepare(self) -> None:
        """Called before twistd gives up root."""

    def start(self) -> None:
        pass

    def others(self) -> Counters:
        """The sum over the other processes."""
        return {}

    def stop(self) -> Deferred[Any]:
        """Ask the others to drain, and wait for them."""
        return DeferredList([])


class _Lines(LineOnlyReceiver):
    MAX_LENGTH = 2**22
    delimiter = b"\n"

    def __init__(self, received: Callable[[bytes], None], ended: Callable[[], None]) -> None:
        self._received = received
        self._ended = ended

    def lineReceived(self, line: bytes) -> None:
        self._received(line)

    def connectionLost(self, reason: Any = None) -> None:
        self._ended()


class Follower(Alone):
    """Sends its counters only after an answer, so nothing piles up if the leader is stuck."""

    def __init__(self, daemon: Daemon, own: Callable[[], Counters]) -> None:
        self._daemon = daemon
        self._own = own
        self._others: Counters = {}
        self._pipe: Any = _Lines(self._answered, self._orphaned)

    def start(self) -> None:
        posix_stdio: Any = StandardIO  # mypy sees the Windows class of this name.
        posix_stdio(self._pipe, stdin=0, stdout=_COUNTERS_FD, reactor=self._daemon.reactor)
        self._send()

    def others(self) -> Counters:
        return self._others

    def _send(self) -> None:
        self._pipe.sendLine(json.dumps(self._own()).encode())

    def _answered(self, line: bytes) -> None:
        self._others = json.loads(line)
        self._daemon.clock.callLater(SWAP_INTERVAL, self._send)

    def _orphaned(self) -> None:
        if not self._daemon.draining:
            os.kill(os.getpid(), signal.SIGTERM)


class _Child(Child):
    def __init__(self, leader: "Leader", reactor: Any, sockets: Sequence[socket]) -> None:
        self._counter_lines: Any = _Lines(self._reported, lambda: None)
        self._log_lines: Any = _Lines(self._logged, lambda: None)
        super().__init__(reactor, self._log_lines.dataReceived, lambda _: leader.child_ended(self))
        self.sockets = sockets
        self.counters: Counters = {}
        self.ended: Deferred[None] = Deferred()
        self._leader = leader

    def connectionMade(self) -> None:
        super().connectionMade()
        self._label = f"process {self.pid}"
        self.transport.disconnecting = False  # Line receivers look for this.
        self._counter_lines.makeConnection(self.transport)
        self._log_lines.makeConnection(self.transport)

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        (self._counter_lines if childFD == _COUNTERS_FD else self._log_lines).dataReceived(data)

    def _reported(self, line: bytes) -> None:
        self.counters = json.loads(line)
        self.transport.write(json.dumps(self._leader.all_but(self)).encode() + b"\n")

    def _logged(self, line: bytes) -> None:
        log.info("{label}: {line}", label=self._label, line=line.decode(errors="replace"))


class Leader(Alone):
    def __init__(self, daemon: Daemon, own: Callable[[], Counters]) -> None:
        self._daemon = daemon
        self._own = own
        listeners = filter(None, (daemon.listener, daemon.http))
        self._vacant: list[Sequence[socket]] = [*zip(*(x.spares for x in listeners), strict=True)]
        # After twistd's --uid, the files themselves may be closed to us.
        self._secrets = {
            flag: _in_memory(path)
            for flag, path in daemon.options.items()
            if flag.endswith(_SECRETS) and path and os.geteuid() == 0
        }
        self._children: list[_Child] = []
        self._departed: Counters = {}  # Kept, since to Prometheus a fall means a restart.
        self._folder = os.getcwd()  # Relative paths in the flags start here.
        self._restarter = Ticker(daemon.clock, RESTART_DELAY, self._fill)

    def prepare(self) -> None:
        """These give up root themselves, so they start even if Python is closed to the user."""
        twistd: Any = self._daemon.options.parent or {}
        given = [f"--{flag}={twistd[flag]}" for flag in ("uid", "gid") if twistd.get(flag)]
        self._fill(*given)

    def start(self) -> None:
        self._fill()
        self._restarter.start()

    def others(self) -> Counters:
        return functools.reduce(add, (child.counters for child in self._children), self._departed)

    def all_but(self, asker: _Child) -> Counters:
        counters = (child.counters for child in self._children if child is not asker)
        return functools.reduce(add, [self._departed, *counters], self._own())

    def stop(self) -> Deferred[Any]:
        self._restarter.stop()
        for child in self._children:
            child.transport.closeStdin()
        return DeferredList([child.ended for child in self._children])

    def child_ended(self, child: _Child) -> None:
        self._children.remove(child)
        for each in child.sockets:
            stop_listening(each)
        self._vacant.append(child.sockets)
        lasting = {key: child.counters[key] for key in _CUMULATIVE if key in child.counters}
        self._departed = add(self._departed, lasting)
        if not self._daemon.draining:
            log.warn("one of the dispatcher's processes ended, and will be replaced")
        child.ended.callback(None)

    def _fill(self, *for_twistd: str) -> None:
        daemon = self._daemon
        # A flag that is repeated counts as last given, and a port of 0 is known by now.
        flags = [*daemon.options.words, "--listen", daemon.listener.address, "--name", daemon.node]
        if daemon.http is not None:
            flags += ["--http", daemon.http.address]
        secrets = dict(enumerate(self._secrets.values(), INHERITED_FDS[-1] + 1))
        for flag, number in zip(self._secrets, secrets, strict=True):
            flags += [f"--{flag}", f"/proc/self/fd/{number}"]
        while self._vacant:
            child = _Child(self, daemon.reactor, self._vacant.pop())
            self._children.append(child)
            sockets = dict(zip(INHERITED_FDS, map(socket.fileno, child.sockets), strict=False))
            child.spawn(
                [sys.executable, "-c", _TWISTD, "-n", *for_twistd, "edged-dispatcher", *flags],
                {**os.environ, FOLLOWER_VARIABLE: "1"},
                {0: "w", _COUNTERS_FD: "r", **sockets, **secrets},
                self._folder,
            )


def _in_memory(path: str) -> int:
    descriptor = os.memfd_create("edged")
    os.write(descriptor, read_text(path).encode())
    return descriptor
