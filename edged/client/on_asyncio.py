"""The client for asyncio programs. It needs no Twisted reactor."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Self, Unpack

from edged.calls import Request
from edged.client import jobs
from edged.client.asyncio_io import LoopClock, connector, tls_context
from edged.client.chunks import chunks
from edged.client.core import ClientCall, Core, Input, make_request
from edged.client.jobs import Job, JobOptions
from edged.client.settings import Addresses, Options, Settings
from edged.errors import EdgedError
from edged.worker.results import Result


def asyncio_core(settings: Settings) -> Core:
    tls = tls_context(*settings.tls_files)
    return Core(settings, LoopClock(), lambda address: connector(address, tls))


async def close_core(core: Core) -> None:
    core.handler.close()
    for _ in range(3):  # The turns in which asyncio closes the sockets, and under TLS two more.
        await asyncio.sleep(0)
    if core.writer is not None:
        await asyncio.to_thread(core.flush)


def _signal() -> tuple[Awaitable[object], Callable[[], object]]:
    event = asyncio.Event()
    return event.wait(), event.set


class AsyncClient:
    """Connects at the first call. Cancelling the task that awaits a call cancels the call."""

    def __init__(self, dispatchers: Addresses = None, **options: Unpack[Options]) -> None:
        self._core = asyncio_core(Settings(dispatchers, **options))
        self._loop: asyncio.AbstractEventLoop | None = None

    async def call(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> Result:
        """Run a lambda. Without `retry`, a call that may have run is never sent again."""
        return (await self._finish(make_request(name, data, timeout), retry)).result()

    def stream(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> AsyncGenerator[bytes, None]:
        """The output in chunks, as it is made. Leaving the loop cancels the call."""
        self._own_loop()
        return chunks(self._core, make_request(name, data, timeout), retry, _signal)

    async def estimate(
        self, name: str, data: Input = b"", *, timeout: float | None = None
    ) -> float:
        """The seconds that the dispatcher expects this call to take. Nothing is run."""
        return (await self._finish(make_request(name, data, timeout, dry=True), True)).estimate()

    async def submit_job(self, name: str, data: Input = b"", **options: Unpack[JobOptions]) -> Job:
        """Have a dispatcher save the call on its disk, and run it when a computer has room."""
        return await jobs.submit(self._finish, name, data, options)

    async def job_result(self, job: int | str, *, wait: float | None = None) -> Result:
        """Wait for a job to end. It gives or raises what `call` would have."""
        return await jobs.result(self._finish, job, wait)

    async def job(self, job: int | str) -> Job:
        return await jobs.act(self._finish, "show", job)

    async def cancel_job(self, job: int | str) -> Job:
        return await jobs.act(self._finish, "cancel", job)

    async def retry_job(self, job: int | str) -> Job:
        return await jobs.act(self._finish, "retry", job)

    async def close(self) -> None:
        """Fail the calls in flight, hang up, and write the last rows."""
        self._own_loop()
        await close_core(self._core)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _finish(self, request: Request, retry: bool) -> ClientCall:
        def done(_: ClientCall) -> None:
            if not ended.cancelled():
                ended.set_result(None)

        ended: asyncio.Future[None] = self._own_loop().create_future()
        call = self._core.start(request, retry, done)
        try:
            await ended
        finally:
            call.cancel()
        if error := call.error():
            raise error
        return call

    def _own_loop(self) -> asyncio.AbstractEventLoop:
        loop = asyncio.get_running_loop()
        self._loop = self._loop or loop
        if loop is not self._loop:
            raise EdgedError("this AsyncClient belongs to another event loop: make one for each")
        return loop
