"""Finds the model, and the start of the conversation, in the body of a request under /v1.

`json.loads` would hold the interpreter's lock for a whole body, even in a thread. So each search
is a generator that yields after a bounded amount of work, and it builds none of what it skips.
"""

import json
import re
from collections.abc import Generator
from hashlib import blake2b
from typing import NamedTuple

from edged.calls import Buffer
from edged.calls.affinity import affinity_of

WINDOW = 32 * 1024  # Bytes between two yields.
_STEPS = 500  # And brackets, strings or parts.
_SHORT = 2048  # A longer string is neither a key that matters nor a model's name.
_CONVERSATIONS = (b'"messages"', b'"input"')
_QUOTE, _BRACE = b'"{'
_TEXT = rb'(?:[^"\\]++|\\.)*+'
_IN_STRING = re.compile(_TEXT, re.DOTALL)
_TO_TOKEN = re.compile(rb'[^"\[\]{}]*+')
_TO_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|"%b")*+' % _TEXT, re.DOTALL)
_COLON = re.compile(rb"\s*+:\s*+")
_BOUNDARY = re.compile(rb'multipart/form-data\s*;.*?\bboundary=(?:"([^"]+)"|([^\s;]+))', re.I)
_MODEL_PART = re.compile(
    rb"\r\n(?:[^\r\n]++\r\n)*?(?i:content-disposition: *form-data; *name=)"
    rb'(?:"model"|model)\r\n(?:[^\r\n]++\r\n)*+\r\n([^\r\n]*+)\r\n--'
)


class Found(NamedTuple):
    model: str | None
    affinity: int = 0


Search = Generator[None, None, Found]


def search(body: Buffer, content_type: bytes) -> Search:
    if form := _BOUNDARY.match(content_type.strip()):
        return _in_form(body, b"--" + (form[1] or form[2])[:200])
    return _in_json(body)


def _in_form(body: Buffer, delimiter: bytes) -> Search:
    steps = 0
    for start in range(0, len(body), WINDOW):
        if start:
            yield
        window, at = bytes(body[start : start + WINDOW + len(delimiter)]), 0
        while (at := window.find(delimiter, at)) >= 0:
            at += len(delimiter)
            if part := _MODEL_PART.match(body, start + at, start + at + _SHORT):
                return Found(part[1].decode(errors="replace"))
            if not (steps := steps + 1) % _STEPS:
                yield
    return Found(None)


def _in_json(body: Buffer) -> Search:
    """A conversation's start is its messages up to the user's first, which no later turn changes.

    The body's own keys are at depth 1, and those of a message at depth 3.
    """
    model, digest, affinity = None, blake2b(), 0
    at = depth = steps = message_at = key_end = 0
    key, pause_at = b"", WINDOW
    in_start = from_user = False
    while at < len(body) and not (model and affinity):
        if at >= pause_at or (steps := steps + 1) > _STEPS:
            yield
            pause_at, steps = at + WINDOW, 0
        reads_strings = depth == 1 or (depth == 3 and in_start)
        at = _skip(_TO_TOKEN if reads_strings else _TO_BRACKET, body, at)
        began, token = at, body[at] if at < len(body) else 0
        if token == _QUOTE:
            at = yield from _end_of_string(body, at + 1)
            text = bytes(body[began:at]) if reads_strings and at - began < _SHORT else b""
            if began - key_end < _SHORT and _COLON.fullmatch(body, key_end, began):
                if depth == 1 and key == b'"model"':
                    model = model or _decoded(text)
                from_user |= in_start and (key, text) == (b'"role"', b'"user"')
            key, key_end = text, at
        elif token in b"[{":
            at, depth = at + 1, depth + 1
            if depth == 2:
                in_start = key in _CONVERSATIONS and token != _BRACE and not affinity
            elif depth == 3:
                message_at = began
        elif token in b"]}":
            at, depth = at + 1, depth - 1
            if depth == 2 and in_start:
                digest.update(body[message_at : min(at, message_at + WINDOW)])
                if from_user:
                    affinity, in_start = affinity_of(digest.digest()), False
    return Found(model, affinity)


def _end_of_string(body: Buffer, at: int) -> Generator[None, None, int]:
    while (end := _skip(_IN_STRING, body, at)) > at and end < len(body) and body[end] != _QUOTE:
        at = end
        yield
    return end + 1


def _skip(pattern: re.Pattern[bytes], body: Buffer, at: int) -> int:
    skipped = pattern.match(body, at, at + WINDOW)
    assert skipped is not None  # Each of these patterns matches the empty string.
    return skipped.end()


def _decoded(string: bytes) -> str | None:
    try:
        return str(json.loads(string))
    except ValueError:
        return None
