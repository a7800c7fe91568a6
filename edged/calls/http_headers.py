"""HTTP headers, as calls carry them: whole lines, in order and as written."""

import re
from collections.abc import Collection, Iterable
from urllib.parse import quote

from edged.calls import OK, Code, Http, Request, Response

MAX_HEAD = 32 * 1024  # Of a target and headers together.
NO_BODY = (204, 304)
# These describe one connection, or how a body is framed on it.
HOP_BY_HOP = frozenset(
    b"connection content-length expect keep-alive proxy-authenticate proxy-authorization"
    b" proxy-connection te trailer transfer-encoding upgrade".split()
)
_TOKEN = rb"[!#-'*+\-.^_`|~0-9A-Za-z]++"
_METHOD = re.compile(_TOKEN)
_TARGET = re.compile(rb"(?:[/?][!-~\x80-\xff]*)?")
_LINES = re.compile(
    rb"(?:(?!(?i:%b):)%b:[\t -~\x80-\xff]*+\r\n)*+" % (b"|".join(sorted(HOP_BY_HOP)), _TOKEN)
)
_TRACING = re.compile(rb"^trace(?:parent|state):.*\n", re.IGNORECASE | re.MULTILINE)
_CODES = {429: Code.OVERLOADED, 503: Code.UNAVAILABLE}

Pairs = Iterable[tuple[bytes, bytes]]


def end_to_end(pairs: list[tuple[bytes, bytes]]) -> bytes:
    """The lines of the headers that a proxy passes on."""
    dropped: Collection[bytes] = HOP_BY_HOP
    for name, value in pairs:
        if name.lower() == b"connection":
            dropped = {*dropped, *(word.strip() for word in value.lower().split(b","))}
    return lines([pair for pair in pairs if pair[0].lower() not in dropped])


def lines(pairs: Pairs) -> bytes:
    return b"".join([b"%b: %b\r\n" % pair for pair in pairs])


def pairs(headers: bytes) -> list[tuple[bytes, bytes]]:
    parted = (line.partition(b":") for line in headers.split(b"\r\n")[:-1])
    return [(name, value.strip()) for name, _, value in parted]


def are_sound(headers: bytes) -> bool:
    """Whether foreign lines can be written out without framing another message."""
    return len(headers) <= MAX_HEAD and _LINES.fullmatch(headers) is not None


def is_sound(http: Http) -> bool:
    method, target, headers = http
    fits = len(method) + len(target) + len(headers) <= MAX_HEAD
    return fits and all((_METHOD.fullmatch(method), _TARGET.fullmatch(target), are_sound(headers)))


def is_whole(http: Http) -> bool:
    """Whether the HTTP front passed on all of the request, as it then adds this header."""
    return b"X-Forwarded-Prefix:" in http.headers


def tracing(http: Http | None) -> bytes:
    """The lines of its W3C trace context."""
    return b"".join(_TRACING.findall(http.headers)) if http else b""


def answer(request: Request, status: int, headers: bytes) -> Response:
    """A lambda's own HTTP answer. Its code is for dispatchers and for callers on the wire.

    Only 429 and 503 move on to another computer: after any other, the request may have had effect.
    """
    response = Response(OK, status=status, headers=headers)
    if status >= 400 or (status >= 300 and request.http is None):
        response.code = _CODES.get(status, Code.BAD_INPUT if status < 500 else Code.FAILED)
        response.final = status not in _CODES
        response.message = f"the lambda answered with status {status}"
    return response


def nested_http(name: str, content_type: str, parent: Http | None = None) -> Http | None:
    """What goes with an input that a Python function gives, if there is anything."""
    headers = (content_type and f"Content-Type: {content_type}\r\n").encode() + tracing(parent)
    if not headers:
        return None
    return Http(headers=headers + b"X-Forwarded-Prefix: /function/%b\r\n" % quote(name).encode())
