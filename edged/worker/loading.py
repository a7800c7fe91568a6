"""Imports a function from the accepted version of its modules, and finds out its kind."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, FunctionType

from edged.errors import EdgedError
from edged.worker import standard
from edged.worker.exchange import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_ASYNC_FLAGS = 0x80 | 0x200  # CO_COROUTINE and CO_ASYNC_GENERATOR.


def use_sources(sources: dict[str, bytes]) -> None:
    """From now on, import these files as they are given, whatever the disk holds."""
    if sources:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder(sources))


class _Finder:
    def __init__(self, sources: dict[str, bytes]) -> None:
        self._sources = sources
        self._folders = {os.path.dirname(path) for path in sources}
        self._names = {part for path in sources for part in path[: -len(".py")].split(os.sep)}

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        last = name.rpartition(".")[2]
        if last not in self._names:
            return None
        for entry in sys.path if path is None else path:
            stem = os.path.join(os.path.abspath(entry), last)
            for file in (os.path.join(stem, "__init__.py"), f"{stem}.py"):
                if file in self._sources:
                    spec = ModuleSpec(name, _Loader(name, file, self._sources[file]), origin=file)
                    spec.has_location = True
                    spec.submodule_search_locations = None if file == f"{stem}.py" else [stem]
                    return spec
            if stem in self._folders and not os.path.isdir(stem):  # A package with no __init__.
                spec = ModuleSpec(name, None)
                spec.submodule_search_locations = [stem]
                return spec
            if (found := PathFinder.find_spec(name, [entry])) and found.origin:
                break
        return None


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, fullname: str | None) -> CodeType:
        return compile(self._source, self.path, "exec", dont_inherit=True)


def load(target: str, arguments: Sequence[str] | None) -> tuple[Callable[..., Any], bool, bool]:
    """The function, whether it takes a Request, and whether it is async."""
    module, _, attribute = target.partition(":")
    function: Any = importlib.import_module(module)
    for name in attribute.split("."):
        function = getattr(function, name)
    if not callable(function):
        raise EdgedError(f"{target} is not callable: its type is {type(function).__name__}")
    if arguments is not None:
        function = function(*arguments)
    inner = _inner(function)
    is_async = isinstance(inner, FunctionType) and bool(inner.__code__.co_flags & _ASYNC_FLAGS)
    return function, _names_request(standard.run(_annotation, target, function), inner), is_async


def _inner(function: Any) -> Any:
    """The plain function behind a partial, a method or an object that can be called."""
    while not isinstance(function, FunctionType):
        if hasattr(function, "func") and hasattr(function, "keywords"):
            function = function.func
        elif hasattr(function, "__func__"):
            function = function.__func__
        else:
            return type(function).__call__
    return function


def _annotation(target: str, function: Any) -> object:
    """That of the input. A function that no call could succeed with is refused."""
    if isinstance(function, FunctionType) and not function.__dict__:
        code = function.__code__
        if code.co_argcount == 1 and not code.co_kwonlyargcount and sys.version_info < (3, 14):
            return function.__annotations__.get(code.co_varnames[0])  # Spares importing `inspect`.
    import inspect

    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # Annotations are evaluated only now, and may name anything.
        options["annotation_format"] = importlib.import_module("annotationlib").Format.STRING
    try:
        inspect.signature(function, follow_wrapped=False, **options).bind(b"")
        parameters = inspect.signature(function, **options).parameters
    except ValueError:  # Some built-in functions have no signature.
        return None
    except TypeError as error:
        raise EdgedError(f"{target} cannot be called with just the input: {error}") from None
    return next((parameter.annotation for parameter in parameters.values()), None)


def _names_request(annotation: object, function: Any) -> bool:
    annotation = getattr(annotation, "__forward_arg__", annotation)
    if isinstance(annotation, str):
        while hasattr(function, "__wrapped__"):
            function = function.__wrapped__
        try:
            meant = eval(annotation, dict(getattr(function, "__globals__", {})))
        except Exception:  # Its names were imported for a type checker only.
            return "Request" in "".join(c if c.isalnum() else " " for c in annotation).split()
        return meant != annotation and _names_request(meant, function)
    parts = getattr(annotation, "__args__", ())
    return annotation is Request or any(_names_request(part, function) for part in parts)
