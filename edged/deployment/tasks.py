"""Helpers for running, locking and cancelling coroutines on the reactor."""

from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from twisted.internet.defer import CancelledError, Deferred, FirstError, gatherResults

from edged.errors import EdgedError

T = TypeVar("T")


class Locks:
    def __init__(self) -> None:
        self.held: set[str] = set()
        self._waiting: list[Deferred[None]] = []

    @asynccontextmanager
    async def hold(
        self, keys: Iterable[str], on_wait: Callable[[], object] = lambda: None
    ) -> AsyncIterator[None]:
        """All of `keys` at once, so that two holders cannot wait for each other."""
        wanted = set(keys)
        if wanted & self.held:
            on_wait()
        while wanted & self.held:
            self._waiting.append(Deferred())
            await self._waiting[-1]
        self.held |= wanted
        try:
            yield
        finally:
            self.held -= wanted
            waiting, self._waiting = self._waiting, []
            for waiter in waiting:
                if not waiter.called:
                    waiter.callback(None)


def abandon(deferred: Deferred[Any], cancel: bool = True) -> None:
    """Nobody will look at the outcome."""
    deferred.addErrback(lambda failure: failure.trap(CancelledError, EdgedError, OSError))
    if cancel:
        deferred.cancel()


def in_background(work: Coroutine[Any, Any, Any]) -> None:
    abandon(Deferred.fromCoroutine(work), cancel=False)


async def together(works: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Their results. The first to fail, or a cancellation, ends them all."""
    started = [Deferred.fromCoroutine(work) for work in works]
    try:
        return await gatherResults(started, consumeErrors=True)
    except FirstError as error:
        for work in started:
            work.cancel()
        error.subFailure.raiseException()


class _Shield(Deferred[T]):
    wanted = True

    def cancel(self) -> None:
        self.wanted = False


async def uninterrupted(work: Coroutine[Any, Any, T]) -> T:
    """A cancellation takes effect only when the work has ended."""
    ended: _Shield[T] = _Shield()
    Deferred.fromCoroutine(work).chainDeferred(ended)
    try:
        result = await ended
    except (EdgedError, OSError):
        if ended.wanted:
            raise
    if not ended.wanted:
        raise CancelledError
    return result
