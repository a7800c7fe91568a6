"""Names a graph's nodes, and lets a scenario refer to one by its identifier or its label."""

import copy
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from edged.errors import EdgedError
from edged.files.settings import Section
from edged.lab.graphs.formats import Graph, suffix_of
from edged.lab.overrides import merged
from edged.lab.selection import is_pattern

Aliases = dict[str, list[str]]  # The nodes that another name may stand for.

# Where a scenario names nodes, with * for each item of a table or list.
_IN_VALUES = (
    *("roles.*", "attach.*", "workloads.*.nodes", "links.*.between", "events.*.between"),
    *("events.*.computer", "background.*.source", "background.*.target"),
)
_IN_KEYS = ("computers", "attach", "workloads.*.sessions.rate")


def labels_of(graph: Graph) -> dict[Any, str]:
    labels = {node: data.get("label", data.get("name")) for node, data in graph.nodes.items()}
    return {node: str(label) for node, label in labels.items() if label not in (None, "")}


def name_nodes(file: Path, graph: Graph, by: str | None) -> tuple[dict[Any, str], Aliases]:
    """`by` is "id" or "label". Without it, only GML uses its labels, if they all differ."""
    labels = labels_of(graph)
    by_id = {node: plain_name(str(node)) for node in graph}
    plain = {node: plain_name(label) for node, label in labels.items()}
    uses = Counter(plain.values())
    by_label = by_id | {
        node: name if uses[name] == 1 else f"{name[:36]}_{by_id[node][:11]}"
        for node, name in plain.items()
    }
    if by is None:
        labelled = all("label" in data for data in graph.nodes.values())  # Not merely `name`.
        by = "label" if suffix_of(file) == ".gml" and labelled and len(uses) == len(graph) else "id"
    names = by_label if by == "label" else by_id
    owners: dict[str, Any] = {}
    aliases: Aliases = {}
    for node, name in names.items():
        if owners.setdefault(name, node) != node:
            raise EdgedError(f"{file}: {node!r} and {owners[name]!r} would both be named {name}")
        for alias in dict.fromkeys([by_id[node], by_label[node], plain.get(node, name)]):
            aliases.setdefault(alias, []).append(name)
    return names, aliases


def plain_name(text: str) -> str:
    composed = unicodedata.normalize("NFC", text.strip())
    return re.sub(r"[^\w.-]+", "_", composed)[:48].lstrip(".-") or "_"


def without_aliases(top: Section, nodes: Collection[str], aliases: Aliases) -> Section:
    """The scenario with nodes' own names. Whatever matches a node as it is written stays."""
    if not aliases:
        return top

    def meant(text: Any) -> list[Any]:
        if not isinstance(text, str) or text in nodes:
            return [text]
        if is_pattern(text):
            if any(fnmatchcase(node, text) for node in nodes):
                return [text]
            matches = (alias for alias in aliases if fnmatchcase(alias, text.replace(" ", "_")))
            found = [node for alias in matches for node in aliases[alias] if node in nodes]
            return list(dict.fromkeys(found)) or [text]
        found = [node for node in aliases.get(plain_name(text), []) if node in nodes]
        if len(found) > 1:
            raise top.error(f"{text!r} is the label of {', '.join(found[:8])}; name one of them")
        return found or [text]

    table = copy.deepcopy(dict(top.table))
    for path in _IN_VALUES:
        for holder, key in _places(table, path.split(".")):
            listed = isinstance(holder[key], list)
            names = [n for text in (holder[key] if listed else [holder[key]]) for n in meant(text)]
            holder[key] = names if listed or len(names) > 1 else names[0]
    for path in _IN_KEYS:
        for holder, key in _places(table, path.split(".")):
            if isinstance(written := holder[key], Mapping):
                renamed: dict[str, Any] = {}
                holder[key] = renamed
                for text in sorted(written, key=lambda text: not is_pattern(text)):
                    for name in meant(text):
                        renamed[name] = merged(renamed.get(name), written[text])
    return Section(table, top.file)


def _places(holder: Any, steps: list[str]) -> Iterator[tuple[Any, Any]]:
    keys: list[Any] = []
    if isinstance(holder, dict):
        keys = [key for key in holder if steps[0] in ("*", key)]
    elif isinstance(holder, list) and steps[0] == "*":
        keys = list(range(len(holder)))
    for key in keys:
        yield from _places(holder[key], steps[1:]) if steps[1:] else [(holder, key)]
