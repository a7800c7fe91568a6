"""Selects a scenario's nodes by name, or by a pattern such as `edge*`."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from edged.errors import EdgedError
from edged.files.settings import Section, as_text, suggestion


def is_pattern(text: str) -> bool:
    return any(mark in text for mark in "*?[")


def matching(pattern: str, nodes: Collection[str], what: str = "node") -> list[str]:
    if is_pattern(pattern):
        found = [node for node in nodes if fnmatchcase(node, pattern)]
    else:
        found = [pattern] if pattern in nodes else []
    if not found:
        raise EdgedError(f"no {what} matches {pattern!r}; {suggestion(pattern, nodes)}")
    return found


def select(section: Section, key: str, nodes: Collection[str]) -> tuple[str, ...]:
    """The nodes that a name, a pattern or a list of them gives."""
    groups = section.array(key, lambda value: matching(as_text(value), nodes))
    if not groups:
        raise section.error("name at least one node", key)
    return tuple(dict.fromkeys(node for group in groups for node in group))


def keys_by_node(section: Section, nodes: Collection[str], what: str) -> dict[str, list[str]]:
    """For a table whose keys are names or patterns: each node's keys, its own name last."""
    keys: dict[str, list[str]] = {}
    for key in sorted(section, key=lambda key: not is_pattern(key)):
        try:
            for node in matching(key, nodes, what):
                keys.setdefault(node, []).append(key)
        except EdgedError as error:
            raise section.error(str(error), key) from None
    return keys
