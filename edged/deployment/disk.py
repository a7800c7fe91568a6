"""Writes a daemon's folder of deployments atomically, so that a crash cannot damage it.

Whatever is being made or removed lies in `drafts`, and takes its place by a rename. All of this
blocks, so it is called in threads.
"""

import fcntl
import os
import secrets
import shutil
import threading
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from google.protobuf import json_format
from google.protobuf.message import Message

from edged.errors import EdgedError
from edged.files.private import flush

CATALOGUE = "catalogue.json"

M = TypeVar("M", bound=Message)


class Disk:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._drafts = self.folder / "drafts"
        self.claimed = False
        self._claiming = threading.Lock()

    def claim(self) -> None:
        """Make the folder if need be, and keep other daemons out of it."""
        with self._claiming:
            if not self.claimed:
                self._claim()
                self.claimed = True

    def _claim(self) -> None:
        mark = self.folder / "edged.lock"
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if not mark.exists() and set(os.listdir(self.folder)) - {"lost+found"}:
                raise OSError(0, "it holds files that edged did not make")
            lock = os.open(mark, os.O_RDWR | os.O_CREAT, 0o600)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(lock)
                raise OSError(0, "another daemon uses it") from None
        except OSError as error:
            raise EdgedError(
                f"cannot keep deployments in {self.folder}: {error.strerror};"
                " name another folder with --state"
            ) from None
        _delete(self._drafts)
        with suppress(OSError):  # On a full disk, what is there already must still be served.
            # It may lie within a folder that is deployed or committed.
            (self.folder / ".gitignore").write_text("*\n")

    def draft(self) -> Path:
        """A free name."""
        self._drafts.mkdir(exist_ok=True)
        return self._drafts / secrets.token_hex(8)

    def publish(self, draft: Path, place: Path, flushed: Collection[str] = ()) -> None:
        """Once this returns, `place` is whole even after a power cut."""
        for folder, _, files in os.walk(draft):
            for path in (f"{folder}/{name}" for name in (*files, ".")):
                if path not in flushed and not os.path.islink(path):
                    flush(path)
        flush(draft)
        place.parent.mkdir(exist_ok=True)
        draft.replace(place)
        flush(place.parent)

    def discard(self, path: Path) -> None:
        if path.is_dir() and path.parent != self._drafts:
            path = path.replace(self.draft())
        _delete(path)

    def keep_only(self, folder: Path, names: Collection[str]) -> None:
        for path in [path for path in folder.glob("*") if path.name not in names]:
            self.discard(path)

    def load(self, name: str, empty: M) -> M:
        path = self.folder / name
        try:
            return json_format.Parse(path.read_bytes(), empty, ignore_unknown_fields=True)
        except FileNotFoundError:
            return empty
        except (OSError, ValueError, json_format.ParseError) as error:
            raise EdgedError(f"{path} cannot be read ({error}): restore or delete it") from None

    def save(self, name: str, message: Message) -> None:
        self.write(name, json_format.MessageToJson(message, indent=None).encode())

    def write(self, name: str, content: bytes) -> None:
        draft = self.draft()
        try:
            draft.write_bytes(content)
            self.publish(draft, self.folder / name)
        finally:
            self.discard(draft)


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
