"""Starts, watches and ends a child process, together with every process below it."""

import signal
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.python.failure import Failure

from edged.system import process_tree
from edged.system.clock import Timer

_READS_OF_A_FULL_PIPE = 8  # The reactor reads 8 KiB at a time, and a pipe holds 64 KiB.


class Child(ProcessProtocol):
    """`on_exit` gets the exit status, or the negative of the signal, after all of the output.

    `kill` needs a command that runs under a reaper: see `process_tree`.
    """

    transport: Any

    def __init__(
        self, reactor: Any, on_output: Callable[[bytes], object], on_exit: Callable[[int], object]
    ) -> None:
        self.pid = 0  # While it runs.
        self._reactor = reactor
        self._on_output = on_output
        self._on_exit = on_exit
        self._kill_timer = Timer(reactor)

    def spawn(
        self,
        command: Sequence[str],
        environment: Mapping[str, str],
        descriptors: Mapping[int, int | str] | None = None,
        folder: str | None = None,
    ) -> None:
        """Raises OSError. Its input is empty, unless `descriptors` gives it one."""
        with open("/dev/null", "rb") as nothing:
            given = {0: nothing.fileno(), 1: "r", 2: "r", **(descriptors or {})}
            self._reactor.spawnProcess(
                self, command[0], command, environment, folder, childFDs=given
            )

    def kill(self) -> None:
        self._signal(process_tree.END)

    def terminate(self, grace: float) -> None:
        """Send SIGTERM, and kill what is left after so many seconds."""
        if self.pid and not self._kill_timer.pending:
            self._signal(signal.SIGTERM)
            self._kill_timer.set(grace, self.kill)

    def read_output(self) -> None:
        """Pass on all that waits in its pipes, without waiting for the reactor."""
        for number in (1, 2) * _READS_OF_A_FULL_PIPE:
            if reader := self.transport.pipes.get(number):
                reader.doRead()

    def connectionMade(self) -> None:
        self.pid = self.transport.pid  # A child can exit before `spawnProcess` returns.

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        self._on_output(data)

    def processExited(self, reason: Failure) -> None:
        process_tree.sweep(self.pid)
        self.pid = 0
        self._kill_timer.cancel()
        end: Any = reason.value
        # This turn of the reactor may have read some of its output already.
        self._reactor.callLater(0, self._finish, -end.signal if end.signal else end.exitCode or 0)

    def _finish(self, status: int) -> None:
        self.read_output()
        self.transport.loseConnection()
        self._on_exit(status)

    def _signal(self, number: int) -> None:
        if self.pid:
            with suppress(ProcessExitedAlready):
                self.transport.signalProcess(int(number))
