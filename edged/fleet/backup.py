"""Sends a running hub's state to `edged backup` as a tar file, and unpacks one for a new hub."""

import io
import os
import shutil
import sqlite3
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import Any

from twisted.internet.defer import DeferredLock
from twisted.internet.threads import blockingCallFromThread, deferToThread

from edged.client.discovery import IDENTITY
from edged.controller.store import Store
from edged.deployment.tasks import uninterrupted
from edged.errors import EdgedError
from edged.fleet.hub import AUTHORITY, MEMBERS
from edged.net.wire.control import ControlChannel
from edged.net.wire.operations import Invocation, Json

_CHUNK = 512 * 1024
_LAST = "edged-backup-1"  # An empty file that names the format, and shows that nothing is missing.
# Unused codes are left out, since they may have been spent by the time of a restore.
_OWN_FILES = (f"{IDENTITY}/{AUTHORITY}", f"{IDENTITY}/{MEMBERS}", "edged-up.toml", "computer.toml")


class Backups:
    def __init__(
        self,
        store: Store,
        reactor: Any,
        channel_of: Callable[[Any], ControlChannel],
        audit: Callable[[str, str, str], object],
    ) -> None:
        self._store = store
        self._reactor = reactor
        self._channel_of = channel_of
        self._audit = audit
        self._one_at_a_time = DeferredLock()

    async def send(self, asked: Invocation) -> Json:
        if asked.session is None:
            raise EdgedError("only `edged backup` can take a backup")
        channel = self._channel_of(asked.session)
        async with self._one_at_a_time:
            await uninterrupted(self._send(channel))
        self._audit(asked.actor, "backup", "the hub's state")
        return {}

    async def _send(self, channel: ControlChannel) -> None:
        def send(chunk: bytes) -> None:
            ask: Any = channel.ask
            blockingCallFromThread(self._reactor, ask, chunk=chunk)

        self._store.open(create=True)
        snapshot = await deferToThread(self._store.disk.draft)
        try:
            async with self._store.lock:
                await deferToThread(_take_snapshot, self._store.disk.folder, snapshot)
            await deferToThread(_write_tar, snapshot, _Sink(send))
        finally:
            await deferToThread(self._store.disk.discard, snapshot)


class _Sink(io.RawIOBase):
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send

    def write(self, data: Any) -> int:
        self._send(bytes(data))
        return len(data)


def _take_snapshot(store: Path, snapshot: Path) -> None:
    """Files are replaced and never changed, so a link keeps one as it is now."""
    kept = [
        *store.glob("*.json"),
        *store.glob("*.db"),
        *store.glob("blobs/*"),
        store / "edged.lock",
    ]
    for path in filter(Path.exists, [*map(Path, _OWN_FILES), *kept]):
        place = snapshot / os.path.relpath(path)
        place.parent.mkdir(0o700, parents=True, exist_ok=True)
        if path.suffix == ".db":
            with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(place)) as copy:
                source.backup(copy)
            continue
        try:
            os.link(path.resolve(), place)
        except OSError:
            shutil.copy2(path, place)


def _write_tar(snapshot: Path, sink: Any) -> None:
    with tarfile.open(fileobj=sink, mode="w|", bufsize=_CHUNK, dereference=True) as archive:
        for path in sorted(filter(Path.is_file, snapshot.rglob("*"))):
            archive.add(path, str(path.relative_to(snapshot)))
        archive.addfile(tarfile.TarInfo(_LAST))


def restore(file: Path, folder: Path) -> None:
    """Nothing is changed unless the whole file is sound. It blocks."""
    if {"controller.db", IDENTITY} & set(os.listdir(folder)):
        raise EdgedError(f"{folder} is in use already: restore to a new --state")
    with tempfile.TemporaryDirectory(dir=folder) as draft:
        try:
            with tarfile.open(file) as archive:
                for member in archive:
                    _extract(archive, member, Path(draft))
            Path(draft, _LAST).unlink()
        except (tarfile.TarError, EOFError, FileNotFoundError):
            file.stat()
            raise EdgedError(f"{file} is not a whole file from `edged backup`") from None
        for path in Path(draft).iterdir():
            path.replace(folder / path.name)
    os.sync()


def _extract(archive: tarfile.TarFile, member: tarfile.TarInfo, folder: Path) -> None:
    name = PurePosixPath(member.name)
    if not member.isfile() or name.is_absolute() or ".." in name.parts:
        raise tarfile.TarError
    for parent in reversed(name.parents):
        (folder / parent).mkdir(0o700, exist_ok=True)
    source = archive.extractfile(member)
    assert source is not None
    with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as target:
        shutil.copyfileobj(source, target)
    os.utime(folder / name, (member.mtime, member.mtime))  # A blob's time marks it as untouched.
    os.chmod(folder / name, member.mode & 0o444 if name.parent.name == "blobs" else 0o600)
