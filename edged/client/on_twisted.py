"""The client for programs that run on a Twisted reactor."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any, Self, TypeVar, Unpack

from twisted.internet.defer import Deferred, succeed
from twisted.internet.threads import deferToThreadPool

from edged.calls import Request
from edged.client import jobs
from edged.client.chunks import chunks
from edged.client.core import ClientCall, Core, Input, make_request
from edged.client.jobs import Job, JobOptions
from edged.client.settings import Addresses, Options, Settings
from edged.net.wire.connect import connector
from edged.net.wire.tls import Tls
from edged.system.alarm import guest_clock
from edged.worker.results import Result

T = TypeVar("T")


def twisted_core(settings: Settings, reactor: Any) -> Core:
    ca, cert, key = settings.tls_files
    tls = Tls(ca, cert, key)
    return Core(settings, guest_clock(reactor), lambda address: connector(reactor, address, tls))


def _signal() -> tuple[Awaitable[object], Callable[[], object]]:
    woken: Deferred[None] = Deferred()
    return woken, lambda: woken.callback(None)


class Client:
    """Connects at the first call. Cancelling a call's Deferred cancels the call."""

    def __init__(
        self, dispatchers: Addresses = None, *, reactor: Any = None, **options: Unpack[Options]
    ) -> None:
        if reactor is None:
            from twisted.internet import reactor as default_reactor

            reactor = default_reactor
        self._reactor = reactor
        self._core = twisted_core(Settings(dispatchers, **options), reactor)

    def call(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> Deferred[Result]:
        """Run a lambda. Without `retry`, a call that may have run is never sent again."""
        return self._start(lambda: make_request(name, data, timeout), retry, ClientCall.result)

    def stream(
        self, name: str, data: Input = b"", *, timeout: float | None = None, retry: bool = True
    ) -> AsyncGenerator[bytes, None]:
        """The output in chunks, as it is made. Leaving the loop cancels the call."""
        return chunks(self._core, make_request(name, data, timeout), retry, _signal)

    def estimate(
        self, name: str, data: Input = b"", *, timeout: float | None = None
    ) -> Deferred[float]:
        """The seconds that the dispatcher expects this call to take. Nothing is run."""
        return self._start(
            lambda: make_request(name, data, timeout, dry=True), True, ClientCall.estimate
        )

    def submit_job(
        self, name: str, data: Input = b"", **options: Unpack[JobOptions]
    ) -> Deferred[Job]:
        """Have a dispatcher save the call on its disk, and run it when a computer has room."""
        return Deferred.fromCoroutine(jobs.submit(self._send, name, data, options))

    def job_result(self, job: int | str, *, wait: float | None = None) -> Deferred[Result]:
        """Wait for a job to end. It gives or raises what `call` would have."""
        return Deferred.fromCoroutine(jobs.result(self._send, job, wait))

    def job(self, job: int | str) -> Deferred[Job]:
        return Deferred.fromCoroutine(jobs.act(self._send, "show", job))

    def cancel_job(self, job: int | str) -> Deferred[Job]:
        return Deferred.fromCoroutine(jobs.act(self._send, "cancel", job))

    def retry_job(self, job: int | str) -> Deferred[Job]:
        return Deferred.fromCoroutine(jobs.act(self._send, "retry", job))

    def close(self) -> Deferred[None]:
        """Fail the calls in flight, hang up, and write the last rows."""
        self._core.handler.close()
        if self._core.writer is None:
            return succeed(None)
        return deferToThreadPool(self._reactor, self._reactor.getThreadPool(), self._core.flush)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _send(self, request: Request, retry: bool) -> Deferred[ClientCall]:
        return self._start(lambda: request, retry, lambda call: call)

    def _start(
        self, make: Callable[[], Request], retry: bool, value_of: Callable[[ClientCall], T]
    ) -> Deferred[T]:
        def done(call: ClientCall) -> None:
            if error := call.error():
                outcome.errback(error)
            else:
                outcome.callback(value_of(call))

        outcome: Deferred[T] = Deferred(lambda _: call.cancel())
        try:
            request = make()
        except Exception:  # Twisted programs expect every fault through the Deferred.
            outcome.errback()
        else:
            call = self._core.start(request, retry, done)
        return outcome
