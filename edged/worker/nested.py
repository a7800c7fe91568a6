"""Sends a function's nested calls to the daemon, and reads their results on a thread."""

from __future__ import annotations

import _thread
import itertools
import marshal
import os
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Union

from edged.errors import Code, EdgedError
from edged.worker import pipe
from edged.worker.channel import Channel
from edged.worker.results import ERRORS, BadInput, CallError, Result

Outcome = Union[Result, CallError]  # noqa: UP007
Done = Callable[[Outcome], object]


class NestedCalls:
    """Any thread may use it."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._numbers = itertools.count(1)
        self._pending: dict[int, tuple[Done, float]] = {}
        self._unstarted = _thread.allocate_lock()

    def start(
        self, name: str, body: bytes, kind: str, timeout: float, done: Done, waits: bool
    ) -> Callable[[], object]:
        """Returns what cancels the call. With `waits`, this thread will block for the result."""
        channel = self._channel
        if channel.current is None:
            raise EdgedError("a lambda can call another only during a call, and not while it loads")
        if channel.is_forked:
            raise EdgedError("a lambda's child process cannot call a lambda: use a thread")
        if len(body) > (limit := channel.setup["max_output"]):
            done(BadInput(f"the input has {len(body):,} bytes, over the limit of {limit:,}"))
            return lambda: None
        if self._unstarted.acquire(blocking=False):
            _thread.start_new_thread(self._read, ())
        number, (parent, on_loop) = next(self._numbers), channel.current()
        self._pending[number] = done, monotonic()
        head = f"{parent}\t{waits and on_loop:d}\t{timeout}\t{kind}\t{name}"
        channel.send(pipe.NESTED, number, head.encode(), body)
        return partial(self._cancel, number)

    def _cancel(self, number: int) -> None:
        if self._pending.pop(number, None):
            self._channel.send(pipe.WITHDRAWN, number)

    def _read(self) -> None:
        parser = pipe.Parser(range(pipe.RESULT, pipe.RESULT + 1), 2**32)
        while data := os.read(pipe.RESULTS, 65536):
            for _, number, head, body, _, _, _ in parser.feed(data):
                if waiting := self._pending.pop(number, None):
                    waiting[0](_outcome(head, body, monotonic() - waiting[1]))


def _outcome(head: bytes, output: bytes, delay: float) -> Outcome:
    code, message, responder, seconds, load, call_id, status, lines = marshal.loads(head)
    parted = (line.partition(":") for line in lines.decode("latin-1").split("\r\n")[:-1])
    headers = tuple((name, value.strip()) for name, _, value in parted) if lines else ()
    if code == 1:
        return Result(output, responder, seconds, load, delay, call_id, status, headers)
    error = ERRORS[Code(code)](message, responder, call_id)
    error.status, error.headers, error.output, error.nested = status, headers, output, True
    return error
