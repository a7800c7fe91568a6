"""A dispatcher's table of API keys, which checks each key's lambdas, rate and lifetime."""

import hashlib
import math
import time
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from edged.calls import Code, Key, Request, Response, quoted

PREFIX = "edk_"  # It tells our keys from the bearer tokens that are meant for a lambda.
ONLY_CALLS = "a key allows only calls"
_UNKNOWN = "the key is wrong, or has been revoked"


class KeyRefused(Exception):
    def __init__(self, cause: str, status: int = 401, retry_after: int = 0) -> None:
        super().__init__(cause)
        self.code = Code.OVERLOADED if retry_after else Code.UNAUTHORIZED
        self.status = status
        self.retry_after = retry_after

    def response(self) -> Response:
        return Response(self.code, message=str(self))


def digest_of(presented: str) -> str:
    """A key is 256 random bits, so it needs no salt and no slow hash."""
    return hashlib.sha256(presented.encode(errors="replace")).hexdigest()


def allows(key: Key, name: str) -> bool:
    return not key.lambdas or any(fnmatchcase(name, pattern) for pattern in key.lambdas)


class KeyTable:
    """Its checks raise KeyRefused."""

    def __init__(
        self, seconds: Callable[[], float] = time.monotonic, date: Callable[[], float] = time.time
    ) -> None:
        self.in_use = False  # Only a dispatcher takes keys.
        self.by_digest: dict[str, Key] = {}
        self._seconds = seconds
        self._date = date
        self._buckets: dict[str, tuple[float, float]] = {}  # The calls left, and when that was.

    def replace(self, records: Mapping[str, Mapping[str, Any]]) -> None:
        self.by_digest = {
            digest: Key(each["name"], digest, tuple(each["lambdas"]), each["rate"], each["expires"])
            for digest, each in records.items()
        }
        self._buckets = {d: bucket for d, bucket in self._buckets.items() if d in records}

    def find(self, presented: str) -> Key:
        key = self.by_digest.get(digest_of(presented))
        if key is None:
            raise KeyRefused(_UNKNOWN)
        self.check_valid(key)
        return key

    def check_valid(self, key: Key) -> None:
        """A connection outlasts the check of its key, so each request repeats this."""
        if key.digest not in self.by_digest:
            raise KeyRefused(_UNKNOWN)
        if key.expires and self._date() >= key.expires:
            raise KeyRefused(f"the key {quoted(key.name)} has expired")

    def admit(self, key: Key, request: Request) -> None:
        """Count a call against the key's rate, and mark it as the key's."""
        self.check_valid(key)
        name, action = (request.job.name, request.job.action) if request.job else (request.name, "")
        if action in ("", "submit") and not allows(key, name):
            raise KeyRefused(f"the key {quoted(key.name)} may not call {quoted(name)}", 403)
        if key.rate and action in ("", "submit", "retry") and not request.dry:
            self._spend(key, key.rate)
        request.key = key

    def _spend(self, key: Key, rate: float) -> None:
        """A token bucket that holds one second's calls."""
        now, burst = self._seconds(), max(rate, 1.0)
        left, then = self._buckets.get(key.digest, (burst, now))
        left = min(burst, left + (now - then) * rate)
        if left < 1:
            cause = f"the key {quoted(key.name)} is over its rate of {rate:g} calls a second"
            raise KeyRefused(cause, 429, math.ceil((1 - left) / rate))
        self._buckets[key.digest] = left - 1, now
