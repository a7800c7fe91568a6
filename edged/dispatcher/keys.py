"""Takes the hashes of the keys from the controller, and saves them for a restart without it."""

from pathlib import Path

from edged.daemon.base import Daemon, log
from edged.daemon.document import Document
from edged.errors import EdgedError
from edged.net.wire.operations import Invocation, Json


class KeySync:
    def __init__(self, daemon: Daemon, path: Path | None, saves: bool) -> None:
        """Of a dispatcher's processes, all read the file and the first one `saves` it."""
        self._tokens = daemon.tokens
        saved = Document(path) if path else None
        self._saved = saved if saves else None
        try:
            self._apply(saved.data if saved else {})
        except (LookupError, TypeError, AttributeError):
            raise EdgedError(f"{path} does not hold a dispatcher's keys: delete it") from None
        daemon.operations.add("keys.replace", self._replace)

    def _apply(self, state: Json) -> None:
        # Anyone can make a key at a controller with no token. That must not get past our own.
        trusted = state.get("guarded") or not (self._tokens.client or self._tokens.node)
        self._tokens.keys.replace(state.get("keys", {}) if trusted else {})

    async def _replace(self, invocation: Invocation) -> Json:
        given = invocation.arguments.table
        state = dict(given) if given.get("keys") else {}  # With no keys, no file is made.
        self._apply(state)  # At once, since a full disk must not hold up a revocation.
        if self._saved is not None:
            try:
                async with self._saved.change() as draft:
                    draft.clear()
                    draft.update(state)
            except OSError as error:
                log.warn("cannot save {path}: {error.strerror}", path=self._saved.path, error=error)
                raise
        return {}
