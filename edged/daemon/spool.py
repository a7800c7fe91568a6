"""Moves a large input between an `Inflow` and a file, in threads and a window at a time."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from twisted.internet.defer import DeferredQueue
from twisted.internet.threads import deferToThread
from twisted.python.failure import Failure

from edged.calls.inflow import Inflow
from edged.files.private import flush

_READ = 2**20


async def save(inflow: Inflow, path: Path, durable: bool) -> bytes:
    """Returns its SHA-256. After an error or a cancellation, the caller deletes the file."""
    arrived: DeferredQueue[bytes] = DeferredQueue()
    digest = hashlib.sha256()

    def create() -> None:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.touch(0o600)

    def append(chunks: list[bytes]) -> None:
        with open(os.open(path, os.O_WRONLY | os.O_APPEND), "wb") as file:
            for chunk in chunks:
                digest.update(chunk)
                file.write(chunk)

    await deferToThread(create)
    inflow.read(arrived.put)
    try:
        inflow.took()
        while True:
            chunks = [await arrived.get(), *arrived.pending]
            arrived.pending.clear()
            await deferToThread(append, chunks)
            if not chunks[-1]:
                break
            inflow.took(sum(map(len, chunks)))
    finally:
        inflow.stop_reading()
    for each in (path, path.parent, path.parent.parent) if durable else ():
        await deferToThread(flush, each)
    return digest.digest()


class Replay:
    """Its `inflow` gives a file's bytes."""

    def __init__(
        self, path: Path, size: int, seconds: Callable[[], float], failed: Callable[[str], object]
    ) -> None:
        self.inflow = Inflow(size, seconds, lambda _: self._read_more())
        self._path = path
        self._failed = failed
        self._busy = False

    def _read_more(self) -> None:
        if self.inflow.is_wanted and not self._busy:
            self._busy = True
            deferToThread(self._read, self.inflow.size).addCallbacks(self._got, self._not_got)

    def _read(self, offset: int) -> bytes:
        with self._path.open("rb") as file:
            if chunk := os.pread(file.fileno(), _READ, offset):
                return chunk
        raise OSError(0, "it is cut short")

    def _got(self, chunk: bytes) -> None:
        self.inflow.write(chunk)
        self._busy = False
        if self.inflow.size == self.inflow.length:
            self.inflow.end()
        self._read_more()

    def _not_got(self, failure: Failure) -> None:
        self._failed(f"its input cannot be read: {getattr(failure.value, 'strerror', '')}")
