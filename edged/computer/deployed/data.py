"""The folders in which deployed lambdas keep their own files. It blocks, so threads call it."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote

from edged.deployment.disk import Disk

DATA_VARIABLE = "EDGED_DATA"
_LONGEST_NAME = 255


class DataFolders:
    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._root = disk.folder / "data"

    def path(self, name: str) -> Path:
        """A lambda's name may hold a slash, or be `..`."""
        folder = quote(name, safe="")
        if folder.startswith("."):
            folder = f"%2E{folder[1:]}"
        if len(folder) > _LONGEST_NAME:
            folder = hashlib.sha256(name.encode()).hexdigest()
        return self._root / folder

    def sizes(self, names: Iterable[str]) -> dict[str, int]:
        """The bytes in each folder that has any, also those of lambdas that were removed."""
        owners = {self.path(name): name for name in names}
        sizes = {owners.get(p, unquote(p.name)): _size(p) for p in self._root.glob("*")}
        return {name: size for name, size in sizes.items() if size}

    def delete(self, names: Iterable[str]) -> None:
        for path in map(self.path, names):
            if path.is_symlink():  # An operator has put the folder elsewhere, and that is theirs.
                path.unlink()
            elif path.exists():
                self._disk.discard(path)


def _size(folder: Path) -> int:
    total = 0
    for parent, _, files in os.walk(folder):
        for file in files:
            with suppress(OSError):  # The lambda may be changing them.
                total += os.lstat(os.path.join(parent, file)).st_size
    return total
