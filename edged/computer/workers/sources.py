"""A copy of the user's own modules that a function may import, as they are at one moment.

Workers import from the copy, so that only an accepted reload changes what runs, and two copies tell
whether a lambda's code has changed. Nothing is run to make one: it follows the import statements,
those within functions too.
"""

import ast
import os
import sys
import sysconfig
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

MAX_FILES = 2000  # Any more, or larger, are imported from the disk.
MAX_BYTES = 32 * 2**20
_MAX_ENTRIES = 50_000  # Of the folders that are searched.

# With these a module can import what no statement names, so its whole folder counts.
_DYNAMIC = {"__import__", "import_module", "addsitedir", "spec_from_file_location", "run_module"}


def own_folders(search_path: Sequence[Path]) -> list[Path]:
    """Those, and the ones on Python's path that no installer fills."""
    installed = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")]
    extra = [
        folder
        for folder in map(Path, filter(os.path.isabs, sys.path))
        if folder.name not in ("site-packages", "dist-packages")
        and not any(map(folder.is_relative_to, installed))
    ]
    return list(dict.fromkeys(Path(os.path.abspath(path)) for path in [*search_path, *extra]))


def gather(module: str, folders: Sequence[Path]) -> dict[str, bytes]:
    """By path, the module and all that it may import, as far as they lie in these folders."""
    sources: dict[str, bytes] = {}
    room = MAX_BYTES
    searched: set[Path] = set()
    pending = deque(_files(module, folders))
    while pending and len(sources) < MAX_FILES:
        path = pending.popleft()
        if str(path) in sources:
            continue
        with suppress(OSError, SyntaxError, ValueError, RecursionError, MemoryError):
            if path.stat().st_size > room:
                continue
            source = sources[str(path)] = path.read_bytes()
            room -= len(source)
            with warnings.catch_warnings(action="ignore"):
                nodes = list(ast.walk(ast.parse(source)))
            for node in nodes:
                pending += _imported(node, path, folders)
            if path.parent not in searched and any(map(_is_dynamic, nodes)):
                root = max(filter(path.is_relative_to, folders), default=path.parent)
                pending += () if root in searched else _all_modules(root)
                searched |= {root, path.parent}
    return sources


def _files(module: str, folders: Sequence[Path]) -> Iterator[Path]:
    """Those of a module, and of the packages that it is in."""
    first, _, rest = module.partition(".")
    if not first or first == "edged":
        return
    places = [folder / first for folder in folders]
    for place in places:
        if os.path.isfile(place / "__init__.py"):
            yield place / "__init__.py"
            places = [place]
            break
        if os.path.isfile(f"{place}.py"):
            yield Path(f"{place}.py")
            return
    yield from _files(rest, places)


def _imported(node: ast.AST, path: Path, folders: Sequence[Path]) -> Iterator[Path]:
    if isinstance(node, ast.Import):
        for alias in node.names:
            yield from _files(alias.name, folders)
    elif isinstance(node, ast.ImportFrom) and node.level <= len(path.parents):
        places = [path.parents[node.level - 1]] if node.level else folders
        for alias in node.names:
            yield from _files(".".join(filter(None, [node.module, alias.name])), places)
    elif isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "") == "__all__":
        for name in getattr(node.value, "elts", ()):  # What `from package import *` imports.
            yield from _files(str(getattr(name, "value", "")), [path.parent])


def _is_dynamic(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in _DYNAMIC or (node.attr, getattr(node.value, "id", "")) == (
            "path",
            "sys",
        )
    return getattr(node, "id", None) in _DYNAMIC


def _all_modules(root: Path) -> Iterator[Path]:
    """The nearest first, without hidden folders and virtual environments."""
    folders, room = deque([root]), _MAX_ENTRIES
    while folders and room > 0:
        with suppress(OSError):
            entries = sorted(os.scandir(folders.popleft()), key=lambda entry: entry.name)
            room -= len(entries)
            for entry in entries:
                if entry.name.endswith(".py") and entry.is_file():
                    yield Path(entry)
                elif entry.is_dir(follow_symlinks=False) and _may_hold_own(Path(entry)):
                    folders.append(Path(entry))


def _may_hold_own(folder: Path) -> bool:
    foreign = folder.name in ("site-packages", "dist-packages", "node_modules")
    return not (foreign or folder.name.startswith(".") or os.path.exists(folder / "pyvenv.cfg"))
