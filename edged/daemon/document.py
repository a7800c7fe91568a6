"""A JSON object that a daemon keeps in memory and in a private file."""

import json
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.threads import deferToThread

from edged.errors import EdgedError
from edged.files.private import write_private
from edged.net.wire.operations import Json, parse_object


class Document:
    def __init__(self, path: Path, prepare: Callable[[], object] = lambda: None) -> None:
        """Reads the file, if there is one. `prepare` is called before each write."""
        self.path = path.absolute()
        self._prepare = prepare
        self._lock = DeferredLock()
        try:
            self.data: Json = parse_object(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            self.data = {}
        except (OSError, EdgedError) as error:
            raise EdgedError(f"{path} cannot be read ({error}): restore or delete it") from None

    @asynccontextmanager
    async def change(self) -> AsyncIterator[Json]:
        """Edit the result. It becomes `data` once it is on disk, and not at all after an error."""
        async with self._lock:
            draft = json.loads(json.dumps(self.data))  # Faster than deepcopy.
            yield draft
            if draft != self.data:
                self._prepare()
                # A cancellation must not leave the file ahead of the memory.
                saved = _Uncancellable()
                deferToThread(self._write, draft).chainDeferred(saved)
                await saved
                self.data = draft

    def _write(self, data: Json) -> None:
        write_private(self.path, json.dumps(data).encode())


class _Uncancellable(Deferred[None]):
    def cancel(self) -> None:
        pass
