"""Gives the worker the standard library's modules, even if a user's module has the same name."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# What calls may need. `run` would be too slow for each call.
_LATE = ["asyncio", "json", "urllib.parse", "edged.worker.overlapping", "edged.worker.serial"]
_RESERVED = {"asyncio", "json"}  # These import themselves again while they run.

_path: list[str] = []  # With the standard library first.
_hidden: set[str] = set()  # The standard names that the user's code has modules for.
_kept: dict[str, Any] = {}


def module(name: str) -> Any:
    if name not in _kept:
        __import__(name)
        _kept[name] = sys.modules[name]
    return _kept[name]


def use_path(path: list[str]) -> None:
    """Make it Python's path. Where it hides a standard module, import what we need beforehand."""
    library = os.path.dirname(os.__file__)
    own = set().union(*map(_modules_in, path[: path.index(library) if library in path else 0]))
    hidden = own.intersection(getattr(sys, "stdlib_module_names", None) or _modules_in(library))
    _path[:], sys.path[:] = sys.path, path
    _hidden.update(hidden.difference(sys.modules))
    if _hidden:
        filter_lazy = getattr(sys, "set_lazy_imports_filter", lambda _: None)  # Python 3.15.
        filter_lazy(lambda *_: False)
        run(lambda: list(map(module, _LATE)))
        filter_lazy(None)


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it with the user's modules out of the way, for standard code that imports as it goes."""
    if not _hidden:
        return function(*arguments)
    users, path = _swap(_kept), sys.path[:]
    sys.path[:] = _path
    try:
        return function(*arguments)
    finally:
        _kept.update(_swap(users))
        sys.path[:] = path


def _swap(modules: dict[str, Any]) -> dict[str, Any]:
    """Put these in place of the loaded modules that have hidden names, and return those."""
    roots = _hidden - _RESERVED
    loaded = [name for name in list(sys.modules) if name.partition(".")[0] in roots]
    former = {name: sys.modules.pop(name) for name in loaded}
    sys.modules.update(modules)
    return former


def _modules_in(folder: str) -> set[str]:
    try:
        names = os.listdir(folder)
    except OSError:
        return set()
    packages = {name for name in names if "." not in name}
    packages = {name for name in packages if os.path.exists(f"{folder}/{name}/__init__.py")}
    return packages | {name[:-3] for name in names if name.endswith(".py")}
