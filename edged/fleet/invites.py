"""The codes that a hub has given out. It keeps only hashes of their secrets."""

import hashlib
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edged.daemon.document import Document
from edged.errors import EdgedError
from edged.fleet.codes import SECRET_SIZE
from edged.net.wire.operations import Json
from edged.system.clock import Clock

MAX_INVITES = 1000
GUESSES, GUESS_INTERVAL = 10, 3.0  # An address may guess so often at once, and then so seldom.
_MAX_GUESSERS = 10_000
_AGAIN = "run `edged invite` for a new one"


class Invites:
    def __init__(self, document: Document, clock: Clock) -> None:
        self._document = document
        self._clock = clock
        self._forgiven_at: dict[str, float] = {}  # By address.

    async def create(self, admin: bool, lifetime: float, uses: int, actor: str) -> bytes:
        secret, now = secrets.token_bytes(SECRET_SIZE), time.time()
        async with self._document.change() as invites:
            # Spent ones stay while there is room, so that their holders hear why they fail.
            if len(invites) >= MAX_INVITES:
                spent = (
                    k for k, each in invites.items() if each["until"] < now or not each["uses"]
                )
                if invites.pop(next(spent, ""), None) is None:
                    raise EdgedError(f"{MAX_INVITES:,} codes are still unused: let some expire")
            invite = {"admin": admin, "until": now + lifetime, "uses": uses, "by": actor}
            invites[_hash(secret.hex())] = invite
        return secret

    @asynccontextmanager
    async def use(self, secret: str, source: str) -> AsyncIterator[Json]:
        """The code is spent only if the block succeeds."""
        self._check_guess(_hash(secret), source)
        async with self._document.change() as invites:
            invite = invites.get(_hash(secret), {"uses": 0})
            if not invite["uses"]:
                raise EdgedError(f"the code has already been used: {_AGAIN}")
            if invite["until"] < time.time():
                when = time.strftime("%F %H:%M UTC", time.gmtime(invite["until"]))
                raise EdgedError(f"the code expired at {when}: {_AGAIN}")
            invite["uses"] -= 1
            yield invite

    async def cancel_from(self, actor: str) -> None:
        async with self._document.change() as invites:
            for key in [key for key, invite in invites.items() if invite["by"] == actor]:
                del invites[key]

    def _check_guess(self, hashed: str, source: str) -> None:
        now = self._clock.seconds()
        owed = max(0.0, self._forgiven_at.get(source, now) - now)
        if (wait := owed - (GUESSES - 1) * GUESS_INTERVAL) > 0:
            raise EdgedError(f"too many wrong codes came from {source}: wait {int(wait) + 1} s")
        if hashed not in self._document.data:
            self._forgiven_at.pop(source, None)
            self._forgiven_at[source] = now + owed + GUESS_INTERVAL
            if len(self._forgiven_at) > _MAX_GUESSERS:
                del self._forgiven_at[next(iter(self._forgiven_at))]
            raise EdgedError(f"the code is wrong: the hub does not know it, so {_AGAIN}")


def _hash(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
