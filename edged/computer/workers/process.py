"""The daemon's end of one worker process: its pipes, its marks, and its end."""

import os
import signal
from collections import deque
from contextlib import ExitStack, suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.python.failure import Failure

from edged.calls import MAX_OUTPUT
from edged.computer.workers.home import Home
from edged.computer.workers.printing import Printing
from edged.computer.workers.program import Program, ending
from edged.system import process_tree
from edged.worker import pipe

GARBLED = "the worker wrote something that is not an answer"
_READ = 65536  # All that a pipe holds.


class _Descriptor:
    """Our end of a pipe. Twisted's own would put each write off until the reactor's next turn."""

    def __init__(self, number: int, ready: Any) -> None:
        os.set_blocking(number, False)
        self.number = number
        self.doRead = self.doWrite = ready

    def fileno(self) -> int:
        return self.number

    def logPrefix(self) -> str:
        return "worker"

    def connectionLost(self, reason: Failure) -> None:
        """The process's exit tells more."""


class WorkerProcess(ProcessProtocol):
    """A subclass gives meaning to the messages."""

    transport: Any

    def __init__(self, reactor: Any, printing: Printing) -> None:
        self.alive = False
        self.told_to_end = False  # So no call is to blame.
        self.pid = 0  # Its keeper's.
        self.exited: Deferred[None] = Deferred()
        self._reactor = reactor
        self._printing = printing
        self._parser = pipe.Parser(range(pipe.READY, pipe.SKIPPED + 1), MAX_OUTPUT)
        self._unsent: deque[memoryview] = deque()

    def received(self, messages: list[pipe.Message]) -> None:
        raise NotImplementedError

    def lost(self, cause: str) -> None:
        """Called once, when it has ended or is being killed. The marks can still be read."""
        raise NotImplementedError

    def spawn(self, program: Program, home: Home) -> None:
        """Raises OSError."""
        command = program.command(home, 3, 4, 5)
        environment = home.environment(program.environment)
        if not os.access(command[0], os.X_OK):
            raise OSError(f"{command[0]} cannot be run")
        with ExitStack() as theirs, ExitStack() as ours:
            theirs.callback(os.close, nothing := os.open(os.devnull, os.O_RDONLY))
            ours.callback(os.close, shared := program.share(home))
            their_calls, calls = os.pipe()
            theirs.callback(os.close, their_calls)
            ours.callback(os.close, calls)
            answers, their_answers = os.pipe()
            theirs.callback(os.close, their_answers)
            ours.callback(os.close, answers)
            given = {0: nothing, 1: "r", 2: "r", 3: their_calls, 4: their_answers, 5: shared}
            with home.cores.confining():
                self._reactor.spawnProcess(self, command[0], command, environment, childFDs=given)
            self._descriptors = ours.pop_all()
        self.pid, self._shared, self.alive = self.transport.pid, shared, True
        self._calls = _Descriptor(calls, self._write)
        self._answers = _Descriptor(answers, self.read)
        self._reactor.addReader(self._answers)

    def send(self, data: bytes) -> None:
        if self._unsent:
            self._unsent.append(memoryview(data))
            return
        try:
            written = os.write(self._calls.number, data)
        except BlockingIOError:
            written = 0
        except OSError:  # It has ended, and its marks will show that it began none of this.
            return
        if written < len(data):
            self._unsent.append(memoryview(data)[written:])
            self._reactor.addWriter(self._calls)

    def read(self) -> None:
        if not self.alive:
            return
        try:
            data = os.read(self._answers.number, _READ)
            messages = self._parser.feed(data)
        except BlockingIOError:
            return
        except pipe.Garbled:
            self.kill(GARBLED)
            return
        if messages:
            self.received(messages)
        elif not data:
            self._reactor.removeReader(self._answers)

    def read_printed(self) -> None:
        """All that waits in its pipes, of which the reactor reads 8 KiB in a turn."""
        for reader in list(self.transport.pipes.values()) * (_READ // 8192):
            reader.doRead()
        self._printing.flush()

    def mark(self, which: int) -> int:
        number: int = pipe.MARK.unpack(os.pread(self._shared, 8, which * pipe.MARK.size))[0]
        return number

    def set_mark(self, which: int, number: int) -> None:
        os.pwrite(self._shared, pipe.MARK.pack(number), which * pipe.MARK.size)

    def kill(self, cause: str) -> None:
        if self.alive:
            self.alive = False
            with suppress(ProcessExitedAlready):
                self.transport.signalProcess(int(process_tree.END))
            self._reactor.removeReader(self._answers)
            self._reactor.removeWriter(self._calls)
            self._unsent.clear()
            with self._descriptors:
                self.lost(cause)

    def outReceived(self, data: bytes) -> None:
        self._printing.feed(data)

    errReceived = outReceived

    def processExited(self, reason: Failure) -> None:
        process_tree.sweep(self.pid)
        # Its last words may be among the reads of this turn.
        self._reactor.callLater(0, self._finish, reason.value)

    def _finish(self, end: Any) -> None:
        self.told_to_end |= end.signal in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        self.read()
        self.read_printed()
        self.transport.loseConnection()
        self.kill(f"the worker {ending(-end.signal if end.signal else end.exitCode or 0)}")
        self.exited.callback(None)

    def _write(self) -> None:
        unsent = self._unsent
        try:
            while unsent:
                unsent[0] = unsent[0][os.write(self._calls.number, unsent[0]) :]
                if unsent[0]:
                    return
                unsent.popleft()
        except BlockingIOError:
            return
        except OSError:
            unsent.clear()
        self._reactor.removeWriter(self._calls)
