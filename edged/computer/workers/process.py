"""The daemon's end of one worker process: its pipes, and the memory that they share."""

import os
import signal
from collections import deque
from contextlib import ExitStack
from typing import Any

from edged.calls import MAX_OUTPUT
from edged.computer.instances.spec import Instance, Owner
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.output_log import OutputLog
from edged.computer.workers.program import Program
from edged.system.child import Child
from edged.system.memory import tree_memory
from edged.system.process_tree import describe_exit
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

    def connectionLost(self, reason: object) -> None:
        """The process's exit tells more."""


class _Writer(_Descriptor):
    def __init__(self, number: int, reactor: Any) -> None:
        super().__init__(number, self._write)
        self._reactor = reactor
        self._unsent: deque[memoryview] = deque()

    def send(self, data: bytes) -> None:
        if self._unsent:
            self._unsent.append(memoryview(data))
            return
        try:
            written = os.write(self.number, data)
        except BlockingIOError:
            written = 0
        except OSError:  # It has ended, and its marks will show that it began none of this.
            return
        if written < len(data):
            self._unsent.append(memoryview(data)[written:])
            self._reactor.addWriter(self)

    def stop(self) -> None:
        self._reactor.removeWriter(self)
        self._unsent.clear()

    def _write(self) -> None:
        unsent = self._unsent
        try:
            while unsent:
                unsent[0] = unsent[0][os.write(self.number, unsent[0]) :]
                if unsent[0]:
                    return
                unsent.popleft()
        except BlockingIOError:
            return
        except OSError:
            unsent.clear()
        self._reactor.removeWriter(self)


class WorkerProcess(Instance):
    """A subclass gives meaning to the messages."""

    def __init__(
        self,
        pool: Owner,
        program: Program,
        context: ProcessContext,
        output_log: OutputLog,
        reactor: Any,
    ) -> None:
        super().__init__(pool)
        self.alive = False
        self.told_to_end = False  # So no call is to blame.
        self.child = Child(reactor, output_log.feed, self._exited)
        self._program = program
        self._context = context
        self._output_log = output_log
        self._reactor = reactor
        self._parser = pipe.Parser(range(pipe.READY, pipe.WITHDRAWN + 1), MAX_OUTPUT)

    def received(self, messages: list[pipe.Message]) -> None:
        raise NotImplementedError

    def ended(self, cause: str) -> None:
        """Called once, when it has exited or is being killed. The marks can still be read."""
        raise NotImplementedError

    def memory(self) -> int | None:
        return tree_memory(self.child.pid) or None

    def spawn(self) -> None:
        """Raises OSError."""
        program, context = self._program, self._context
        command = program.command(context, 3, 4, 5)
        if not os.access(command[0], os.X_OK):
            raise OSError(f"{command[0]} cannot be run")
        with ExitStack() as theirs, ExitStack() as ours:
            ours.callback(os.close, shared := program.share(context))
            their_calls, calls = os.pipe()
            theirs.callback(os.close, their_calls)
            ours.callback(os.close, calls)
            answers, their_answers = os.pipe()
            theirs.callback(os.close, their_answers)
            ours.callback(os.close, answers)
            their_results, results = os.pipe()
            theirs.callback(os.close, their_results)
            ours.callback(os.close, results)
            given = {3: their_calls, 4: their_answers, 5: shared, pipe.RESULTS: their_results}
            with context.cores.confining(self.child):
                self.child.spawn(command, context.environment(program.environment), given)
            self._descriptors = ours.pop_all()
        self._shared, self.alive = shared, True
        self._calls, self._results = _Writer(calls, self._reactor), _Writer(results, self._reactor)
        self.send = self._calls.send
        self._answers = _Descriptor(answers, self.read)
        self._reactor.addReader(self._answers)

    def send_result(self, data: bytes) -> None:
        if self.alive:
            self._results.send(data)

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

    def mark(self, which: int) -> int:
        number: int = pipe.MARK.unpack(os.pread(self._shared, 8, which * pipe.MARK.size))[0]
        return number

    def set_mark(self, which: int, number: int) -> None:
        os.pwrite(self._shared, pipe.MARK.pack(number), which * pipe.MARK.size)

    def kill(self, cause: str) -> None:
        if self.alive:
            self.alive = False
            self.child.kill()
            self._reactor.removeReader(self._answers)
            self._calls.stop()
            self._results.stop()
            with self._descriptors:
                self.ended(cause)

    def _exited(self, status: int) -> None:
        self.told_to_end |= -status in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        self.read()
        self._output_log.flush()
        self.kill(f"the worker {describe_exit(status)}")
        self.pool.exited(self)
