"""Chooses the files of a folder that go into a version: those that git keeps, and `include`."""

import itertools
import os
import stat
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path

from edged.deployment.archive import LARGE
from edged.deployment.ignoring import Rule, matcher, parse_rules, rules_above, rules_in
from edged.deployment.manifest import MANIFEST
from edged.errors import EdgedError

# What running the code, or a daemon, leaves in the folder. A .gitignore can take any of it back.
_BY_PRODUCTS = parse_rules(
    "__pycache__/\ntwistd.pid\ntwistd.log*\ncontroller.db*\ncomputer.db*\ndispatcher.db*", 0
)
_LOCKS = ("uv.lock", "poetry.lock")
_MAX_SEARCHED = 10_000  # Ignored files and folders, in the search for large ones.
_GIT_LIST = ["git", "ls-files", "-z", "-t", "--cached", "--others", "--exclude-standard"]
_OF_A_HOOK = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")  # They would name another folder.

Found = Iterator[tuple[str, os.stat_result]]


class Selection:
    """Names are relative to the folder. They are text, since Path is slow for so many."""

    def __init__(self, folder: Path, include: Iterable[str]) -> None:
        self.warnings: list[str] = []
        self._folder = folder
        self._ignored: list[str] = []
        self._included: set[str] = set()
        for pattern in include:
            matches = {path.relative_to(folder).as_posix() for path in folder.glob(pattern)}
            if not matches:
                raise EdgedError(f"{MANIFEST}: include: nothing in {folder} matches {pattern!r}")
            self._included |= matches
        self._forced = _with_folders(self._included)  # These are kept, whatever the rules say.

    def walk(self) -> Found:
        rules = _BY_PRODUCTS + rules_above(self._folder)
        return self._walk("", rules, self._ask_git(""))

    def left_out(self) -> dict[str, int]:
        """The sizes of the ignored files that a lambda may well need. Call it after `walk`."""
        sizes, names, is_by_product = {}, self._ignored[:], matcher(_BY_PRODUCTS)
        for name in itertools.islice(names, _MAX_SEARCHED):
            path = self._folder / name
            if path.name.startswith(".") or path.is_symlink() or not os.access(path, os.R_OK):
                continue
            if is_by_product((), path.name, path.is_dir()):
                continue
            if path.is_file() and (path.stat().st_size >= LARGE or name in _LOCKS):
                sizes[name] = path.stat().st_size
            elif path.is_dir() and not (_is_environment(path) or (path / "edged.lock").exists()):
                names += [f"{name}/{inside}" for inside in os.listdir(path)[:_MAX_SEARCHED]]
        return sizes

    def _walk(self, prefix: str, rules: list[Rule], listed: set[str] | None) -> Found:
        """`listed` is what git keeps. Our own rules serve without git, and for UTF-16 files."""
        folder = self._folder / prefix
        if prefix and listed is not None and os.path.exists(folder / ".git"):
            listed = self._ask_git(prefix)
        rules = rules + rules_in(folder)
        is_ignored, parts = matcher(rules), folder.parts
        whole = not self._included.isdisjoint(_with_folders([prefix.rstrip("/")]))
        for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
            name, status = prefix + entry.name, entry.stat(follow_symlinks=False)
            is_folder = stat.S_ISDIR(status.st_mode)
            if name == MANIFEST:
                yield name, entry.stat()
                continue
            if entry.name == ".git" or (is_folder and _is_environment(entry.path)):
                continue
            ignored = is_ignored(parts, entry.name, is_folder)
            unlisted = listed is not None and name not in listed
            if unlisted and is_folder and not ignored:
                unlisted = bool(os.listdir(entry))  # git lists no empty folder.
            if (ignored or unlisted) and not (whole or name in self._forced):
                self._ignored.append(name)
            elif is_folder:
                only_forced = parse_rules("*", 0) if ignored else []
                inside = self._walk(f"{name}/", rules + only_forced, listed)
                first = list(itertools.islice(inside, 1))
                if first or not os.listdir(entry):  # One whose files are all left out goes too.
                    yield from itertools.chain([(name, status)], first, inside)
            elif stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode):
                yield name, status

    def _ask_git(self, prefix: str) -> set[str] | None:
        """None outside a repository, and in a folder that its repository ignores whole."""
        folder = self._folder / prefix
        if not any(os.path.exists(place / ".git") for place in (folder, *folder.parents)):
            return None
        variables = {name: value for name, value in os.environ.items() if name not in _OF_A_HOOK}
        try:
            git = subprocess.run(_GIT_LIST, cwd=folder, env=variables, capture_output=True)
            cause = os.fsdecode(git.stderr).partition("\n")[0] if git.returncode else None
        except OSError as error:
            cause = error.strerror
        if cause is not None:
            self.warnings.append(f"git cannot list the files ({cause}), so only .gitignore counts")
            return None
        rows = os.fsdecode(git.stdout).split("\0")[:-1]
        self._forced |= _with_folders(prefix + row[2:] for row in rows if row[0] != "?")
        return _with_folders(prefix + row[2:].rstrip("/") for row in rows) or None


def _with_folders(names: Iterable[str]) -> set[str]:
    found = set()
    for name in names:
        while name and name not in found:
            found.add(name)
            name = name.rpartition("/")[0]
    return found


def _is_environment(path: str | Path) -> bool:
    return os.path.exists(f"{path}/pyvenv.cfg") or os.path.isdir(f"{path}/conda-meta")
