"""`kind = "server"`: the request goes to a server, and its answer comes back, as they are."""

import re
from typing import Any

from edged.calls import OK, Code, Http, Reply, Request, Response, http_headers
from edged.calls.inflow import Inflow
from edged.calls.streams import Output
from edged.calls.websocket import CLOSE_TIME, GOING_AWAY, GRACE, SWITCHING, UPGRADE, ServerFrames
from edged.computer.server_config import Command, ServerLambda
from edged.computer.servers.answers import Answer
from edged.computer.servers.client import OCTETS, Client, Exchange, request_head
from edged.computer.servers.feeder import Feeder
from edged.net.http.url import Url, may_climb
from edged.system.clock import Cancellable, Timer

_PLAIN_CALL = Http(b"POST", b"", OCTETS)
_HOST = re.compile(rb"^host:.*\n", re.IGNORECASE | re.MULTILINE)
_LOGIN = re.compile(rb"^authorization:.*\n", re.IGNORECASE | re.MULTILINE)
_PARENT = re.compile(rb"^x-edged-parent:.*\n", re.IGNORECASE | re.MULTILINE)
_LOCATION = re.compile(rb"(?:https?://(?P<authority>[^/?#]*))?(?P<rest>/(?!/).*)", re.IGNORECASE)


def relay(
    settings: ServerLambda, client: Client, request: Request, done: Reply
) -> Cancellable | None:
    method, rest, headers = request.http or _PLAIN_CALL
    url = client.url
    if method == b"CONNECT":
        done(Response(Code.BAD_INPUT, message="CONNECT is not passed on"))
        return None
    if url.path != b"/" and may_climb(rest):
        done(Response(Code.BAD_INPUT, message="the path has a .. segment, in some encoding"))
        return None
    if not (settings.callers_host and _HOST.search(headers)):
        headers = url.host_line + _HOST.sub(b"", headers)
    if url.login:
        headers = _LOGIN.sub(b"", headers) + url.login
    if isinstance(settings.server, Command):  # It may copy this into its nested calls.
        headers = _PARENT.sub(b"", headers) + b"X-Edged-Parent: %d\r\n" % request.call_id
    if (inflow := request.inflow) is None:
        head = request_head(method, url.target(rest), headers, request.size)
        exchange = _Relay(client, request, head, done)
    else:
        head = b"%b %b HTTP/1.1\r\n%b%b\r\n" % (method, url.target(rest), headers, _framing(inflow))
        exchange = (_WebSocket if inflow.is_websocket else _Upload)(client, request, head, done)
    exchange.rewrites = settings.rewrite_redirects
    return client.send(exchange)


class _Relay(Exchange):
    """Its timeout is the longest that the server may be silent while it is read."""

    rewrites = False
    _output: Output | None = None

    def received(self, answer: Answer) -> None:
        output = self._output
        if output is None:
            head = self._head_of(answer)
            if answer.complete:
                head.output, head.size = bytes(answer.body), len(answer.body)
                if head.size:
                    head.length = None
                self.end(head)
                return
            output = self._output = Output(self.request, self.done, self._pause)
            output.open(head)
        self._progressed()
        body, answer.body = answer.body, bytearray()
        fits = output.write(memoryview(body))
        if answer.complete or not fits:
            self.end(Response(OK))

    def ended(self, response: Response) -> None:
        output, self._output = self._output, None  # A cycle would keep the input in memory.
        if output is None:
            self.done(response)
        else:
            output.end(None if response.code is OK else response)

    def expire(self) -> None:
        if self.connection is not None and self.connection.paused:
            self._progressed()  # It is the reader that is slow, and the call's deadline judges it.
        else:
            super().expire()

    def _head_of(self, answer: Answer) -> Response:
        headers = answer.headers
        if self.rewrites and self.request.http is not None:
            headers = _relocated(headers, self.request.http.headers, self.client.url)
        head = http_headers.answer(self.request, answer.status, headers)
        head.length = answer.length
        return head

    def _pause(self, paused: bool) -> None:
        self._progressed()
        if self.connection is not None:
            self.connection.pause(paused)

    def _progressed(self) -> None:
        self.deadline = self.client.seconds() + self.client.timeout


class _Upload(_Relay):
    def began(self, transport: Any) -> None:
        assert self.request.inflow is not None
        Feeder(self.request.inflow, transport, lambda: None)

    def ended(self, response: Response) -> None:
        assert self.request.inflow is not None
        self.request.inflow.stop_reading()
        super().ended(response)

    def expire(self) -> None:
        assert self.request.inflow is not None
        self.deadline = self.request.inflow.extended(self.deadline, self.client.timeout)
        if self.deadline <= self.client.seconds() + 1e-6:
            super().expire()


class _WebSocket(_Upload):
    """Until the server has agreed, it is an ordinary request with no body."""

    _frames: ServerFrames | None = None
    _closing: Timer | None = None

    def began(self, transport: Any) -> None:
        self._transport = transport

    def received(self, answer: Answer) -> None:
        is_new = answer.status == SWITCHING and self._frames is None
        if is_new:
            self._frames = ServerFrames()
        if self._frames is not None:
            answer.body = bytearray(self._frames.feed(bytes(answer.body)))
        super().received(answer)
        if is_new and self._output is not None and self.request.inflow is not None:
            Feeder(self.request.inflow, self._transport, self._client_left)

    def wind_down(self) -> None:
        if self._closing is None:
            self._closing = Timer(self.client.clock)
            self._closing.set(GRACE, self._go_away, self._closing)

    def ended(self, response: Response) -> None:
        if self._closing is not None:
            self._closing.cancel()
        super().ended(response)

    def expire(self) -> None:
        if self._frames is None:
            super().expire()
        else:
            self._progressed()

    def _client_left(self) -> None:
        """What it sent last, such as its Close, still reaches the server."""
        self._transport.unregisterProducer()
        self._transport.loseConnection()

    def _go_away(self, timer: Timer) -> None:
        timer.set(CLOSE_TIME, self.end, Response(OK if self._output else Code.UNAVAILABLE))
        if self._frames is not None and self._output is not None:
            self._output.write(self._frames.close(GOING_AWAY, "the lambda is being replaced"))


def _framing(inflow: Inflow) -> bytes:
    if inflow.is_websocket:
        return UPGRADE
    if inflow.length is None:
        return b"Transfer-Encoding: chunked\r\n"
    return b"Content-Length: %d\r\n" % inflow.length


def _relocated(headers: bytes, asked: bytes, url: Url) -> bytes:
    """With a Location on this server turned into the path by which the caller reaches it."""
    request = {name.lower(): value for name, value in http_headers.pairs(asked)}
    prefix = request.get(b"x-forwarded-prefix", b"")
    own = (None, url.authority.encode(), request.get(b"host"), request.get(b"x-forwarded-host"))
    base = url.path.removesuffix(b"/")
    pairs = http_headers.pairs(headers)
    for index, (name, value) in enumerate(pairs):
        found = _LOCATION.fullmatch(value) if name.lower() == b"location" else None
        if found and found["authority"] in own:
            rest = found["rest"]
            if _is_below(rest, base) and not _is_below(rest, prefix):
                pairs[index] = name, prefix + rest.removeprefix(base)
    return http_headers.lines(pairs)


def _is_below(target: bytes, path: bytes) -> bool:
    return target.startswith(path) and target[len(path) : len(path) + 1] in b"/?#"
