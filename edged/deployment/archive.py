"""Reading a version's archive, which is not trusted.

It is a tar file of folders, files and links. A large file is an empty entry that names a blob, so
that a change to the code beside a model does not move the model again.
"""

import os
import re
import shutil
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from edged.calls import quoted
from edged.deployment.blobs import Blobs, is_digest
from edged.deployment.manifest import MANIFEST, Entry, read_manifest
from edged.errors import EdgedError
from edged.files.settings import parse_toml

MAX_SIZE = 4 * 10**9
MAX_ENTRIES = 100_000
MAX_ARCHIVE = MAX_SIZE + MAX_ENTRIES * 4096  # With headers and padding.
LARGE = 2**20
BLOB_KEY, SIZE_KEY = "EDGED.blob", "EDGED.size"
_MAX_MANIFEST = 2**21
_MAX_HEADER = 16 * 1024
_MAX_DEPTH = 100
_KINDS = (tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE)


@dataclass(frozen=True)
class Contents:
    lambdas: dict[str, Entry]
    large: dict[str, int]  # The size of each blob that it names.


def inspect(archive: Path) -> Contents:
    """Raises EdgedError for any archive that `unpack` would refuse."""
    manifest, large = None, {}
    with _opened(archive) as tar:
        for entry in _entries(tar):
            if BLOB_KEY in entry.pax_headers:
                large[entry.pax_headers[BLOB_KEY]] = _size(entry)
            elif entry.name == MANIFEST and entry.isreg() and entry.size <= _MAX_MANIFEST:
                manifest = _data(tar, entry).read().decode()
    if manifest is None:
        raise EdgedError(f"the archive has no {MANIFEST} of up to 2 MiB")
    return Contents(read_manifest(parse_toml(manifest, MANIFEST)), large)


def unpack(archive: Path, folder: Path, blobs: Blobs) -> None:
    """Fill an empty folder."""
    with _opened(archive) as tar:
        for entry in _entries(tar):
            path = folder / entry.name
            if entry.isdir():
                path.mkdir()
            elif entry.issym():
                path.symlink_to(entry.linkname)
            else:
                if BLOB_KEY in entry.pax_headers:
                    blobs.link(entry.pax_headers[BLOB_KEY], path)
                else:
                    with path.open("xb") as file:
                        shutil.copyfileobj(_data(tar, entry), file)
                if entry.mode & 0o100:
                    path.chmod(path.stat().st_mode | 0o111)


class _Entry(tarfile.TarInfo):
    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Any:
        """tarfile would read an extended header whole, however long it claims to be."""
        entry = super().frombuf(buf, encoding, errors)
        if entry.size < 0 or (entry.type != tarfile.REGTYPE and entry.size > _MAX_HEADER):
            raise EdgedError("the archive has a header of an impossible length")
        if entry.type not in (*_KINDS, tarfile.XHDTYPE):
            raise _refusal(entry, "is neither a file, a folder nor a symbolic link")
        return entry


@contextmanager
def _opened(archive: Path) -> Iterator[tarfile.TarFile]:
    try:
        with tarfile.open(archive, "r:", tarinfo=_Entry, encoding="utf-8") as tar:
            yield tar
    except (tarfile.TarError, ValueError, OverflowError, RecursionError, IndexError) as error:
        raise EdgedError(f"the archive is damaged: {error}") from None


def _entries(tar: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    """Each is new, and lies in a folder that came before it, so none is written through a link."""
    is_folder = {"": True}
    size = 0
    while (entry := tar.next()) is not None:
        tar.members.clear()  # type: ignore[attr-defined]  # It would keep them all.
        parts = entry.name.split("/")
        if {"", ".", ".."} & set(parts) or len(parts) > _MAX_DEPTH or not _is_path(entry.name):
            raise _refusal(entry, "is not a plain path within the folder")
        if entry.name in is_folder or not is_folder.get("/".join(parts[:-1])):
            raise _refusal(entry, "comes twice, or is in no folder of the archive")
        if entry.type not in _KINDS or entry.sparse is not None:
            raise _refusal(entry, "is neither a file, a folder nor a symbolic link")
        if entry.issym() and not _stays_within(entry.linkname, len(parts) - 1):
            raise _refusal(entry, "is a link that leads out of the folder")
        is_folder[entry.name] = entry.isdir()
        size += _size(entry)
        if size > MAX_SIZE or len(is_folder) > MAX_ENTRIES + 1:
            raise EdgedError("the archive holds more bytes or files than a version may")
        yield entry


def _stays_within(target: str, depth: int) -> bool:
    """It may climb only at its start: after another link, `..` could lead anywhere."""
    parts = target.split("/")
    climbs = parts.count("..")
    return _is_path(target) and "" not in parts and climbs <= depth and ".." not in parts[climbs:]


def _is_path(text: str) -> bool:
    return "\0" not in text and len(os.fsencode(text)) <= 1024


def _size(entry: tarfile.TarInfo) -> int:
    headers = entry.pax_headers
    if BLOB_KEY not in headers and entry.size >= 0:
        return entry.size
    size = headers.get(SIZE_KEY, "")
    if entry.size or not (is_digest(headers[BLOB_KEY]) and re.fullmatch("[0-9]{1,18}", size)):
        raise _refusal(entry, "has no sound size or digest")
    return int(size)


def _data(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> IO[bytes]:
    data = tar.extractfile(entry)
    assert data is not None
    return data


def _refusal(entry: tarfile.TarInfo, cause: str) -> EdgedError:
    return EdgedError(f"the archive is refused: {quoted(entry.name)} {cause}")
