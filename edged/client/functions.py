"""`edged.call`, `edged.map` and their async forms.

A worker imports this, so like `edged.worker` it needs only the standard library of Python 3.9.
"""

from __future__ import annotations

import math
from _queue import SimpleQueue
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, overload

from edged.errors import EdgedError
from edged.worker import standard, values
from edged.worker.channel import Channel
from edged.worker.nested import NestedCalls, Outcome
from edged.worker.results import CallError, Result, UnknownLambda

CONCURRENCY = 32  # A computer queues so many calls however slow they are.
MAX_BYTES = 16 * 2**20  # Once so much input is in flight, a map sends no more.

_nested = Channel.active and NestedCalls(Channel.active)


def call(name: str, data: object = b"", *, timeout: float | None = None) -> Result:
    """Run a lambda on bytes, text, or a dict or list as JSON. Raises a CallError."""
    return map(name, (data,), timeout=timeout)[0]


async def acall(name: str, data: object = b"", *, timeout: float | None = None) -> Result:
    """As `call`. Cancelling the task cancels the call."""
    results: list[Result] = await amap(name, (data,), timeout=timeout)
    return results[0]


@overload
def map(
    name: str,
    inputs: Iterable[object],
    *,
    timeout: float | None = ...,
    concurrency: int = ...,
    return_exceptions: Literal[False] = ...,
) -> list[Result]: ...
@overload
def map(
    name: str,
    inputs: Iterable[object],
    *,
    timeout: float | None = ...,
    concurrency: int = ...,
    return_exceptions: bool,
) -> list[Outcome]: ...
def map(
    name: str,
    inputs: Iterable[object],
    *,
    timeout: float | None = None,
    concurrency: int = CONCURRENCY,
    return_exceptions: bool = False,
) -> list[Any]:
    """Run a lambda on each input, side by side, and return the results in the inputs' order.

    The first error is raised and cancels the rest, unless `return_exceptions` puts it in the list.
    """
    ended: SimpleQueue[tuple[int, Outcome]] = SimpleQueue()
    with _Map(name, inputs, timeout, concurrency, return_exceptions) as calls:
        while calls.send(lambda *ending: ended.put(ending), waits=True):
            calls.take(*ended.get())
    return calls.outcomes


async def amap(
    name: str,
    inputs: Iterable[object],
    *,
    timeout: float | None = None,
    concurrency: int = CONCURRENCY,
    return_exceptions: bool = False,
) -> list[Any]:
    """As `map`. Cancelling the task cancels the calls."""
    asyncio = standard.module("asyncio")
    loop, ended = asyncio.get_running_loop(), asyncio.Queue()

    def done(*ending: object) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(ended.put_nowait, ending)

    with _Map(name, inputs, timeout, concurrency, return_exceptions) as calls:
        while calls.send(done, waits=False):
            calls.take(*await ended.get())
    return calls.outcomes


class _Map:
    """Reads an input only when there is room for its call."""

    def __init__(
        self, name: str, inputs: Iterable[object], timeout: float | None, most: int, keeps: bool
    ) -> None:
        _check(name, inputs, timeout, most)
        self.outcomes: list[Any] = []
        self._name = name
        self._inputs = iter(inputs)
        self._timeout = float(timeout or 0.0)
        self._most = most
        self._keeps_errors = keeps
        self._in_flight: dict[int, tuple[Callable[[], object], int]] = {}
        self._bytes = 0

    def send(self, done: Callable[[int, Outcome], object], waits: bool) -> bool:
        """Returns whether any call is in flight. `done` may be called on any thread."""
        while len(self._in_flight) < self._most and self._bytes < MAX_BYTES:
            if (value := next(self._inputs, self)) is self:
                break
            body, kind = values.nested_input(value)
            index, start = len(self.outcomes), _nested.start if _nested else _outside()
            cancel = start(self._name, body, kind, self._timeout, partial(done, index), waits)
            self._in_flight[index] = cancel, len(body)
            self._bytes += len(body)
            self.outcomes.append(None)
        return bool(self._in_flight)

    def take(self, index: int, outcome: Outcome) -> None:
        self._bytes -= self._in_flight.pop(index)[1]
        if isinstance(outcome, CallError) and not self._keeps_errors:
            raise outcome
        self.outcomes[index] = outcome

    def __enter__(self) -> _Map:
        return self

    def __exit__(self, *_: object) -> None:
        # Newest first, so that cancelling one call does not start the next.
        for cancel, _size in reversed(self._in_flight.values()):
            cancel()


def _check(name: str, inputs: object, timeout: float | None, concurrency: int) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a lambda's name must be a str, not {type(name).__name__}")
    if not (0 < len(name) <= 256 and name.isprintable()):
        raise UnknownLambda(f"no lambda can be named {name[:128]!r}")
    if isinstance(inputs, (str, bytes, bytearray, dict)):
        raise TypeError(f"map takes a list of inputs, and this is one {type(inputs).__name__}")
    if timeout is not None and not 0 < timeout < math.inf:
        raise EdgedError(f"a timeout must be finite and more than 0 seconds, not {timeout}")
    if concurrency < 1:
        raise EdgedError(f"concurrency must be at least 1, not {concurrency}")


def _outside() -> Callable[..., Callable[[], object]]:
    try:
        from edged.client.default import start
    except ImportError as error:  # As in a process that a function has spawned.
        raise EdgedError(f"outside a lambda's worker, install edged to call: {error}") from None
    return start
