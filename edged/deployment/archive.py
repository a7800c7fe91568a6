"""Reading a version's archive, which is not trusted.

It is a tar file of folders, files and links. A large file is an empty entry that names a blob, so
that a change to the code beside a model does not move the model again.
"""

import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edged.calls import quoted
from edged.deployment import tar
from edged.deployment.blobs import Blobs, is_digest
from edged.deployment.manifest import MANIFEST, Entry, read_manifest
from edged.errors import EdgedError
from edged.files.settings import parse_toml

MAX_SIZE = 4 * 10**9
MAX_ENTRIES = 100_000
MAX_ARCHIVE = MAX_SIZE + MAX_ENTRIES * 4096  # With headers and padding.
LARGE = 2**20
BLOB_KEY, SIZE_KEY = "EDGED.blob", "EDGED.size"
_KEYS = {BLOB_KEY, SIZE_KEY, "hdrcharset"}
_MAX_DEPTH = 100
_NOT_NAMES = frozenset(["", ".", ".."])


@dataclass(frozen=True)
class Contents:
    lambdas: dict[str, Entry]
    large: dict[str, int]  # The size of each blob that it names.


def inspect(archive: Path) -> Contents:
    """Raises EdgedError for any archive that `unpack` would refuse."""
    manifest, large = None, {}
    for member in _members(archive):
        if BLOB_KEY in member.extended:
            large[member.extended[BLOB_KEY]] = _size(member)
        elif member.name == MANIFEST and member.kind == tar.FILE:
            manifest = member.data.decode(errors="replace")
    if manifest is None:
        raise EdgedError(f"the archive has no {MANIFEST}")
    return Contents(read_manifest(parse_toml(manifest, MANIFEST)), large)


def unpack(archive: Path, folder: Path, blobs: Blobs, earlier: Path | None = None) -> set[str]:
    """Fill an empty folder. Returns the paths that it shares with the `earlier` version."""
    shared = set()
    for member in _members(archive):
        path = f"{folder}/{member.name}"
        if member.kind == tar.FOLDER:
            os.mkdir(path)
        elif member.kind == tar.LINK:
            os.symlink(member.link, path)
        elif BLOB_KEY in member.extended:
            blobs.link(member.extended[BLOB_KEY], Path(path))
            if member.executable:
                os.chmod(path, os.stat(path).st_mode | 0o111)
        elif earlier and _link_if_equal(member, f"{earlier}/{member.name}", path):
            shared.add(path)
        else:
            flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 | 0o111 * member.executable
            with open(os.open(path, flags, mode), "wb") as file:
                file.write(member.data)
    return shared


def _link_if_equal(member: tar.Member, source: str, path: str) -> bool:
    """To read a file costs far less than to write and flush it."""
    try:
        descriptor = os.open(source, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            mode = os.fstat(descriptor).st_mode
            if not stat.S_ISREG(mode) or bool(mode & stat.S_IXUSR) != member.executable:
                return False
            if os.read(descriptor, len(member.data) + 1) != member.data:
                return False
        finally:
            os.close(descriptor)
        os.link(source, path)
    except OSError:
        return False
    return True


def _members(archive: Path) -> Iterator[tar.Member]:
    try:
        with archive.open("rb", buffering=2**20) as file:
            yield from _checked(tar.read(file))
    except ValueError as error:
        raise EdgedError(f"the archive is damaged: {error}") from None


def _checked(members: Iterator[tar.Member]) -> Iterator[tar.Member]:
    """Each is new, and lies in a folder that came before it, so none is written through a link."""
    is_folder = {"": True}
    size = 0
    for member in members:
        name, parts = member.name, member.name.split("/")
        if not _NOT_NAMES.isdisjoint(parts) or len(parts) > _MAX_DEPTH or not _is_path(name):
            raise _refusal(member, "is not a plain path within the folder")
        if name in is_folder or not is_folder.get(name.rpartition("/")[0]):
            raise _refusal(member, "comes twice, or is in no folder of the archive")
        if member.kind not in (tar.FILE, tar.FOLDER, tar.LINK) or member.extended.keys() - _KEYS:
            raise _refusal(member, "is neither a plain file, a folder nor a symbolic link")
        if member.kind == tar.LINK and not _stays_within(member.link, len(parts) - 1):
            raise _refusal(member, "is a link that leads out of the folder")
        is_folder[name] = member.kind == tar.FOLDER
        size += _size(member)
        if size > MAX_SIZE or len(is_folder) > MAX_ENTRIES + 1:
            raise EdgedError("the archive holds more bytes or files than a version may")
        yield member


def _stays_within(target: str, depth: int) -> bool:
    """It may climb only at its start: after another link, `..` could lead anywhere."""
    parts = target.split("/")
    climbs = parts.count("..")
    return _is_path(target) and "" not in parts and climbs <= depth and ".." not in parts[climbs:]


def _is_path(text: str) -> bool:
    return "\0" not in text and len(os.fsencode(text)) <= 1024


def _size(member: tar.Member) -> int:
    headers = member.extended
    if BLOB_KEY not in headers:
        return len(member.data)
    size = headers.get(SIZE_KEY, "")
    if member.data or not (is_digest(headers[BLOB_KEY]) and re.fullmatch("[0-9]{1,18}", size)):
        raise _refusal(member, "has no sound size or digest")
    return int(size)


def _refusal(member: tar.Member, cause: str) -> EdgedError:
    return EdgedError(f"the archive is refused: {quoted(member.name)} {cause}")
