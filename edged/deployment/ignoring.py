"""The rules of .gitignore files, as git reads them, with no need of git.

A rule here is matched against one entry and never against its parents, since the walk does not
enter a folder that is left out.
"""

import codecs
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase, translate
from pathlib import Path

Parts = tuple[str, ...]

_ANY_DEPTH = "**"
_TOKEN = re.compile(r"\\(.)|\[([!^]?)(\]?(?:\[:\w+:\]|[^\]])*)\]")
_CLASSES = {
    **{"alnum": "a-zA-Z0-9", "alpha": "a-zA-Z", "digit": "0-9", "xdigit": "0-9a-fA-F"},
    **{"lower": "a-z", "upper": "A-Z", "space": " \t", "blank": " \t"},
}


@dataclass(frozen=True)
class Rule:
    depth: int  # Of the folder that holds its file.
    globs: Parts
    keeps: bool
    only_folders: bool


def parse_rules(text: str, depth: int) -> list[Rule]:
    rules = []
    for raw in text.split("\n"):
        line = re.sub(r"(?<![\\ ]) +$|(?<=\\ ) +$", "", raw.removesuffix("\r"))
        pattern = line.removeprefix("!").removesuffix("/")
        if pattern.strip() and not line.startswith("#"):
            globs = [_glob(part) for part in pattern.removeprefix("/").split("/")]
            if globs[-1] == _ANY_DEPTH:  # All that is inside, but not the folder itself.
                globs.append("*")
            anchor = [] if "/" in pattern else [_ANY_DEPTH]
            rules.append(Rule(depth, (*anchor, *globs), line[0] == "!", line[-1] == "/"))
    return rules


def rules_in(folder: Path) -> list[Rule]:
    file = folder / ".gitignore"
    data = file.read_bytes() if file.is_file() else b""
    # PowerShell writes UTF-16. To miss its rules would send what was meant to stay.
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16", "replace") if wide else os.fsdecode(data).removeprefix("\ufeff")
    return parse_rules(text, len(folder.parts))


def rules_above(folder: Path) -> list[Rule]:
    """Those of the repository that holds an absolute `folder`, unless they leave all of it out."""
    rules: list[Rule] = []
    path = [folder, *folder.parents]
    top = next((index for index, place in enumerate(path) if os.path.exists(place / ".git")), 0)
    for index in range(top, 0, -1):
        rules += rules_in(path[index])
        if _is_ignored(rules, path[index - 1].parts, is_folder=True):
            return []
    return rules


def matcher(rules: list[Rule]) -> Callable[[Parts, str, bool], bool]:
    """Whether a name in a folder is ignored. Most match no rule, which one search shows."""
    may_match = re.compile("|".join(translate(rule.globs[-1]) for rule in rules)).match
    return lambda folder, name, is_folder: (
        bool(may_match(name)) and _is_ignored(rules, (*folder, name), is_folder)
    )


def _is_ignored(rules: list[Rule], parts: Parts, is_folder: bool) -> bool:
    for rule in reversed(rules):
        if (is_folder or not rule.only_folders) and _matches(rule.globs, parts[rule.depth :]):
            return not rule.keeps
    return False


def _matches(globs: Parts, parts: Parts) -> bool:
    if not (globs and parts):
        return globs == parts
    if not fnmatchcase(parts[-1], globs[-1]):
        return False
    reached = {0}  # How many parts the globs so far can cover.
    for glob in globs:
        if glob == _ANY_DEPTH:
            reached = set(range(min(reached, default=len(parts)), len(parts)))
        else:
            reached = {n + 1 for n in reached if n < len(parts) and fnmatchcase(parts[n], glob)}
    return len(parts) in reached


def _glob(part: str) -> str:
    """In fnmatch's words, which lack backslashes, `[^` and named classes."""

    def convert(token: re.Match[str]) -> str:
        if token[1]:
            return f"[{token[1]}]" if token[1] in "*?[" else token[1]
        members = re.sub(r"\[:(\w+):\]", lambda named: _CLASSES.get(named[1], ""), token[3])
        return f"[{'!' if token[2] else ''}{members}]"

    return _TOKEN.sub(convert, part)
