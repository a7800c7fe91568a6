"""Serves a plain function, or a batched one: one run at a time."""

from __future__ import annotations

import os
import signal
from collections import deque
from collections.abc import Callable
from time import monotonic, process_time

from edged.worker import pipe, standard, values
from edged.worker.channel import Channel, Ending, Times

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

INTERRUPT = signal.SIGRTMIN + 3  # Stops a cancelled generator that is slow to yield.
_SHORT = 0.001  # A shorter run is taken to be all CPU, as finding out would cost a part of it.
_END = object()


class Serial:
    def __init__(self, channel: Channel, function: Callable[..., Any], takes_request: bool) -> None:
        self._channel = channel
        self._function = function
        self._takes_request = takes_request
        self._limit: int = channel.setup["max_output"]
        self._calls: deque[pipe.Message] = deque()
        self._stream = 0  # The number of the call that is streaming.
        self._credit = 0
        self._loop: Any = None
        self._delay = _run_delay()
        signal.signal(INTERRUPT, self._interrupted)

    def serve(self) -> None:
        calls, marks, send = self._calls, self._channel.marks, self._channel.send
        batched = self._channel.setup["batch"]
        batch: list[tuple[int, object]] = []
        self._channel.current = lambda: (0 if batched else marks[pipe.BEGUN], False)
        while True:
            while not calls:
                self._receive()
            kind, number, head, body, _, _, _ = calls.popleft()
            if number <= marks[pipe.RECALLED]:
                send(pipe.SKIPPED, number)
                continue
            argument = values.request(head, body) if self._takes_request else body
            if batched:
                batch.append((number, argument))
                if kind == pipe.PART:
                    continue
            marks[pipe.BEGUN] = number
            began, used = monotonic(), process_time()
            if batched:
                endings = self._run_batch([argument for _, argument in batch])
                seconds, cpu, delay = self._times(began, used)
                for (number, _), (kind, head, body) in zip(batch, endings):  # noqa: B905
                    send(kind, number, head, body, (seconds, cpu / len(batch), delay))
                batch.clear()
            else:
                kind, head, body = self._run(number, argument)
                send(kind, number, head, body, self._times(began, used))
            if kind == pipe.QUIT:
                return

    def _receive(self) -> None:
        for message in self._channel.receive():
            if message[0] <= pipe.PART:
                self._calls.append(message)
            elif message[0] == pipe.GRANT and message[1] == self._stream:
                self._credit += int(message[2])

    def _run(self, number: int, argument: object) -> Ending:
        try:
            result = self._function(argument)
            if type(result) is bytes and len(result) <= self._limit:
                return pipe.DONE, b"", result
            result = self._awaited(result)
            if (stream := values.stream_of(result)) is not None:
                return self._send_stream(number, result, stream)
            return (pipe.DONE, *values.whole(result, self._limit))
        except BaseException as error:
            return self._channel.failure(error)

    def _run_batch(self, arguments: list[object]) -> list[Ending]:
        count = len(arguments)
        try:
            results = self._awaited(self._function(arguments))
            results = results.tolist() if hasattr(results, "tolist") else results
            if not isinstance(results, (list, tuple)):
                raise values.Unfit(f"returned {type(results).__name__} for a batch, not a list")
            if len(results) != count:
                raise values.Unfit(f"returned {len(results)} results for {count} inputs")
        except BaseException as error:
            kind, head, body = self._channel.failure(error)
            if kind == pipe.QUIT and count > 1:
                os._exit(1)  # As after a crash, each input is then tried alone.
            return [(pipe.SPLIT if count > 1 else kind, head, body)] * count
        return [self._ending(result) for result in results]

    def _ending(self, result: object) -> Ending:
        if isinstance(result, Exception):
            return self._channel.failure(result)
        try:
            return (pipe.DONE, *values.whole(result, self._limit))
        except Exception as error:
            return self._channel.failure(error)

    def _send_stream(self, number: int, result: object, stream: Any) -> Ending:
        marks, send = self._channel.marks, self._channel.send
        self._stream, self._credit = number, pipe.WINDOW
        send(pipe.STREAM, number)
        try:
            while (value := self._next(stream)) is not _END:
                for head, body in values.chunks(value, result):
                    send(pipe.CHUNK, number, head, body)
                    self._credit -= len(body)
                    while self._credit <= 0 and marks[pipe.CANCELLED] != number:
                        self._receive()
                    if marks[pipe.CANCELLED] == number:
                        raise GeneratorExit
                result = None
        except GeneratorExit:
            return pipe.STOPPED, b"", b""
        finally:
            self._stream = 0
            if close := getattr(stream, "aclose", None) or getattr(stream, "close", None):
                self._awaited(close())
        return pipe.DONE, values.chunks(b"", result)[0][0], b""

    def _next(self, stream: Any) -> object:
        self._channel.marks[pipe.RUNNING] = self._stream
        try:
            if hasattr(stream, "__next__"):
                return next(stream, _END)
            return self._awaited(stream.__anext__())
        except StopAsyncIteration:
            return _END
        finally:
            self._channel.marks[pipe.RUNNING] = 0

    def _interrupted(self, *_: object) -> None:
        marks = self._channel.marks
        if marks[pipe.RUNNING] == marks[pipe.CANCELLED] != 0:
            marks[pipe.RUNNING] = 0  # Shows the daemon that it is not stuck in native code.
            raise GeneratorExit

    def _awaited(self, result: Any) -> Any:
        """An async batch, or what a plain function hands on from async code, runs here."""
        if not hasattr(result, "__await__"):
            return result
        asyncio = standard.module("asyncio")
        self._loop = self._loop or asyncio.new_event_loop()
        task = asyncio.ensure_future(result, loop=self._loop)
        try:
            return self._loop.run_until_complete(task)
        finally:
            if task.cancel():
                self._loop.run_until_complete(asyncio.wait([task]))

    def _times(self, began: float, used: float) -> Times:
        seconds = monotonic() - began
        if seconds < _SHORT:
            return seconds, seconds, 0.0
        cpu, before, self._delay = process_time() - used, self._delay, _run_delay()
        return seconds, cpu, max(0.0, min(self._delay - before, seconds - cpu))


def _run_delay() -> float:
    """Seconds for which this process has waited for a CPU, if the kernel keeps count."""
    try:
        with open("/proc/self/schedstat", "rb", buffering=0) as counts:
            return int(counts.read(100).split()[1]) / 1e9
    except (OSError, IndexError):
        return 0.0
