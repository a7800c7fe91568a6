"""Serves an async function: each call is a task on one event loop."""

from __future__ import annotations

import asyncio
import types
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from contextvars import ContextVar
from functools import partial
from time import monotonic, process_time
from typing import Any

from edged.worker import pipe, values
from edged.worker.channel import Channel, Ending

_STOPPED = pipe.STOPPED, b"", b""
_number = ContextVar("edged_call", default=0)


class _Call:
    task: asyncio.Task[Ending]

    def __init__(self, number: int) -> None:
        self.number = number
        self.began = monotonic()
        self.cancelled = False
        self.credit = pipe.WINDOW
        self.granted: asyncio.Future[None] | None = None


class Overlapping:
    def __init__(self, channel: Channel, function: Callable[..., Any], takes_request: bool) -> None:
        self._channel = channel
        self._function = function
        self._takes_request = takes_request
        self._calls: dict[int, _Call] = {}
        self._used = process_time()
        self._loop = asyncio.new_event_loop()

    def serve(self) -> None:
        asyncio.set_event_loop(self._loop)
        self._channel.current = lambda: (_number.get(), asyncio._get_running_loop() is self._loop)
        self._loop.add_reader(self._channel.calls, self._receive)
        self._loop.run_forever()

    def _receive(self) -> None:
        for kind, number, head, body, _, _, _ in self._channel.receive():
            if kind == pipe.CALL:
                new = self._calls[number] = _Call(number)
                new.task = self._loop.create_task(self._answer(new, head, body))
                new.task.add_done_callback(partial(self._ended, new))
            elif (call := self._calls.get(number)) is None:
                continue
            elif kind == pipe.CANCEL:
                call.cancelled = True
                call.task.cancel()
            else:
                call.credit += int(head)
                if call.granted is not None and not call.granted.done():
                    call.granted.set_result(None)

    async def _answer(self, call: _Call, head: bytes, body: bytes) -> Ending:
        self._channel.marks[pipe.BEGUN] = call.number
        _number.set(call.number)
        try:
            return await self._marked(call.number, self._run(call, head, body))
        except BaseException as error:
            stopped = call.cancelled and isinstance(error, asyncio.CancelledError)
            return _STOPPED if stopped else self._channel.failure(error)

    def _ended(self, call: _Call, task: asyncio.Task[Ending]) -> None:
        del self._calls[call.number]
        kind, head, body = _STOPPED if task.cancelled() else task.result()
        # Which call used the CPU cannot be told cheaply, but only the mean matters.
        before, self._used = self._used, process_time()
        times = monotonic() - call.began, self._used - before, 0.0
        self._channel.send(kind, call.number, head, body, times)

    async def _run(self, call: _Call, head: bytes, body: bytes) -> Ending:
        result = self._function(values.request(head, body) if self._takes_request else body)
        if hasattr(result, "__await__"):
            result = await result
        stream: Any = values.stream_of(result)
        if stream is None:
            return (pipe.DONE, *values.whole(result, self._channel.setup["max_output"]))
        self._channel.send(pipe.STREAM, call.number)
        try:
            async for value in stream if hasattr(stream, "__anext__") else _in_turns(stream):
                for head, body in values.chunks(value, result):
                    self._channel.send(pipe.CHUNK, call.number, head, body)
                    call.credit -= len(body)
                    await asyncio.sleep(0)  # One that never waits must still let others run.
                    while call.credit <= 0:
                        call.granted = self._loop.create_future()
                        await call.granted
                result = None
        finally:
            if hasattr(stream, "aclose"):
                await stream.aclose()
            elif hasattr(stream, "close"):
                stream.close()
        return pipe.DONE, values.chunks(b"", result)[0][0], b""

    @types.coroutine
    def _marked(self, number: int, run: Coroutine[Any, Any, Ending]) -> Generator[Any, Any, Ending]:
        """Await it, and show the daemon at each step whose code it is that runs."""
        marks = self._channel.marks
        step: Callable[[Any], Any] = run.send
        value = None
        while True:
            marks[pipe.RUNNING] = number
            try:
                awaited = step(value)
            except StopIteration as end:
                ending: Ending = end.value
                return ending
            finally:
                marks[pipe.RUNNING] = 0
            try:
                step, value = run.send, (yield awaited)
            except BaseException as error:
                step, value = run.throw, error


async def _in_turns(stream: Any) -> AsyncIterator[object]:
    for value in stream:
        yield value
