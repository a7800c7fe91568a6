"""Gives the worker the standard library's modules, even if a user's module has the same name."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# All that the worker imports late. Its own modules import the rest.
_LATE = ["asyncio", "inspect", "json", "traceback", "urllib.parse"]
_LATE += ["edged.worker.overlapping", "edged.worker.serial"]
_LATE += ["annotationlib"] if sys.version_info >= (3, 14) else []
_RESERVED = {"asyncio", "json"}  # These import themselves again while they run.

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
    standard = getattr(sys, "stdlib_module_names", None) or _modules_in(library)
    if hidden := own.intersection(standard):
        loaded = set(sys.modules)
        filter_lazy = getattr(sys, "set_lazy_imports_filter", lambda _: None)  # Python 3.15.
        filter_lazy(lambda *_: False)
        for name in _LATE:
            module(name)
        filter_lazy(None)
        for name in set(sys.modules) - loaded:
            if name.partition(".")[0] in hidden - _RESERVED:  # The user's code gets the user's.
                del sys.modules[name]
    sys.path[:] = path


def _modules_in(folder: str) -> set[str]:
    try:
        names = os.listdir(folder)
    except OSError:
        return set()
    packages = {name for name in names if "." not in name}
    packages = {name for name in packages if os.path.exists(f"{folder}/{name}/__init__.py")}
    return packages | {name[:-3] for name in names if name.endswith(".py")}
