"""HTTP responses, as bytes."""

import functools
import re
from dataclasses import dataclass, replace
from http import HTTPStatus
from urllib.parse import quote

from edged.calls import CODE_NAMES, OK, Buffer, Code, Response
from edged.calls.http_headers import NO_BODY

STATUSES = {
    Code.OK: HTTPStatus.OK,
    Code.UNKNOWN_LAMBDA: HTTPStatus.NOT_FOUND,
    Code.BAD_INPUT: HTTPStatus.BAD_REQUEST,
    Code.OVERLOADED: HTTPStatus.TOO_MANY_REQUESTS,
    Code.DEADLINE_EXCEEDED: HTTPStatus.GATEWAY_TIMEOUT,
    Code.UNAVAILABLE: HTTPStatus.SERVICE_UNAVAILABLE,
    Code.FAILED: HTTPStatus.INTERNAL_SERVER_ERROR,
    Code.UNAUTHORIZED: HTTPStatus.UNAUTHORIZED,
}
TEXT = b"Content-Type: text/plain; charset=utf-8\r\n"
_ADVICE = {
    Code.OVERLOADED: b"Retry-After: 1\r\n",
    Code.UNAVAILABLE: b"Retry-After: 1\r\n",
    Code.UNAUTHORIZED: b"WWW-Authenticate: Bearer\r\n",
}
_CODES = {code: name.encode() for code, name in CODE_NAMES.items()}
_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus
}
_FIGURES = (
    b"X-Edged-Code: %b\r\n"
    b"X-Edged-Call-Id: %d\r\n"
    b"X-Edged-Responder: %b\r\n"
    b"X-Edged-Delay: %.6f\r\n"
    b"X-Edged-Processing-Time: %.6f\r\n"
    b"X-Edged-Load: %.3f\r\n"
)
_STREAMING = b"X-Edged-Call-Id: %d\r\nX-Edged-Responder: %b\r\n"
# Without nosniff, a browser might run a lambda's output as a page.
_NO_SNIFFING = b"X-Content-Type-Options: nosniff\r\n"
_BYTES = b"Content-Type: application/octet-stream\r\n" + _NO_SNIFFING
_DATED = re.compile(rb"(?:\A|\n)date:", re.IGNORECASE)
_SHARED = re.compile(rb"^access-control-allow-(?:origin|credentials):.*\n", re.I | re.M)
_OURS = re.compile(
    rb"^x-edged-(?:code|call-id|responder|delay|processing-time|load|estimate):.*\n", re.I | re.M
)


@dataclass(slots=True)
class Answer:
    status: int
    headers: bytes  # Whole lines.
    body: Buffer
    length: int | None  # For Content-Length.
    dated: bool = False
    cause: str = ""  # Of a failure that edged itself reports.

    def head(self, date: bytes, more: bytes) -> bytes:
        status, length = self.status, self.length
        return b"%b%b%b%b%b\r\n" % (
            _STATUS_LINES.get(status) or b"HTTP/1.1 %d \r\n" % status,
            b"" if self.dated else date,
            b"" if length is None else b"Content-Length: %d\r\n" % length,
            self.headers,
            more,
        )

    def shared(self, lines: bytes) -> "Answer":
        """With our word on which page may read it, in place of the lambda's."""
        return replace(self, headers=_SHARED.sub(b"", self.headers) + lines)


class Refusal(Exception):
    """A request that is answered without a call."""

    def __init__(self, code: Code, cause: str, status: int = 0, headers: bytes = b"") -> None:
        super().__init__(cause)
        if headers.startswith(b"Retry-After:"):  # In place of the usual one.
            headers = b"X-Edged-Code: %b\r\n%b" % (_CODES[code], headers)
        else:
            headers = _code_headers(code) + headers
        self.answer = text(status or STATUSES[code], cause, headers)


def text(status: int, line: str, headers: bytes = b"") -> Answer:
    answer = whole(status, TEXT + headers, line.encode(errors="replace") + b"\n")
    answer.cause = line if status >= 400 else ""
    return answer


def whole(status: int, headers: bytes, body: bytes) -> Answer:
    return Answer(status, headers + _NO_SNIFFING, body, len(body))


def for_stream(head: Response, call_id: int) -> Answer:
    figures = _STREAMING % (call_id, _header_text(head.responder))
    if not head.status:
        return Answer(200, _BYTES + figures, b"", None)
    return _lambdas_own(head, figures, b"", head.length)


def for_call(
    response: Response, call_id: int, delay: float, dry: bool, method: bytes = b"POST"
) -> Answer:
    responder = _header_text(response.responder)
    if response.status or (response.code is OK and not dry):
        code, body, took = _CODES[response.code], response.output, response.processing_time
        figures = _FIGURES % (code, call_id, responder, delay, took, response.load)
        if not response.status:
            return Answer(200, _BYTES + figures, body, len(body))
        length: int | None = len(body)
        if response.status in NO_BODY or (method == b"HEAD" and not body):
            body, length = b"", None if response.status == 204 else response.length
        return _lambdas_own(response, figures, body, length)
    headers = _code_headers(response.code)
    if responder:
        headers += b"X-Edged-Responder: %b\r\n" % responder
    if response.code is OK:
        headers += b"X-Edged-Estimate: %.6f\r\n" % response.estimate
        return text(200, f"{response.estimate:.6f}", headers)
    headers += b"X-Edged-Call-Id: %d\r\nX-Edged-Delay: %.6f\r\n" % (call_id, delay)
    if response.lapsed:  # HTTP clients and proxies take a 404 to be lasting.
        headers += _ADVICE[Code.UNAVAILABLE]
        return text(STATUSES[Code.UNAVAILABLE], response.message, headers)
    return text(STATUSES[response.code], response.message, headers)


def _lambdas_own(response: Response, figures: bytes, body: Buffer, length: int | None) -> Answer:
    """Our figures replace any that it gave, as another edged behind a `url` does."""
    headers = _OURS.sub(b"", response.headers)
    return Answer(response.status, headers + figures, body, length, bool(_DATED.search(headers)))


def _code_headers(code: Code) -> bytes:
    return b"X-Edged-Code: %b\r\n%b" % (_CODES[code], _ADVICE.get(code, b""))


@functools.lru_cache(maxsize=1024)
def _header_text(name: str) -> bytes:
    return quote(name, safe=":/[]=@", errors="replace").encode()
