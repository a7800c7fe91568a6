"""A policy's options: its constructor's keyword arguments, converted as their annotations say."""

import inspect
import re
import reprlib
import types
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Union, get_args, get_origin

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files import units
from edged.files.settings import as_integer, as_number, as_text, errors_at, suggestion, within

_LONGEST_WINDOW = 100_000


def _sizes(value: object) -> tuple[int, ...]:
    if isinstance(value, str):
        value = re.split(r"[,;]", value.strip("[] ").replace('"', ""))
    items = value if isinstance(value, list | tuple) else [value]
    if not items:
        raise EdgedError("expected at least one size")
    return tuple(units.size(item) for item in items)


def _weights(value: object) -> dict[str, float]:
    if isinstance(value, str):
        pairs = (item.rpartition("=") for item in value.split(",") if item.strip())
        value = {name.strip(): weight for name, _, weight in pairs}
    if not isinstance(value, Mapping) or "" in value:
        raise EdgedError("expected a weight for each computer, as in fast=4,slow=1")
    return {name: within(as_number(weight), positive=True) for name, weight in value.items()}


def _boolean(value: object) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    raise EdgedError(f"expected true or false, not {reprlib.repr(value)}")


Duration = Annotated[float, lambda value: within(units.duration(value), positive=True)]
Size = Annotated[int, lambda value: within(units.size(value), positive=True)]
Sizes = Annotated[tuple[int, ...], _sizes]
Weights = Annotated[Mapping[str, float], _weights]
Count = Annotated[int, lambda value: within(as_integer(value), 1, _LONGEST_WINDOW)]
Ratio = Annotated[float, lambda value: within(as_number(value), minimum=1)]
Share = Annotated[float, lambda value: within(as_number(value), maximum=1, positive=True)]

_PLAIN: dict[object, Callable[[object], object]] = {
    bool: _boolean,
    int: as_integer,
    float: as_number,
    str: as_text,
}


def read_options(policy: type, options: Mapping[str, object]) -> dict[str, Any]:
    """The keyword arguments that `options` stand for."""
    try:
        signature = inspect.signature(policy, eval_str=True)
    except NameError:  # An annotation names something imported only for a type checker.
        signature = inspect.signature(policy)
    if not signature.parameters:
        raise EdgedError("its constructor must take the host as its first argument")
    _host, *rest = signature.parameters.values()
    takes_any = any(p.kind is p.VAR_KEYWORD for p in rest)
    known = {p.name: p for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    arguments = {}
    for key, value in options.items():
        name = key.replace("-", "_")
        if name not in known and not takes_any:
            hint = suggestion(name, known) if known else "this policy has no options"
            raise EdgedError(f"unknown option {quoted(key)}; {hint}")
        with errors_at(f"option {name}"):
            arguments[name] = _convert(value, known[name]) if name in known else value
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise EdgedError(f"option {name} is required")
    return arguments


def _convert(value: object, parameter: inspect.Parameter) -> object:
    kind = parameter.annotation
    if kind is parameter.empty or isinstance(kind, str):
        kind = type(parameter.default)
    if get_origin(kind) in (Union, types.UnionType):
        kind = next(member for member in get_args(kind) if member is not types.NoneType)
    if get_origin(kind) is Annotated:
        kind, converter, *_ = get_args(kind)
        if callable(converter):
            return converter(value)
    return _PLAIN[kind](value) if kind in _PLAIN else value
