"""Single-use links, and the sessions for which a browser exchanges them."""

import hashlib
import secrets
import time
from collections.abc import Callable

from edged.daemon.document import Document
from edged.errors import EdgedError
from edged.system.clock import Clock

LINK_TIME = 300.0
SESSION_TIME = 12 * 3600.0
MOST = 100  # Of links, and of sessions. The oldest makes room.


class Sessions:
    """Only hashes are kept. Sessions are saved, so that an open page outlasts a restart."""

    def __init__(self, document: Document, clock: Clock, is_removed: Callable[[str], bool]) -> None:
        self._document = document
        self._clock = clock
        self._is_removed = is_removed
        self._links: dict[str, tuple[dict[str, str], float]] = {}

    def invite(self, actor: str, member: str) -> str:
        """`member` is the id in the actor's certificate, whose removal ends the session."""
        code = secrets.token_urlsafe(24)
        self._links[_hash(code)] = (
            {"actor": actor, "member": member},
            self._clock.seconds() + LINK_TIME,
        )
        if len(self._links) > MOST:
            del self._links[next(iter(self._links))]
        return code

    async def sign_in(self, code: str) -> str:
        """The session's token."""
        who, expires = self._links.pop(_hash(code), ({}, 0.0))
        if expires <= self._clock.seconds():
            raise EdgedError("this link has been used or has expired: run `edged ui` for a new one")
        token = secrets.token_urlsafe(32)
        async with self._document.change() as sessions:
            sessions[_hash(token)] = {**who, "expires": time.time() + SESSION_TIME}
            if len(sessions) > MOST:
                del sessions[next(iter(sessions))]
        return token

    async def sign_out(self, token: str) -> None:
        async with self._document.change() as sessions:
            sessions.pop(_hash(token), None)

    def actor_of(self, token: str) -> str | None:
        session = self._document.data.get(_hash(token))
        if not session or session["expires"] <= time.time() or self._is_removed(session["member"]):
            return None
        return str(session["actor"])


def _hash(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
