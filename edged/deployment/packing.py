"""Packs a folder into a version: one archive, with large files left outside it."""

import os
import re
import stat
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from edged.deployment import tar
from edged.deployment.archive import BLOB_KEY, LARGE, MAX_ENTRIES, MAX_SIZE, SIZE_KEY
from edged.deployment.blobs import digest_of
from edged.deployment.manifest import MANIFEST, read_include
from edged.deployment.selection import Selection
from edged.errors import EdgedError
from edged.files.settings import load_toml
from edged.files.text import read_text
from edged.files.units import size_text

_ADVICE = "name what is not needed in .gitignore"
_AS_UTF8 = (MANIFEST, "pyproject.toml", "uv.toml")  # The controller and uv read nothing else.
_SECRET_NAME = re.compile(r"\.(env(\.(?!example|sample|template|dist)\w+)*|envrc|netrc|p12|pfx)$")
_PRIVATE_KEY = re.compile(rb"-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----(\s|\\[rn])+[\w+/-]{7}")
_MAX_NAMED = 10


@dataclass(frozen=True)
class Packed:
    version: str
    files: dict[str, Path]  # By digest: the archive, and each large file.
    count: int
    size: int
    warnings: list[str]


def pack(folder: Path, archive: Path, secrets: Collection[Path] = ()) -> Packed:
    """Equal names, contents and executable bits give an equal version. `secrets` stay behind."""
    folder = folder.resolve()
    hidden = {os.path.relpath(secret.resolve(), folder) for secret in secrets}
    selection = Selection(folder, read_include(load_toml(folder / MANIFEST)))
    found: dict[str, os.stat_result] = {}
    for name, status in selection.walk():
        if name not in hidden:
            found[name] = status
        if len(found) > MAX_ENTRIES:
            raise EdgedError(f"{folder} holds more than {MAX_ENTRIES:,} files: {_ADVICE}")
    sizes = {name: status.st_size for name, status in found.items() if stat.S_ISREG(status.st_mode)}
    if (size := sum(sizes.values())) > MAX_SIZE:
        raise EdgedError(
            f"{folder} is too large: it holds {size_text(size)}, and the limit is"
            f" {size_text(MAX_SIZE)}; its largest file is {max(sizes, key=sizes.__getitem__)};"
            f" {_ADVICE}"
        )
    files: dict[str, Path] = {}
    private = []
    with archive.open("wb") as file:
        for name, status in found.items():
            member = _member(folder, name, status, files)
            tar.write(file, member)
            if name in sizes and (_SECRET_NAME.search(name) or _PRIVATE_KEY.search(member.data)):
                private.append(name)
        tar.end(file)
    warnings = selection.warnings
    if left_out := sorted(selection.left_out().items(), key=lambda item: -item[1]):
        named = _some(f"{name} ({size_text(size)})" for name, size in left_out)
        warnings.append(
            f"ignored, so left out: {named}; to pack one, put a line such as"
            f' include = ["{left_out[0][0]}"] at the top of {MANIFEST}'
        )
    if private:
        warnings.append(
            f"packed for every computer, and may hold secrets: {_some(private)}; to keep one"
            " back, name it in .gitignore and do not commit it"
        )
    version = digest_of(archive)
    return Packed(version, files | {version: archive}, len(sizes), size, warnings)


def _some(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more


def _member(folder: Path, name: str, status: os.stat_result, large: dict[str, Path]) -> tar.Member:
    member = tar.Member(name, executable=bool(status.st_mode & stat.S_IXUSR))
    path = f"{folder}/{name}"
    if stat.S_ISDIR(status.st_mode):
        member.kind = tar.FOLDER
    elif stat.S_ISLNK(status.st_mode):
        target = Path(os.path.realpath(path))
        if not target.is_relative_to(folder):
            raise EdgedError(
                f"{name} is a link to {target}, outside the folder: copy what it points to"
                " into the folder, or name it in .gitignore"
            )
        member.kind, member.link = tar.LINK, os.path.relpath(target, os.path.dirname(path))
    elif name in _AS_UTF8:
        member.data = read_text(path).encode()
    elif status.st_size >= LARGE:
        digest = digest_of(Path(path))
        large[digest] = Path(path)
        member.extended = {BLOB_KEY: digest, SIZE_KEY: str(status.st_size)}
    else:
        with open(path, "rb", buffering=0) as file:
            member.data = file.read()
    return member
