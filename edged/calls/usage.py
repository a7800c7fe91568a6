"""Reads from a model's answer how many tokens it took and made, and when the first one came."""

import json
import re
from typing import Any, NamedTuple

from edged.calls import Buffer

KEPT = 8192  # Bytes at each end of an answer. Servers put `usage` before the data or after it.
_MOST_TOKENS = 2**32
_USAGE = re.compile(r'"usage"\s*:\s*(?=\{)')  # Within a string, its quotes would be escaped.
_EVENTS = re.compile(rb"^content-type:\s*text/event-stream", re.IGNORECASE | re.MULTILINE)
_decode = json.JSONDecoder().raw_decode


class Usage(NamedTuple):
    input_tokens: int | None = None
    output_tokens: int | None = None
    first_token: float | None = None  # From sending the call. Only a stream of events has one.


NO_USAGE = Usage()


class UsageReader:
    def __init__(self, headers: bytes) -> None:
        self.awaits_token = bool(_EVENTS.search(headers))
        self.first_token: float | None = None
        self._head = self._tail = b""

    def feed(self, chunk: Buffer, elapsed: float) -> None:
        # A line that begins with a colon is a comment, which only keeps the connection open.
        if self.awaits_token and b"data:" in self._tail[-4:] + bytes(chunk[:KEPT]):
            self.awaits_token, self.first_token = False, elapsed
        if len(self._head) < KEPT:
            self._head += chunk[: KEPT - len(self._head)]
        self._tail = (self._tail + chunk[-KEPT:])[-KEPT:]

    def usage(self) -> Usage:
        stated = _stated(self._head) | _stated(self._tail)
        return Usage(
            _count(stated.get("prompt_tokens", stated.get("input_tokens"))),
            _count(stated.get("completion_tokens", stated.get("output_tokens"))),
            self.first_token,
        )


def _stated(data: bytes) -> dict[str, Any]:
    """A stream may state its usage many times, and each figure then replaces the last."""
    text = data.decode("latin-1")
    stated: dict[str, Any] = {}
    for found in list(_USAGE.finditer(text))[-3:]:
        try:
            stated |= _decode(text, found.end())[0]
        except (ValueError, RecursionError):
            continue
    return stated


def _count(value: object) -> int | None:
    return value if type(value) is int and 0 <= value < _MOST_TOKENS else None
