"""Stores files under their SHA-256, and fetches them over a control channel."""

import hashlib
import os
import re
import shutil
import time
from collections import deque
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from edged.deployment.disk import Disk
from edged.deployment.tasks import abandon
from edged.errors import EdgedError
from edged.files.units import size_text
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import WINDOW, ControlChannel, Report

SHOWN = 12  # Digits of a version that people see.
_CHUNK = 192 * 1024  # A window of them stays under the bytes at which a daemon stops reading.
_CHUNKS_A_WRITE = 16  # Waking a thread costs more than one of them does.
_BETWEEN_REPORTS = 2.0
_UNTOUCHED = 10**9  # The time of every blob, so that a write to one shows.


def is_digest(text: str) -> bool:
    return re.fullmatch("[0-9a-f]{64}", text) is not None


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_chunk(path: Path, offset: int) -> Deferred[pb.Answer]:
    """The answer to a `read`."""

    def read() -> pb.Answer:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(min(offset, size))
            return pb.Answer(data=file.read(_CHUNK), size=size)

    return deferToThread(read)


class Blobs:
    def __init__(self, disk: Disk) -> None:
        self.folder = disk.folder / "blobs"
        self._disk = disk

    def path(self, digest: str) -> Path:
        if not is_digest(digest):
            raise EdgedError("a version or a file is named by 64 hexadecimal digits")
        return self.folder / digest

    def has(self, digest: str) -> bool:
        path = self.path(digest)
        return path.exists() and path.stat().st_mtime == _UNTOUCHED

    def link(self, digest: str, place: Path) -> None:
        """Versions share a model's bytes, on disk and in the page cache."""
        try:
            os.link(self.path(digest), place)
        except OSError:
            shutil.copyfile(self.path(digest), place)

    async def fetch(self, channel: ControlChannel, digest: str, limit: int, report: Report) -> None:
        """Copy a blob of up to `limit` bytes from the peer, and verify it."""
        draft = await deferToThread(self._disk.draft)
        asked: deque[Deferred[pb.Answer]] = deque()
        hashed = hashlib.sha256()
        unwritten: list[bytes] = []

        def append() -> None:
            with draft.open("ab") as file:
                while unwritten:
                    hashed.update(unwritten[0])
                    file.write(unwritten.pop(0))

        try:
            size, offset, done, reported_at = 1, 0, 0, time.monotonic()
            while done < size:
                while offset < size and len(asked) < WINDOW:
                    read = pb.Read(digest=digest, offset=offset)
                    asked.append(channel.window.run(channel.ask, read=read))
                    offset += _CHUNK
                answer = await asked.popleft()
                size = answer.size
                if size > limit or len(answer.data) != min(_CHUNK, size - done):
                    break
                unwritten.append(answer.data)
                done += len(answer.data)
                if len(unwritten) == _CHUNKS_A_WRITE or done == size:
                    await deferToThread(append)
                    if time.monotonic() > reported_at + _BETWEEN_REPORTS:
                        reported_at = time.monotonic()
                        report(f"received {size_text(done)} of a file of {size_text(size)}")
            if not done or hashed.hexdigest() != digest:
                raise EdgedError(
                    f"what came as {digest[:SHOWN]} has another digest: a file changed while it was"
                    " being sent, or is damaged"
                )
            await deferToThread(self._keep, draft, digest)
        finally:
            for unwanted in asked:
                abandon(unwanted)
            abandon(deferToThread(self._disk.discard, draft), cancel=False)

    def _keep(self, draft: Path, digest: str) -> None:
        draft.chmod(0o444)
        os.utime(draft, (_UNTOUCHED, _UNTOUCHED))
        self._disk.publish(draft, self.path(digest))
