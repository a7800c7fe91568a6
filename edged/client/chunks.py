"""Buffers a stream's chunks until the application reads them, under flow control."""

from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable

from edged.calls import Buffer, Request, Response, Source
from edged.calls.streams import Credit
from edged.client.core import Core

# Something to await, and what ends that wait.
Signal = Callable[[], tuple[Awaitable[object], Callable[[], object]]]


class _Inbox:
    credit: Credit

    def __init__(self, core: Core) -> None:
        self.chunks: deque[Buffer] = deque()
        self.waker: Callable[[], object] | None = None
        self._seconds = core.clock.seconds

    def open(self, head: Response, source: Source) -> None:
        self.credit = Credit(source.grant, self._seconds)

    def write(self, chunk: Buffer) -> None:
        self.chunks.append(chunk)
        self.wake()

    def wake(self, *_: object) -> None:
        waker, self.waker = self.waker, None
        if waker is not None:
            waker()


async def chunks(
    core: Core, request: Request, retry: bool, signal: Signal
) -> AsyncGenerator[bytes, None]:
    """Closing the generator cancels the call."""
    request.outlet = inbox = _Inbox(core)
    call = core.start(request, retry, inbox.wake)
    try:
        while inbox.chunks or call.response is None:
            if inbox.chunks:
                chunk = bytes(inbox.chunks.popleft())
                inbox.credit.took(len(chunk))
                yield chunk
            else:
                woken, inbox.waker = signal()
                await woken
    finally:
        inbox.waker = None
        call.cancel()
    if error := call.error():
        raise error
    if call.response.size:
        yield bytes(call.response.output)
