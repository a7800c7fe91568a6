"""Imports the user's own code that a setting names as `module:name`."""

import difflib
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

from edged.errors import EdgedError

T = TypeVar("T")


def load(target: str) -> Any:
    """Any fault, even one that the user's module raises, becomes an EdgedError."""
    module_name, _, name = target.partition(":") if ":" in target else target.rpartition(".")
    if not all(part.isidentifier() for part in f"{module_name}.{name}".split(".")):
        raise EdgedError("it is not of the form my_module:name")
    if not module_name.startswith("edged.") and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # Last, so that no file there hides an installed module.
        importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise EdgedError(f"cannot import {module_name}: {type(error).__name__}: {error}") from None
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        hint = "".join(
            f"; did you mean {n!r}?" for n in difflib.get_close_matches(name, dir(module), 1)
        )
        raise EdgedError(f"{module_name} has no {name}{hint}") from None


def subclass(found: object, base: type[T], public_name: str) -> type[T]:
    if not (isinstance(found, type) and issubclass(found, base)):
        raise EdgedError(f"expected module:Class, a subclass of {public_name}")
    return found


@contextmanager
def modules_from(folder: Path) -> Iterator[None]:
    """Lets a user's module be found beside the file that names it, or in the current folder."""
    added = [path for path in dict.fromkeys([str(folder), str(Path.cwd())]) if path not in sys.path]
    sys.path += added
    try:
        yield
    finally:
        for path in added:
            sys.path.remove(path)
