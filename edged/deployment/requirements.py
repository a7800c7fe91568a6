"""Reads a version's requirements, and hashes them so that equal ones share an environment."""

import hashlib
import json
import re
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from edged.files.settings import as_text, load_toml
from edged.files.text import read_text

# A package by name, or an option that names no file. Any other line may depend on the folder.
_SELF_CONTAINED = re.compile(
    r"(?!.*\.(whl|zip|tar\.gz)\b)\w[\w.-]*\s*(\[.*\])?\s*([<>=!~;(][^/]*|--hash.*)?"
    r"|[^@]*(@|-i|--(extra-)?index-url|-f|--find-links)[\s=]*[\w+]*https?://.*"
    r"|--(pre|no-index|only-binary.*|no-binary.*)"
)


@dataclass(frozen=True)
class Requirements:
    key: str
    file: str  # In the version's folder; empty if nothing is to be installed.
    python: str  # An interpreter's path, or the versions that would do.
    names_index: bool


def read_requirements(folder: Path, version: str) -> Requirements:
    file, python = "", sys.executable
    lines: list[str] = []
    alone = False  # Whether the lines do not tell all.
    if (folder / "requirements.txt").exists():
        file = "requirements.txt"
        text = read_text(folder / file).replace("\\\n", " ")
        lines = [re.sub(r"(^|\s)#.*", "", line) for line in text.splitlines()]
    elif (folder / "pyproject.toml").exists():
        file = "pyproject.toml"
        top = load_toml(folder / file)
        project, tool = top.section("project"), top.section("tool")
        lines = project.array("dependencies", as_text, [])
        python = project.text("requires-python", python)
        dynamic = "dependencies" in project.array("dynamic", as_text, [])
        alone = dynamic or "dependencies" in tool.section("poetry") or bool(lines and "uv" in tool)
    lines = sorted({_normal(line) for line in lines if line.strip()})
    alone = alone or not all(map(_SELF_CONTAINED.fullmatch, lines))
    machine = sys.base_prefix, sysconfig.get_config_var("SOABI")
    spec = "" if python == sys.executable else python
    told = json.dumps([machine, spec, version if alone else lines])
    key = hashlib.sha256(told.encode()).hexdigest()[:32]
    names_index = any(line.startswith(("-i", "--index-url")) for line in lines)
    return Requirements(key, file if lines or alone else "", python, names_index)


def _normal(line: str) -> str:
    line = re.sub(r"\s*([<>=!~,]+)\s*", r"\1", " ".join(line.split()))
    return re.sub(r"^\w[\w-]*", lambda name: name[0].lower().replace("_", "-"), line)
