"""Changes a scenario's TOML data by dotted keys, for `--set` and campaigns."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from edged.errors import EdgedError

_PART = re.compile(
    r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'\[\]\s]+))\s*(?:\[(\d{1,9})\])?\s*(?:\.(?=.)|$)"""
)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` words. A value that is not TOML is text, so that it needs no quotes."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise EdgedError(f"--set takes KEY=VALUE, not {assignment!r}")
        overrides.pop(key, None)  # The last one given is applied last.
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            if text.startswith(("[", "{")):
                raise EdgedError(
                    f"--set {key}: {text} is not valid TOML; put the text within it in quotes"
                ) from None
            overrides[key] = text
    return overrides


def overridden(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with the overrides applied in order. A table is merged; None or "" removes a key."""
    result = copy.deepcopy(dict(table))
    for key, value in overrides.items():
        *way, last = _steps(key)
        holder: Any = result
        for step in way:
            _check_step(holder, step, key)
            holder = holder[step] if isinstance(step, int) else holder.setdefault(step, {})
        _check_step(holder, last, key)
        old = holder[last] if isinstance(last, int) else holder.get(last)
        if value not in (None, ""):
            holder[last] = merged(old, value)
        elif old is not None:
            del holder[last]
    return result


def merged(base: Any, changes: Any) -> Any:
    """Tables are merged key by key. Anything else, and a table of another `kind`, replaces."""
    if not isinstance(changes, Mapping):
        return copy.deepcopy(changes)
    if not isinstance(base, Mapping) or (
        "kind" in base and changes.get("kind", base["kind"]) != base["kind"]
    ):
        base = {}
    both = {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}
    return {key: value for key, value in both.items() if value not in (None, "")}


def _steps(key: str) -> list[str | int]:
    steps: list[str | int] = []
    position = 0
    while position < len(key) or not steps:
        part = _PART.match(key, position)
        if part is None:
            raise EdgedError(f"{key!r} is not a key such as workloads.main.rate or links[2].delay")
        steps.append(part[1] or part[2] or part[3] or "")
        if part[4]:
            steps.append(int(part[4]) - 1)
        position = part.end()
    return steps


def _check_step(holder: object, step: str | int, key: str) -> None:
    if isinstance(step, int):
        count = len(holder) if isinstance(holder, list) else 0
        if not 0 <= step < count:
            raise EdgedError(f"cannot set {key}: that list has {count} items, counted from 1")
    elif isinstance(holder, list):
        raise EdgedError(f"cannot set {key}: say which item has {step!r}, as in links[1].delay")
    elif not isinstance(holder, dict):
        raise EdgedError(f"cannot set {key}: {step!r} would be inside {holder!r}, not a table")
