"""Converts a call's bytes to a function's argument, and the function's result to bytes."""

from __future__ import annotations

from edged.worker import pipe, standard
from edged.worker.exchange import Headers, Request, Response

_BYTES = "application/octet-stream"
_TEXT = "text/plain; charset=utf-8"
_JSON = "application/json"
_JSON_LINES = "application/x-ndjson"


class Unfit(Exception):
    """What the function returned cannot be sent. The text follows "the function"."""


def request(head: bytes, body: bytes) -> Request:
    if not head:
        return Request(body)
    first, *lines = head.decode("latin-1").split("\r\n")[:-1]
    method, _, target = first.partition(" ")
    path, _, query = target.encode("latin-1").decode(errors="replace").partition("?")
    pairs: list[tuple[str, str]] = []
    if query or "%" in path:
        parse = standard.module("urllib.parse")
        path, pairs = parse.unquote(path), parse.parse_qsl(query, keep_blank_values=True)
    headers = [(name, value.strip()) for name, _, value in (line.partition(":") for line in lines)]
    return Request(body, method, path or "/", pairs, headers)


def stream_of(result: object) -> object:
    """The iterator or async iterator that a result is or holds, or None."""
    body = result.body if isinstance(result, Response) else result
    return body if hasattr(body, "__next__") or hasattr(body, "__anext__") else None


def whole(result: object, limit: int) -> tuple[bytes, bytes]:
    """The head and body of a result that is no stream."""
    value = result
    if isinstance(result, Response):
        value = b"" if result.body is None else result.body
    body, content_type = _encode(value, "returned")
    if len(body) > limit:
        raise Unfit(f"returned {len(body):,} bytes, and the limit is {limit:,}")
    return _head(result, content_type), body


def chunks(value: object, result: object) -> list[tuple[bytes, bytes]]:
    """Heads and bodies for one value of a stream. Give `result` with the first, and else None."""
    body, content_type = _encode(value, "yielded")
    if content_type is _JSON:
        body, content_type = body + b"\n", _JSON_LINES
    head = b"" if result is None else _head(result, content_type)
    starts = range(0, len(body) or 1, pipe.MAX_CHUNK)
    return [(b"" if start else head, body[start : start + pipe.MAX_CHUNK]) for start in starts]


def nested_input(value: object) -> tuple[bytes, str]:
    """A nested call's input and its type, which is empty for bytes."""
    if not isinstance(value, (bytes, bytearray, memoryview, str, dict, list)):
        kind = type(value).__name__
        raise TypeError(f"a lambda's input must be bytes, text, a dict or a list, not {kind}")
    try:
        body, content_type = _encode(value, "the input has")
    except Unfit as error:
        raise TypeError(str(error)) from None
    return body, "" if content_type is _BYTES else content_type


def _encode(value: object, verb: str) -> tuple[bytes, str]:
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value), _BYTES
    if isinstance(value, str):
        return value.encode(), _TEXT
    if not isinstance(value, (dict, list)):
        raise Unfit(f"{verb} {type(value).__name__}, not bytes, text, a dict or a list")
    json = standard.module("json")
    try:
        return json.dumps(value, allow_nan=False, default=_plain).encode(), _JSON
    except (TypeError, ValueError) as error:
        raise Unfit(f"{verb} what JSON cannot hold: {error}") from None


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):  # Arrays and numbers of NumPy, and tensors.
        return value.tolist()
    raise TypeError(f"a {type(value).__name__}")


def _head(result: object, content_type: str) -> bytes:
    if not isinstance(result, Response):
        if content_type is _BYTES:
            return b""
        return f"200Content-Type: {content_type}\r\n".encode()
    if not (isinstance(result.status, int) and 200 <= result.status <= 599):
        raise Unfit("returned a status that is not a number from 200 to 599")
    given = result.headers
    lines = []
    for name, values in given.items() if hasattr(given, "items") else given:
        if isinstance(given, Headers):
            values = given.get_all(name)
        for value in values if isinstance(values, (list, tuple)) else [values]:
            line = f"{_text(name)}: {_text(value)}"
            if "\r" in line or "\n" in line or ":" in _text(name):
                raise Unfit("returned a header with a line break, or with a colon in its name")
            lines.append(line + "\r\n")
    typed = any(line.lower().startswith("content-type:") for line in lines)
    if not typed and result.status not in (204, 304):
        lines.append(f"Content-Type: {content_type}\r\n")
    text = f"{int(result.status)}{''.join(lines)}"
    head = text.encode("latin-1" if max(text) <= "\xff" else "utf-8")
    if len(head) > pipe.MAX_HEAD:
        raise Unfit("returned headers that are too long")
    return head


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
