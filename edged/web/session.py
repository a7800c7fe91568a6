"""One HTTP connection. It serves one request at a time, and the next once the answer has left."""

import zlib
from enum import Enum, auto
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from edged.calls import Cancellable, Code, Response
from edged.web import answers
from edged.web.answers import Answer, Refusal
from edged.web.parser import HttpRequest, Parser
from edged.wire.sender import Sender
from edged.wire.server import LINGER, MIN_PROGRESS, STALL_TIME

if TYPE_CHECKING:
    from edged.web.site import Site

IDLE_TIME = 75.0  # Longer than the minute for which load balancers keep a connection.
_SHORT_READ, _LONG_READ = 16 * 1024, 512 * 1024
_MAX_BACKLOG = 16 * 1024
_FOREIGN = (b"\0", b"\x16")  # How the wire and TLS begin.


class State(Enum):
    READING = auto()  # Or waiting for a request.
    CALLING = auto()
    SENDING = auto()
    DISCARDING = auto()  # Closing while a refused body arrives would reset, and lose the cause.
    CLOSED = auto()


READING, CALLING, SENDING, DISCARDING, CLOSED = State


class Session(Sender):
    """It writes as the wire's connections do: straight to the socket, and without copies."""

    def __init__(self, site: "Site") -> None:
        super().__init__(site.wire)
        self.site = site
        self.state = READING
        self.received = 0  # Bytes, ever.
        self.held = 0  # Bytes of the request being read, or of the answer being sent.
        self.since = site.now  # The last change of state, or the last sign of progress.
        self._progress = 0  # As it was then.
        self._parser = Parser(site.wire.max_frame, site.routes.admit, self.send)
        self._backlog = bytearray()  # What came while a request was being served.
        self._request: HttpRequest | None = None
        self._ticket: Cancellable | None = None
        self._call = (0, 0.0, False)  # Its id, its start, and whether it is dry.
        self._last = False
        self._client = 0
        self._input_size = 0

    @property
    def idle(self) -> bool:
        return self.state is READING and not self.held

    def connectionMade(self) -> None:
        super().connectionMade()
        self._read_by(_SHORT_READ)
        # A connection carries one call at a time, so all those of a host take turns as one client.
        host = getattr(self.transport.getPeer(), "host", "")
        self._client = zlib.crc32(host.encode()) | 2**31
        self.site.opened(self)

    def connectionLost(self, reason: Any = None) -> None:
        self._release()
        super().connectionLost(reason)
        self.site.closed(self)

    def dataReceived(self, data: bytes) -> None:
        self.received += len(data)
        if self.received == len(data) and data[:1] in _FOREIGN:
            # Neither would ever end a line, so the peer would wait in vain.
            self.refuse(Refusal(Code.BAD_INPUT, "this port takes plain HTTP"))
        elif self.state is READING:
            self._read(data)
        elif self.state in (CALLING, SENDING):
            # Reading goes on, within a bound, since only so is a hang-up noticed.
            self._backlog += data
            if len(self._backlog) > _MAX_BACKLOG:
                self.transport.pauseProducing()

    def unsent_changed(self, change: int) -> None:
        if self.state is SENDING and self.held and not self.unsent and self.open:
            self._hold(0)
            self.since = self.site.now
            self.site.soon(self._sent)

    def close(self) -> None:
        self._release()
        super().close()

    def abort(self) -> None:
        self._release()
        super().abort()

    def refuse(self, refusal: Refusal) -> None:
        """Give the cause and read no more requests."""
        self._release()
        self.state, self._progress = DISCARDING, self.received
        self.send(refusal.answer.head(self.site.date, last=True), refusal.answer.body)
        self.transport.resumeProducing()

    def check_progress(self) -> None:
        state, waited = self.state, self.site.now - self.since
        if state is DISCARDING:
            if self.received == self._progress or waited > LINGER:
                self.close()
            self._progress = self.received
        elif state is CLOSED and waited > LINGER:
            self.abort()
        elif self.idle:
            if waited > (IDLE_TIME if self.received else STALL_TIME):
                self.close()
        elif state in (READING, SENDING) and waited > STALL_TIME:
            progress = self.held - self.unsent if state is SENDING else self.held
            moving = progress - self._progress >= MIN_PROGRESS
            if moving and (state is SENDING or self._parser.uploading):
                self.since, self._progress = self.site.now, progress
            elif state is SENDING:
                self.site.drop(self, f"it has read nothing for {STALL_TIME:g} s")
            else:
                cause = "the request came too slowly"
                self.refuse(Refusal(Code.DEADLINE_EXCEEDED, cause, HTTPStatus.REQUEST_TIMEOUT))

    def _read(self, data: bytes) -> None:
        try:
            request = self._parser.feed(data)
        except Refusal as refusal:
            self.refuse(refusal)
            return
        if request is not None:
            if self.held:
                self._hold(0)
                self._read_by(_SHORT_READ)
            self._serve(request)
            return
        if not self.held:
            self.since, self._progress = self.site.now, 0
        upload = self._parser.uploading
        if upload is not None and upload.length:
            self._read_by(max(_SHORT_READ, min(upload.length - upload.size, _LONG_READ)))
        self._hold(self.held + len(data))

    def _read_by(self, size: int) -> None:
        if self._socket is not None:
            self.transport.bufferSize = size

    def _serve(self, request: HttpRequest) -> None:
        site = self.site
        self.state, self._request = CALLING, request
        meaning = site.routes.resolve(request)
        request.body = b""
        if isinstance(meaning, Answer):
            self._answer(meaning)
            return
        self._call = meaning.call_id, site.seconds(), meaning.dry
        meaning.client, self._input_size = self._client, meaning.size
        if refusal := site.call_began(self._client, meaning.size):
            self._answered(refusal)
        elif (ticket := site.handler.handle(meaning, self._answered)) is not None:
            self._ticket = ticket

    def _answered(self, response: Response) -> None:
        self._ticket = None
        self.site.call_ended(self._client, self._input_size)
        call_id, started, dry = self._call
        self._answer(answers.for_call(response, call_id, self.site.seconds() - started, dry))

    def _answer(self, answer: Answer) -> None:
        request, site = self._request, self.site
        assert request is not None
        self._last = site.draining or not request.keep_alive
        head = answer.head(site.date, self._last)
        self.send(head, b"" if request.method == b"HEAD" else answer.body)
        self.state, self.since = SENDING, site.now
        if self.unsent:
            # The whole body stays in memory until its last byte has left.
            size = len(head) + len(answer.body)
            self._progress = size - self.unsent
            self._hold(size)
        else:
            self._sent()

    def _sent(self) -> None:
        if self.state is not SENDING:
            return
        if self._last:
            self.close()
            return
        try:
            waiting = self._parser.next()
        except Refusal as refusal:
            self.refuse(refusal)
            return
        self.since = self.site.now
        if waiting is not None or self._backlog:
            # In a later turn, so that a client that sends many at once holds up nobody.
            self.site.soon(lambda: self._resume(waiting))
        else:
            self._await_request()

    def _resume(self, waiting: HttpRequest | None) -> None:
        if self.state is not SENDING:
            return
        if waiting is not None:
            self._serve(waiting)
            return
        backlog, self._backlog = bytes(self._backlog), bytearray()
        self.transport.resumeProducing()
        self._await_request()
        self._read(backlog)

    def _await_request(self) -> None:
        self.state, self._request = READING, None

    def _hold(self, size: int) -> None:
        change, self.held = size - self.held, size
        self.site.count(change, sending=self.state is SENDING)

    def _release(self) -> None:
        ticket, self._ticket = self._ticket, None
        if ticket is not None:
            ticket.cancel()
            self.site.call_ended(self._client, self._input_size)
        self._hold(0)
        self._parser.forget()
        self._backlog.clear()
        self.state, self.since = CLOSED, self.site.now
