"""Reads one HTTP/1 answer, with no I/O.

httptools does the parsing. It does not know the request's method, is never told of the end of the
connection, and bounds nothing, so those three are seen to here.
"""

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from edged.calls import http_headers
from edged.calls.websocket import SWITCHING

MAX_FRAMING = 2 * http_headers.MAX_HEAD  # Bytes in a row of heads, extensions and trailers.


class Broken(Exception):
    """The answer cannot be trusted. The message completes "no complete answer from HOST: "."""


class Answer:
    """After each `feed`, the reader may take from `body` what has come of it."""

    def __init__(self, to_head: bool = False, may_switch: bool = False) -> None:
        self.status = 0  # Until the final head is whole.
        self.headers = b""  # As in `Http`.
        self.length: int | None = None
        self.body = bytearray()
        self.begun = False
        self.complete = False
        self.reusable = False  # Whether the connection can carry another request.
        self._to_head = to_head
        self._may_switch = may_switch
        self._chunked = False
        self._pairs: list[tuple[bytes, bytes]] = []
        self._framing = 0
        self._parser = HttpResponseParser(self)
        # Small servers do both. Neither can frame a second answer, as none is taken unasked.
        self._parser.set_dangerous_leniencies(
            lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
        )

    def feed(self, data: bytes) -> None:
        """Raises Broken. Call it no more once the answer is complete."""
        self.begun = True
        if self.status == SWITCHING:
            self.body += data
            return
        self._framing += len(data)
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade) as error:
            self.reusable = False
            if self.status == SWITCHING and isinstance(error, HttpParserUpgrade):
                self.body += data[error.args[0] :]
                return
            if isinstance(error.__context__, Broken) and not self.complete:
                raise error.__context__ from None
            if not self.complete:
                raise Broken(f"what it sent is not HTTP/1 ({error})") from None
        if self._framing > MAX_FRAMING and not self.complete:
            raise Broken(f"it sent over {MAX_FRAMING:,} bytes of headers")

    def closed(self, cleanly: bool) -> None:
        """The connection has ended, which completes only a body that has no other end."""
        if not (cleanly and self.status and self.length is None and not self._chunked):
            how = "closed" if cleanly else "lost"
            raise Broken(f"the connection was {how} {'midway' if self.begun else 'first'}")
        self.complete = True

    def release(self) -> None:
        """Break the cycle with the parser, so that no collection is needed."""
        del self._parser

    def on_message_begin(self) -> None:
        if self.complete:
            raise Broken("it sent a second answer")

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # Trailers are dropped.
            self._pairs.append((name, value))

    def on_headers_complete(self) -> None:
        status, pairs, self._pairs = self._parser.get_status_code(), self._pairs, []
        if not 100 <= status <= 599 or (status == SWITCHING and not self._may_switch):
            raise Broken(f"its status is {status}")
        if status < 200 and status != SWITCHING:
            return
        for name, value in pairs:
            name = name.lower()
            if name == b"content-length":
                self.length = int(value)
            elif name == b"transfer-encoding":
                if value.strip().lower() != b"chunked" or self._chunked:
                    raise Broken("it has a Transfer-Encoding other than chunked")
                self._chunked = True
        self.headers = http_headers.end_to_end(pairs)
        if not http_headers.are_sound(self.headers):
            raise Broken(f"its headers are malformed, or over {http_headers.MAX_HEAD:,} bytes")
        if status == SWITCHING:
            self.length, self._chunked = None, False
        self.status, self._framing = status, 0
        self.complete = self._to_head or status in (204, 304)

    def on_body(self, chunk: bytes) -> None:
        if self.complete:
            raise Broken("it sent a body where none belongs")
        self._framing = 0
        self.body += chunk

    def on_message_complete(self) -> None:
        if self.status and self.status != SWITCHING:
            self.complete = True
            self.reusable = self._parser.should_keep_alive()
