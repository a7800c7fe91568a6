"""Outputs that travel in chunks, as they are made.

A caller that takes a stream puts an `Outlet` in its request. The call still ends with one response:
OK, whose output is the last chunk, or a failure, which breaks the stream. Credit runs from end to
end, so no hop between holds a stream's bytes and none must pause a connection for one of them.
"""

import math
from collections.abc import Callable
from typing import Protocol

from edged.calls import MAX_OUTPUT, OK, Buffer, Code, Reply, Request, Response, Source
from edged.calls.http_headers import NO_BODY
from edged.calls.websocket import SWITCHING

FIRST_CREDIT = 32 * 1024  # What a source may send before any grant. Part of the wire format.
MAX_CREDIT = 16 * FIRST_CREDIT
MAX_CHUNK = 64 * 1024
_LONGEST_SILENCE = 1.0  # Of a reader that is reading, so that slow is not taken for stuck.


class Output:
    """The making end of a call's output. It gathers the chunks for a caller that takes no stream.

    `pause` is told when the maker must stop, and when it may go on.
    """

    def __init__(self, request: Request, done: Reply, pause: Callable[[bool], object]) -> None:
        self._outlet = request.outlet
        self._done = done
        self._pause = pause
        self._head = Response(OK)
        self._held = bytearray()
        self._credit = FIRST_CREDIT
        self._paused = self._ended = self._flowing = False

    def open(self, head: Response) -> None:
        """Begin with this code, status and headers. Only what is OK and has a body is streamed."""
        self._head = head
        if head.code is not OK or head.status in NO_BODY:
            self._outlet = None
        if self._outlet is not None:
            self._outlet.open(head, self)

    def write(self, chunk: Buffer) -> bool:
        """False if the output has grown too long. The maker must then stop, and call `end`."""
        self._held += chunk
        if self._outlet is None:
            return len(self._held) <= MAX_OUTPUT
        self.grant(0)
        return True

    def grant(self, size: int) -> None:
        self._credit += size
        if self._flowing:  # A reader that grants as it is written to must not deepen the stack.
            return
        self._flowing, held = True, self._held
        while held and self._credit > 0 and self._outlet is not None:
            chunk = bytes(held[: min(self._credit, MAX_CHUNK)])
            del held[: len(chunk)]
            self._credit -= len(chunk)
            self._outlet.write(chunk)
        self._flowing = False
        if self._paused != bool(held) and not self._ended:
            self._paused = not self._paused
            self._pause(self._paused)

    def end(self, failure: Response | None = None, service_time: float = 0.0) -> None:
        """Call it once, after `open`."""
        response, self._outlet, self._ended = self._head, None, True
        if len(self._held) > MAX_OUTPUT:
            cause = f"the output is over the limit of {MAX_OUTPUT:,} bytes; ask for a stream"
            response = Response(Code.FAILED, message=cause, final=True)
        elif failure is not None:
            response = failure
        else:
            response.output, response.size = bytes(self._held), len(self._held)
        self._held = bytearray()
        response.service_time = service_time
        self._done(response)


class Timed(Protocol):
    deadline: float


class StreamMonitor:
    """One hop's place in a stream. It notes the first byte, and progress puts off a soft deadline.

    It stands in for the request's outlet until `close`.
    """

    __slots__ = ("_call", "_outlet", "_request", "_seconds", "_source", "_span", "opened_at")

    def __init__(
        self, request: Request, call: Timed, seconds: Callable[[], float], span: float
    ) -> None:
        self.opened_at: float | None = None
        self._outlet, request.outlet = request.outlet, self
        self._request = request
        self._call: Timed | None = call if request.soft else None
        self._seconds = seconds
        self._span = span
        self._source: Source | None = None

    def open(self, head: Response, source: Source) -> None:
        self.opened_at = self._seconds()
        if head.status == SWITCHING:  # It may be idle for any time.
            self._span = math.inf
        self._progressed()
        if self._outlet is not None:
            self._source = source
            self._outlet.open(head, self)

    def write(self, chunk: Buffer) -> None:
        self._progressed()
        if self._outlet is not None:
            self._outlet.write(chunk)

    def grant(self, size: int) -> None:
        self._progressed()
        if self._source is not None:
            self._source.grant(size)

    def close(self) -> None:
        """Pass on nothing more. This also breaks the cycles that would keep the input."""
        self._request.outlet = self._outlet = self._source = self._call = None

    def _progressed(self) -> None:
        if self._call is not None:
            self._call.deadline = self._seconds() + self._span


class Credit:
    """The reading end's grants. The window doubles as it is used, so a long way is kept full."""

    def __init__(self, grant: Callable[[int], None], seconds: Callable[[], float]) -> None:
        self._grant = grant
        self._seconds = seconds
        self._window = FIRST_CREDIT
        self._owed = 0
        self._granted_at = seconds()

    def took(self, size: int, most: int = MAX_CREDIT) -> None:
        """The reader has had so many more bytes. `most` bounds the window."""
        self._owed += size
        now = self._seconds()
        if 2 * self._owed >= self._window:
            window = max(FIRST_CREDIT, self._window - self._owed, min(2 * self._window, most))
            self._owed, self._window = self._owed + window - self._window, window
        elif now - self._granted_at < _LONGEST_SILENCE:
            return
        owed, self._owed, self._granted_at = self._owed, 0, now
        self._grant(owed)
