"""The client for programs with no event loop. Any number of threads may share one."""

import asyncio
import os
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar, Unpack

from edged.client.core import Input, make_request
from edged.client.jobs import Job, JobOptions
from edged.client.on_asyncio import AsyncClient
from edged.client.settings import Addresses, Options
from edged.errors import EdgedError
from edged.worker.results import Result, Unavailable

T = TypeVar("T")


class BlockingClient:
    """Runs an `AsyncClient` on a thread of its own, from the first call until `close`."""

    def __init__(self, dispatchers: Addresses = None, **options: Unpack[Options]) -> None:
        self._client = AsyncClient(dispatchers, **options)
        self._lock = threading.RLock()  # The garbage collector may close a stream at any time.
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread = threading.Thread(target=self._run, name="edged-client", daemon=True)
        self._process = 0
        self._closed = False

    def call(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> Result:
        """Run a lambda. Without `retry`, a call that may have run is never sent again."""
        return self._wait(partial(self.submit, name, data, timeout=timeout, retry=retry))

    def submit(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> Future[Result]:
        """As `call`, without waiting. Cancelling the future cancels the call."""
        data = make_request(name, data, timeout).input  # Copied now, if it could change.
        return self._schedule(partial(self._client.call, name, data, timeout=timeout, retry=retry))

    def stream(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> Generator[bytes, None, None]:
        """The output in chunks, as it is made. Leaving the loop cancels the call."""

        async def begin() -> AsyncGenerator[bytes, None]:
            return self._client.stream(name, data, timeout=timeout, retry=retry)

        async def advance() -> bytes | None:
            return await anext(chunks, None)

        async def leave() -> None:
            with suppress(RuntimeError):  # After Ctrl-C, the cancelled `advance` is ending it.
                await chunks.aclose()

        chunks = self._await(begin)
        try:
            while (chunk := self._await(advance)) is not None:
                yield chunk
        finally:
            with suppress(EdgedError):  # The client is closed, and so the call has ended.
                self._schedule(leave)

    def estimate(self, name: str, data: Input = b"", *, timeout: float | None = None) -> float:
        """The seconds that the dispatcher expects this call to take. Nothing is run."""
        return self._await(partial(self._client.estimate, name, data, timeout=timeout))

    def submit_job(self, name: str, data: Input = b"", **options: Unpack[JobOptions]) -> Job:
        """Have a dispatcher save the call on its disk, and run it when a computer has room."""
        return self._await(lambda: self._client.submit_job(name, data, **options))

    def job_result(self, job: int | str, *, wait: float | None = None) -> Result:
        """Wait for a job to end. It gives or raises what `call` would have."""
        return self._await(lambda: self._client.job_result(job, wait=wait))

    def job(self, job: int | str) -> Job:
        return self._await(lambda: self._client.job(job))

    def cancel_job(self, job: int | str) -> Job:
        return self._await(lambda: self._client.cancel_job(job))

    def retry_job(self, job: int | str) -> Job:
        return self._await(lambda: self._client.retry_job(job))

    def close(self) -> None:
        """Fail the calls in flight, hang up, and write the last rows."""
        self._refuse_own_thread()
        if self._process not in (0, os.getpid()):
            return  # The parent's connections are not ours to close.
        with self._lock:
            if self._loop is not None and not self._closed:
                self._loop.call_soon_threadsafe(self._loop.stop)
            self._closed = True
        if self._loop is not None:
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _schedule(self, start: Callable[[], Coroutine[Any, Any, T]]) -> Future[T]:
        if self._process not in (0, os.getpid()):
            raise EdgedError("this BlockingClient was used before a fork: make one in each process")
        with self._lock:
            if self._closed:
                raise Unavailable("the client is closed")
            if self._loop is None:
                self._loop, self._process = asyncio.new_event_loop(), os.getpid()
                self._thread.start()
            return asyncio.run_coroutine_threadsafe(start(), self._loop)

    def _await(self, start: Callable[[], Coroutine[Any, Any, T]]) -> T:
        return self._wait(partial(self._schedule, start))

    def _wait(self, start: Callable[[], Future[T]]) -> T:
        self._refuse_own_thread()
        future = start()
        try:
            return future.result()
        finally:
            future.cancel()  # It is still running only after Ctrl-C or the like.

    def _refuse_own_thread(self) -> None:
        if threading.current_thread() is self._thread:
            raise EdgedError("a future's callback must not wait for the client: use submit")

    def _run(self) -> None:
        loop = self._loop
        assert loop is not None
        loop.run_forever()
        loop.run_until_complete(self._finish())
        loop.close()

    async def _finish(self) -> None:
        await self._client.close()
        calls = asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.gather(*calls, return_exceptions=True)
