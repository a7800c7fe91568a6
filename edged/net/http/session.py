"""One HTTP connection. It serves one request at a time, and the next once the answer has left."""

from http import HTTPStatus

from twisted.internet.interfaces import ISSLTransport

from edged.calls import OK, Buffer, Code, Request, Response, Source
from edged.calls.websocket import SERVER_ERROR, SWITCHING, UPGRADE, ServerFrames
from edged.net.flow.channel import SHORT_READ
from edged.net.flow.front import STALL_TIME, TICK, Front, Peer
from edged.net.flow.quota import ClientQuota
from edged.net.flow.stream_writer import StreamWriter
from edged.net.http import answers
from edged.net.http.answers import Answer, Refusal
from edged.net.http.incoming import CONTINUE, Upload, WebSocket, too_large
from edged.net.http.parser import MAX_HEAD, HttpRequest, Parser
from edged.net.http.routes import Routes, Visitor
from edged.system.clock import Cancellable

IDLE_TIME = 75.0  # Longer than the minute for which load balancers keep a connection.
_LAST_CHUNK = b"0\r\n\r\n"
_FOREIGN = (b"\0", b"\x16")  # How the wire and TLS begin.


class Host(Front["Session"]):
    """What a session needs of its site."""

    routes: Routes
    date: bytes
    draining: bool

    def share_of(self, client: str) -> ClientQuota:
        raise NotImplementedError


class Session(Peer):
    """It is also the `Outlet` of its call's stream."""

    def __init__(self, site: Host) -> None:
        super().__init__(site)
        self.site = site
        self._seconds = site.loop.clock.seconds
        self._parser = Parser()
        self._unparsed: Buffer = b""
        self._request: HttpRequest | None = None  # Being served, until its answer has left.
        self._call: Request | None = None
        self._ticket: Cancellable | None = None
        self._writer: StreamWriter | None = None
        self._incoming: Upload | WebSocket | None = None
        self._tunnel: ServerFrames | None = None  # Once a WebSocket is open.
        self._left: int | None = None  # Of a stream whose length was given.
        self._started = 0.0
        self._head_ticks = 0
        self._resuming = False
        self._is_sending = False  # Whether its client may still be sending a body that we refuse.

    @property
    def busy(self) -> bool:
        return self._call is not None

    @property
    def idle(self) -> bool:
        return not (self._request or self._resuming or self.held or self.closing)

    def connectionMade(self) -> None:
        host = getattr(self.transport.getPeer(), "host", "")
        self._share = self._hosts_share = self.site.share_of(host)
        scheme = b"https" if ISSLTransport.providedBy(self.transport) else b"http"
        self._visitor = Visitor(host.encode(), scheme)
        super().connectionMade()

    def dataReceived(self, data: bytes) -> None:
        self.received += len(data)
        if self.closing:
            return
        if self._incoming is not None and not self._incoming.is_whole:
            self._pass_on(self._incoming, data)
        elif self._request is not None or self._resuming:
            # Reading goes on, within a bound, since only so is a hang-up noticed.
            self._unparsed = b"".join((self._unparsed, data))
            self.set_paused(len(self._unparsed) > MAX_HEAD)
        elif len(data) <= self.site.routes.max_body and (request := self._parser.repeat(data)):
            self._serve(request)
        elif self.received == len(data) and data[:1] in _FOREIGN:
            self.turn_away(Code.BAD_INPUT, "this port takes plain HTTP")
        else:
            self._read(data)

    def open(self, head: Response, source: Source) -> None:
        request, call = self._request, self._call
        assert request is not None and call is not None
        self._writer, self._left = StreamWriter(self, source), head.length
        self.leave_to_kernel()
        head.responder = head.responder or self.site.routes.name
        framing = b"Transfer-Encoding: chunked\r\n" if head.length is None else b""
        answer = answers.for_stream(head, call.call_id)
        if self._incoming is not None:
            self._incoming.awaits_continue = False
        if head.status == SWITCHING and isinstance(self._incoming, WebSocket):
            self._tunnel = self._incoming.frames
            self.send(answer.head(self.site.date, UPGRADE))
        else:
            self.send(self._head(request, answer, framing))

    def write(self, chunk: Buffer) -> None:
        if self._writer is not None:
            self._writer.send(len(chunk), self._framed(chunk))

    def turn_away(self, code: Code, cause: str) -> None:
        late = code is Code.DEADLINE_EXCEEDED
        self._refuse(
            self._parser.current, Refusal(code, cause, HTTPStatus.REQUEST_TIMEOUT if late else 0)
        )

    def wind_down(self) -> None:
        super().wind_down()
        self._parser.forget()
        self._unparsed = b""
        self.set_paused(False)
        if self._writer is not None:
            self._writer.cancel_unless_ending(self._cancel)
            if isinstance(self._incoming, WebSocket):
                self._incoming.inflow.end()
        else:
            self._cancel()

    def close_soon(self) -> None:
        """The daemon is stopping. A call that is under way may end by itself."""
        if self.idle:
            self.close()
        elif isinstance(self._incoming, WebSocket):
            self._incoming.wind_down()

    def _cancel(self) -> None:
        if (ticket := self._ticket) is not None:
            self._end_call()
            ticket.cancel()

    def unsent_changed(self, change: int) -> None:
        super().unsent_changed(change)
        if not (self.unsent or self.busy) and self._request is not None:
            self._sent()

    def tick(self) -> None:
        super().tick()
        self._head_ticks = (
            self._head_ticks + 1 if self.held and not self._parser.current.has_head else 0
        )
        if self._head_ticks * TICK > STALL_TIME:
            self.turn_away(Code.DEADLINE_EXCEEDED, "the request's head came too slowly")
        elif self.idle and self.idle_ticks * TICK > (IDLE_TIME if self.received else STALL_TIME):
            self.close()

    def _refuse(self, request: HttpRequest, refusal: Refusal) -> None:
        """Give the cause and read no more requests."""
        has_answered = self._writer is not None and self._incoming is not None
        self.wind_down()
        request.keep_alive = False
        if not has_answered:
            answer = self.site.routes.answer_to(request, refusal)
            self.send(self._head(request, answer), answer.body)

    def _read(self, data: Buffer) -> None:
        parser = self._parser
        self._unparsed = parser.feed(data)
        request = parser.complete.popleft() if parser.complete else parser.current
        try:
            if request is parser.current and parser.fault is not None:
                raise parser.fault
            has_body = request.length != 0 and request.has_head
            if request.is_websocket or (has_body and self._is_upload(request)):
                return self._serve_incoming(request)
        except Refusal as refusal:
            self._refuse(request, refusal)
            return
        if request is parser.current:
            self.read_by((request.length or 0) - request.size)
            self.buffers.count_held(self, self.held + len(data))
            return
        if self.held:
            self.read_by(0)
            self.buffers.count_held(self, 0)
        self._serve(request)

    def _is_upload(self, request: HttpRequest) -> bool:
        """It is admitted once its head is there, so that a stranger's body takes no memory."""
        routes, size = self.site.routes, request.length or request.size
        routes.admission.admit(request)
        if size > routes.max_body:
            if routes.max_upload <= routes.max_body:
                raise too_large(routes.max_body, "which --max-frame sets")
            if size > routes.max_upload:
                raise too_large(routes.max_upload, "which --max-upload sets")
            return True
        if request.awaits_continue and not request.size:
            request.awaits_continue = False
            self.send(CONTINUE)
        return False

    def _serve_incoming(self, request: HttpRequest) -> None:
        """Begin the call now, and pass on what follows as it comes. Raises Refusal."""
        routes, first, request.body = self.site.routes, request.body, b""
        call = routes.resolve(request, self._visitor)
        if isinstance(call, Request) and not routes.takes_inflow(call):
            if request.is_websocket:
                raise Refusal(Code.BAD_INPUT, "only a server lambda takes WebSocket connections")
            raise too_large(routes.max_body, "which --max-frame sets; a server or a job takes more")
        self._request, request.body = request, first
        if request.is_websocket:
            self._incoming = WebSocket(self)
        else:
            if request is not self._parser.current:  # It is all here already.
                self._parser.complete.appendleft(request)
            self._incoming = Upload(self, self._parser, request, routes.max_upload)
        if isinstance(call, Answer):
            self._end_incoming()
            return self._answer(request, call)
        incoming, unparsed, self._unparsed = self._incoming, self._unparsed, b""
        call.inflow = incoming.inflow
        if request.is_websocket:
            unparsed = b"".join((first, unparsed))
        self._begin(request, call)
        if self._incoming is incoming:
            self._pass_on(incoming, unparsed)

    def _pass_on(self, incoming: Upload | WebSocket, data: Buffer) -> None:
        try:
            self._unparsed = incoming.received(data)
        except Refusal as refusal:
            self._refuse(self._request or self._parser.current, refusal)

    def _end_incoming(self) -> None:
        incoming, self._incoming, request = self._incoming, None, self._request
        if incoming is not None and request is not None:
            request.keep_alive &= incoming.is_whole
            self._is_sending = isinstance(incoming, Upload) and not incoming.is_whole
            request.sink = None
            incoming.close()

    def _serve(self, request: HttpRequest) -> None:
        self._request = request
        meaning = self.site.routes.resolve(request, self._visitor)
        request.body = b""
        if isinstance(meaning, Answer):
            self._answer(request, meaning)
        else:
            self._begin(request, meaning)

    def _begin(self, request: HttpRequest, meaning: Request) -> None:
        self._call, self._started = meaning, self._seconds()
        # Without chunks, a stream that broke would look complete.
        if request.is_modern and request.method != b"HEAD":
            meaning.outlet = self
        key = meaning.key
        self._share = self._hosts_share if key is None else self.site.share_of(key.digest)
        handler = request.handler or self.site.routes.handler
        if refusal := self._share.enter(meaning):
            self._answered(refusal)
        elif (ticket := handler.handle(meaning, self._answered)) is not None:
            self._ticket = ticket

    def _end_call(self) -> Request:
        call, self._call, self._ticket = self._call, None, None
        assert call is not None
        self._share.leave(call.size)
        if self._writer is not None:
            self._writer.close()
            self._writer = None
        if self._incoming is not None:
            self._end_incoming()
        return call

    def _answered(self, response: Response) -> None:
        request, streamed = self._request, self._writer is not None
        if streamed and self._tunnel is not None:
            self.write(response.output)
            self.send(self._tunnel.close(SERVER_ERROR, "the lambda's connection has ended"))
            response = Response(Code.CANCELLED)  # No more bytes.
        call, delay = self._end_call(), self._seconds() - self._started
        assert request is not None
        if not streamed:
            answer = answers.for_call(response, call.call_id, delay, call.dry, request.method)
            self._answer(request, answer)
            return
        last = self._framed(response.output) if response.code is OK else b""
        # Closing before the end that the head promised is how HTTP says that a body broke.
        request.keep_alive &= response.code is OK and not (self._left or self.site.draining)
        if response.code is OK:
            self.send(last + _LAST_CHUNK if self._left is None else last)
        if not self.unsent and self._request is request:
            self._sent()

    def _framed(self, chunk: Buffer) -> bytes:
        if self._tunnel is not None:
            return self._tunnel.feed(bytes(chunk))
        if self._left is None:
            return b"%x\r\n%b\r\n" % (len(chunk), bytes(chunk)) if chunk else b""
        chunk = chunk[: self._left]  # More would be taken for the next answer.
        self._left -= len(chunk)
        return bytes(chunk)

    def _answer(self, request: HttpRequest, answer: Answer) -> None:
        if answer.cause:
            answer = self.site.routes.shaped(request, answer)
        head, body = self._head(request, answer), b"" if request.method == b"HEAD" else answer.body
        if len(body) < SHORT_READ:
            self.send(head + body)
        else:
            self.send(head, body)
        if not self.unsent and self._request is request:
            self._sent()

    def _head(self, request: HttpRequest, answer: Answer, more: bytes = b"") -> bytes:
        site = self.site
        if site.draining or not request.keep_alive:
            request.keep_alive, more = False, more + b"Connection: close\r\n"
        if site.routes.admission.origins:
            answer = answer.shared(site.routes.admission.sharing(request))
        return answer.head(site.date, more)

    def _sent(self) -> None:
        request, self._request, parser = self._request, None, self._parser
        if not (request and request.keep_alive):
            self.wind_down()
            if not self._is_sending:  # To close would reset it, and lose the answer.
                self.close()
        elif self._unparsed or parser.complete or parser.fault or parser.current.target:
            # In a later turn, so that a client that sends many at once holds up nobody.
            self._resuming = True
            self.loop.clock.callLater(0, self._resume)

    def _resume(self) -> None:
        self._resuming = False
        if not self.closing:
            self._read(self._unparsed)
            self.set_paused(len(self._unparsed) > MAX_HEAD)
