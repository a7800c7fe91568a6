"""Reading requests with httptools, within bounds."""

import mmap
import re
from collections import deque
from collections.abc import Callable

import httptools

from edged.calls import Buffer, Code, Handler, Http, Key, http_headers
from edged.net.http.answers import Refusal

MAX_HEADERS = 100
MAX_HEAD = 16 * 1024
_MAX_TRAILERS = 1024
_STEP = 2048  # Bytes parsed at a time outside a body, so that few requests wait as objects.
_MAPPED_FROM = 2**22
_AROUND_LENGTH = re.compile(rb"((?:.+\r\n)+?content-length: )\d+(\r\n(?:.+\r\n)*?\r\n)", re.I)


class HttpRequest:
    method = target = b""
    body: bytes | bytearray | mmap.mmap = b""
    size = 0  # Of the body so far.
    length: int | None = 0  # None if it comes in chunks.
    head_size = 0
    has_head = is_modern = keep_alive = admitted = False
    is_websocket = awaits_continue = False
    sink: Callable[[bytes], object] | None = None  # Takes the body in place of `body`.
    key: Key | None = None
    handler: Handler | None = None  # In place of the daemon's.
    call: tuple[str, bool, float, bool, Http, int] | None = None  # As the routes read its head.

    def __init__(self) -> None:
        self.pairs: list[tuple[bytes, bytes]] = []  # As they were written.
        self.headers: dict[bytes, bytes] = {}  # By names in lower case, with repeats joined.


class Parser:
    """Gathers `complete` requests. After a `fault` the stream cannot be read any further."""

    def __init__(self) -> None:
        self.complete: deque[HttpRequest] = deque()
        self.current = HttpRequest()
        self.fault: Refusal | None = None
        self._parser = httptools.HttpRequestParser(self)
        self._unused = 0  # Bytes since the last that were of a body, or ended a request.
        self._begun = False  # Whether a part of a request has been parsed.
        self._last: tuple[bytes, bytes, HttpRequest] | None = None

    def repeat(self, data: bytes) -> HttpRequest | None:
        """The last request with a new body, if `data` is one whole request with the same head.

        Most clients change only Content-Length between calls, and to compare is far cheaper
        than to parse.
        """
        if self._last is None or self._begun:
            return None
        before, after, request = self._last
        if not data.startswith(before):
            return None
        digits, found, body = data[len(before) :].partition(after)
        if not found or digits != b"%d" % len(body):
            return None
        request.body = body
        request.size = request.length = len(body)
        return request

    def feed(self, data: Buffer) -> Buffer:
        """Read up to about the end of one request, and return what is left."""
        first, request = b"" if self._begun else data[:_STEP], self.current
        whole = len(data)
        while data and not self.complete and self.fault is None:
            left = len(data) if request.sink else (self.current.length or 0) - self.current.size
            step = max(_STEP, left)
            self._parse(memoryview(data)[:step] if len(data) > step else data)
            data = memoryview(data)[step:] if len(data) > step else b""
        head = request.length and request in self.complete and _AROUND_LENGTH.match(first)
        if head and head.end() + request.size == whole:
            self._last = head[1], head[2], request
        return data

    def forget(self) -> None:
        """Free the bodies now, and not when the garbage collector finds the cycle."""
        self.complete.clear()
        self.current.body = b""

    def on_message_begin(self) -> None:
        self._begun = True

    def on_url(self, part: bytes) -> None:
        self.current.target += part
        self.current.head_size += len(part)

    def on_header(self, name: bytes, value: bytes) -> None:
        request = self.current
        request.head_size += len(name) + len(value)
        if request.has_head:  # Trailers are dropped.
            if request.head_size > _MAX_TRAILERS:
                raise _malformed("its trailers are too long")
            return
        request.pairs.append((name, value))
        headers, key = request.headers, name.lower()
        headers[key] = headers[key] + b"," + value if key in headers else value

    def on_headers_complete(self) -> None:
        request, version = self.current, self._parser.get_http_version()
        headers = request.headers
        request.method = self._parser.get_method()
        request.is_modern = version == "1.1"
        request.keep_alive = request.is_modern and self._parser.should_keep_alive()
        if len(request.pairs) > MAX_HEADERS or request.head_size > MAX_HEAD:
            raise _malformed(_TOO_LONG)
        if not (request.is_modern or version == "1.0") or request.method == b"CONNECT":
            raise _malformed("its method or version is not served here")
        if b"," in headers.get(b"host", b"," * request.is_modern):
            raise _malformed("it needs exactly one Host header")
        if (coding := headers.get(b"transfer-encoding")) is None:
            request.length = int(headers.get(b"content-length", 0))
        elif request.is_modern and coding.strip().lower() == b"chunked":
            request.length = None
        else:
            raise _malformed("the only Transfer-Encoding is chunked, in HTTP/1.1")
        request.awaits_continue = request.is_modern and b"expect" in headers
        request.has_head, request.head_size, self._unused = True, 0, 0

    def on_body(self, data: bytes) -> None:
        request, self._unused = self.current, 0
        request.size += len(data)
        # In no case does claiming a long body take memory before its bytes arrive.
        if request.sink is not None:
            request.sink(data)
        elif isinstance(request.body, mmap.mmap):
            request.body.write(data)
        elif isinstance(request.body, bytearray):
            request.body += data
        elif request.admitted and (request.length or 0) >= _MAPPED_FROM:
            # Growing such arrays leaves holes in the heap, a quarter of a daemon's peak memory.
            first, request.body = request.body, mmap.mmap(-1, request.length or 0, mmap.MAP_PRIVATE)
            request.body.write(first + data)
        else:
            request.body = bytearray(request.body + data) if request.body else data

    def on_message_complete(self) -> None:
        self.complete.append(self.current)
        self.current, self._unused, self._begun = HttpRequest(), 0, False

    def _parse(self, data: Buffer) -> None:
        self._unused += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._upgrade(self.complete.pop(), data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            cause = error.__context__
            self.fault = cause if isinstance(cause, Refusal) else _malformed(str(error))
        if self._unused > MAX_HEAD + _STEP:
            self.fault = self.fault or _malformed(_TOO_LONG)

    def _upgrade(self, request: HttpRequest, rest: Buffer) -> None:
        """httptools skips the body of a request that asks for another protocol, as Java's do."""
        if b"websocket" in request.headers.get(b"upgrade", b"").lower():
            if request.method != b"GET" or request.length != 0 or not request.is_modern:
                self.fault = _malformed("a WebSocket begins with a GET with no body, in HTTP/1.1")
            else:
                request.is_websocket, request.keep_alive, request.body = True, False, bytes(rest)
                self.complete.append(request)
            return
        self._parser = httptools.HttpRequestParser(self)
        kept = http_headers.lines(pair for pair in request.pairs if pair[0].lower() != b"upgrade")
        start = request.method, request.target, request.is_modern
        self._parse(b"%b %b HTTP/1.%d\r\n%b\r\n%b" % (*start, kept, bytes(rest)))


_TOO_LONG = f"it has over {MAX_HEADERS} headers or {MAX_HEAD} bytes of them"


def _malformed(why: str) -> Refusal:
    return Refusal(Code.BAD_INPUT, f"the request is not well-formed HTTP/1: {why}")
