"""Checks, numbers and records the calls of all three clients."""

import atexit
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from edged.calls import CODE_NAMES, OK, Code, Request, Response, call_ids, quoted
from edged.client.failover import Failover
from edged.client.results import error_for, header_pairs
from edged.client.settings import Settings, check_timeout
from edged.net.wire import codec
from edged.net.wire.connection import Wire
from edged.net.wire.link import Connector
from edged.system.clock import Cancellable, Clock
from edged.telemetry.recorder import NullRecorder, Recorder
from edged.worker.results import CallError, Result, UnknownLambda

if TYPE_CHECKING:
    from edged.telemetry.writer import Writer

Input = bytes | bytearray | memoryview


class Core:
    """All but the constructor and `flush` belong to the event loop's thread."""

    def __init__(
        self, settings: Settings, clock: Clock, connector: Callable[[str], Connector]
    ) -> None:
        self.name = settings.name
        self.clock = clock
        self.wire = Wire(clock, settings.name, settings.token or "", settings.max_frame)
        self.handler = Failover(
            self.wire,
            {address: connector(address) for address in settings.addresses},
            settings.timeout,
            by_estimate=settings.choose == "estimate",
            soft=settings.soft,
            discover=connector if settings.choose == "nearest" else None,
        )
        self.writer: Writer | None = None
        if settings.db is not None:
            from edged.telemetry import writer

            self.writer = writer.Writer(settings.db)
        self.recorder: Recorder = self.writer or NullRecorder()
        self.record = self.recorder.sink("calls")
        self._ids = call_ids()
        self._opened = False

    def open(self) -> None:
        """Not in the constructor, since a process may fork before it uses a client."""
        if self.writer is not None and not self._opened:
            self.writer.start()
            atexit.register(self.flush)
        self._opened = True

    def start(
        self, request: Request, retry: bool, done: Callable[["ClientCall"], object]
    ) -> "ClientCall":
        """Call `done` once, perhaps before returning, unless the result is cancelled first."""
        self.open()
        request.call_id = next(self._ids)
        call = ClientCall(self, request, done, self.clock.seconds())
        call.ticket = self.handler.handle(request, call.answered, retry)
        return call

    def flush(self) -> None:
        """Write the last rows. This blocks."""
        if self.writer is not None:
            self.writer.stop()
            atexit.unregister(self.flush)


@dataclass(slots=True, eq=False)
class ClientCall:
    _core: Core
    _request: Request
    _done: Callable[["ClientCall"], object]
    _started: float
    ticket: Cancellable | None = None
    response: Response | None = None
    delay: float = 0.0

    def answered(self, response: Response) -> None:
        self._end(response)
        self._done(self)

    def cancel(self) -> None:
        if self.ticket is not None:
            self.ticket.cancel()
            self._end(Response(Code.CANCELLED))

    def error(self) -> CallError | None:
        assert self.response is not None
        return None if self.response.code is OK else error_for(self.response, self._request.call_id)

    def result(self) -> Result:
        response = self.response
        assert response is not None
        figures = response.processing_time, response.load, self.delay
        call_id, answer = self._request.call_id, (response.status, header_pairs(response))
        return Result(bytes(response.output), response.responder, *figures, call_id, *answer)

    def estimate(self) -> float:
        assert self.response is not None
        return self.response.estimate

    def _end(self, response: Response) -> None:
        core, request = self._core, self._request
        self.ticket, self.response = None, response
        self.delay = core.clock.seconds() - self._started
        if not (request.dry or request.job):
            call = (self._started, request.call_id, core.name, request.name, request.size)
            core.record(
                (*call, CODE_NAMES[response.code], self.delay, response.responder, "", None)
            )


def make_request(name: str, data: Input, timeout: float | None, dry: bool = False) -> Request:
    if not isinstance(name, str):
        raise TypeError(f"a lambda's name must be a str, not {type(name).__name__}")
    if not codec.is_name(name):
        raise UnknownLambda(f"no lambda can be named {quoted(name)}")
    if not isinstance(data, bytes):
        try:
            data = memoryview(data).tobytes()  # The caller may change it while it waits to be sent.
        except TypeError:
            raise TypeError(f"a lambda's input must be bytes, not {type(data).__name__}") from None
    return Request(
        name, data, len(data), 0, 0.0 if timeout is None else check_timeout(timeout), dry
    )
