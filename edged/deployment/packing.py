"""Packs a folder into a version: one archive, with large files left outside it."""

import io
import itertools
import os
import stat
import tarfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from edged.deployment.archive import BLOB_KEY, LARGE, MAX_ENTRIES, MAX_SIZE, SIZE_KEY
from edged.deployment.blobs import digest_of
from edged.deployment.ignoring import Rule, is_ignored, parse_rules, rules_above, rules_in
from edged.deployment.manifest import MANIFEST
from edged.errors import EdgedError
from edged.files.text import read_text
from edged.files.units import size_text

# What running the code, or a daemon, leaves in the folder. A .gitignore can take any of it back.
_BY_PRODUCTS = """
__pycache__/
twistd.pid
twistd.log*
controller.db*
computer.db*
dispatcher.db*
"""
_ADVICE = "name what is not needed in .gitignore"


@dataclass(frozen=True)
class Packed:
    version: str
    files: dict[str, Path]  # By digest: the archive, and each large file.
    count: int
    size: int


def pack(folder: Path, archive: Path, secrets: Collection[Path] = ()) -> Packed:
    """Equal names, contents and executable bits give an equal version. `secrets` stay behind."""
    folder = folder.resolve()
    hidden = {secret.resolve() for secret in secrets}
    found: dict[Path, os.stat_result] = {}
    for path, status in _walk(folder, parse_rules(_BY_PRODUCTS, 0) + rules_above(folder)):
        if path not in hidden:
            found[path] = status
        if len(found) > MAX_ENTRIES:
            raise EdgedError(f"{folder} holds more than {MAX_ENTRIES:,} files: {_ADVICE}")
    sizes = {path: status.st_size for path, status in found.items() if stat.S_ISREG(status.st_mode)}
    if (size := sum(sizes.values())) > MAX_SIZE:
        largest = max(sizes, key=sizes.__getitem__).relative_to(folder)
        raise EdgedError(
            f"{folder} is too large: it holds {size_text(size)}, and the limit is"
            f" {size_text(MAX_SIZE)}; its largest file is {largest}; {_ADVICE}"
        )
    files: dict[str, Path] = {}
    with tarfile.open(archive, "w", format=tarfile.PAX_FORMAT, encoding="utf-8") as tar:
        for path, status in found.items():
            _add(tar, folder, path, status, files)
    version = digest_of(archive)
    return Packed(version, files | {version: archive}, len(sizes), size)


def _walk(
    folder: Path, rules: list[Rule], top: bool = True
) -> Iterator[tuple[Path, os.stat_result]]:
    rules = rules + rules_in(folder)
    for name in sorted(os.listdir(folder)):
        path = folder / name
        status = path.lstat()
        is_folder = stat.S_ISDIR(status.st_mode)
        if top and name == MANIFEST:
            yield path, path.stat()
        elif name == ".git" or is_ignored(rules, path.parts, is_folder) or _is_environment(path):
            continue
        elif is_folder:
            inside = _walk(path, rules, top=False)
            first = list(itertools.islice(inside, 1))
            if first or not os.listdir(path):  # One whose files are all left out goes with them.
                yield from itertools.chain([(path, status)], first, inside)
        elif stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode):
            yield path, status


def _is_environment(path: Path) -> bool:
    return os.path.exists(path / "pyvenv.cfg") or os.path.isdir(path / "conda-meta")


def _add(
    tar: tarfile.TarFile, folder: Path, path: Path, status: os.stat_result, large: dict[str, Path]
) -> None:
    entry = tarfile.TarInfo(path.relative_to(folder).as_posix())
    entry.mode = 0o755 if status.st_mode & stat.S_IXUSR else 0o644
    if entry.name == MANIFEST:  # Always as UTF-8, for the controller to read in place.
        text = read_text(path).encode()
        entry.size = len(text)
        return tar.addfile(entry, io.BytesIO(text))
    if stat.S_ISDIR(status.st_mode):
        entry.type = tarfile.DIRTYPE
    elif stat.S_ISLNK(status.st_mode):
        target = Path(os.path.realpath(path))
        if not target.is_relative_to(folder):
            raise EdgedError(
                f"{entry.name} is a link to {target}, outside the folder: copy what it points to"
                " into the folder, or name it in .gitignore"
            )
        entry.type, entry.linkname = tarfile.SYMTYPE, os.path.relpath(target, path.parent)
    elif status.st_size >= LARGE:
        digest = digest_of(path)
        large[digest] = path
        entry.pax_headers = {BLOB_KEY: digest, SIZE_KEY: str(status.st_size)}
    else:
        entry.size = status.st_size
        with path.open("rb") as file:
            return tar.addfile(entry, file)
    tar.addfile(entry)
