"""Reads a version's requirements, and hashes them so that equal ones share an environment."""

import hashlib
import json
import re
import sys
import sysconfig
from dataclasses import dataclass, field
from pathlib import Path

from edged.deployment import poetry
from edged.files.settings import Section, as_text, load_toml
from edged.files.text import read_text

LIST, PROJECT, LOCK = "requirements.txt", "pyproject.toml", "uv.lock"

# A package by name, or an option that names no file. Any other line may depend on the folder.
# Read at import: before Python 3.12, threads that ask sysconfig together can be told None.
_MACHINE = sys.base_prefix, sysconfig.get_config_var("SOABI")
_SELF_CONTAINED = re.compile(
    r"(?!.*\.(whl|zip|tar\.gz)\b)\w[\w.-]*\s*(\[.*\])?\s*([<>=!~;(][^/]*|--hash.*)?"
    r"|[^@]*(@|-i|--(extra-)?index-url|-f|--find-links)[\s=]*[\w+]*https?://.*"
    r"|--(pre|no-index|only-binary.*|no-binary.*)"
)
_NESTED = re.compile(r"(?:-[rc]|--requirement|--constraint)[\s=]*(.+)")
_LOCKED_PATH = re.compile(r'\b(editable|directory|path|virtual) = "(?!\."|/)')


@dataclass(slots=True)
class Requirements:
    key: str = ""  # That of the dependencies, and after a dash the version if it has a package.
    file: str = ""  # In the version's folder; empty if no dependency is to be installed.
    python: str = ""  # The versions that would do.
    preferred_python: str = ""
    flags: list[str] = field(default_factory=list)  # For `uv pip install`.
    texts: dict[str, str] = field(default_factory=dict)  # By flag, the files to give in its place.
    indexes: list[str] = field(default_factory=list)  # Those that uv would not find by itself.
    first_index: bool = False  # uv's rule, where pip takes the best release that any index has.
    names_index: bool = False
    names_default_index: bool = False
    is_package: bool = False
    has_scripts: bool = False


def read_requirements(folder: Path, version: str) -> Requirements:
    top, uv_file = toml_if_any(folder / PROJECT), toml_if_any(folder / "uv.toml")
    project, tool = top.section("project"), top.section("tool")
    wants = _read_project(top, uv_file)
    if (folder / ".python-version").is_file():
        pin = re.search(r"^[a-z@-]*(3\.\d+)", read_text(folder / ".python-version"), re.MULTILINE)
        wants.preferred_python = pin[1] if pin else ""
    lines: list[str] = []
    more = [wants.preferred_python]  # What else the environment depends on.
    dynamic = "dependencies" in project.array("dynamic", as_text, [])
    if top.table and (folder / LOCK).exists():
        wants.file, lock = LOCK, read_text(folder / LOCK)
        wants.indexes = sorted(set(re.findall(r'\bregistry = "(.*?)"', lock)))
        more += [lock, repr(top.table), repr(uv_file.table)]
        alone = dynamic or bool(_LOCKED_PATH.search(lock))  # Whether the text does not tell all.
    elif (folder / LIST).exists():
        wants.file, lines = LIST, lines_of(folder / LIST)
        _read_pips_options(wants, folder / LIST)
        alone = bool(lines) and wants.first_index
    elif poetry.manages(top):
        wants.file, lines = PROJECT, poetry.dependencies(top)
        pins = poetry.pins(toml_if_any(folder / "poetry.lock"))
        wants.texts = {"-r": "\n".join(lines), "-c": "\n".join(pins)}
        wants.indexes, wants.first_index = poetry.sources(top), True
        wants.names_index |= bool(wants.indexes)
        more += pins + wants.indexes
        alone = bool(uv_file.table) or "uv" in tool
    else:
        wants.file, lines = PROJECT, project.array("dependencies", as_text, [])
        alone = dynamic or (bool(lines) and wants.first_index)
    if not (lines or alone or wants.file == LOCK):
        wants.file = ""
    wants.key = key_of(wants.python, lines, alone, version, *filter(None, more + wants.flags))
    wants.key += f"-{version[:32]}" if wants.is_package else ""
    return wants


def key_of(python: str, lines: list[str], alone: bool, version: str, *more: str) -> str:
    lines = sorted(set(map(_normal, lines)))
    alone = alone or not all(map(_SELF_CONTAINED.fullmatch, lines))
    told = json.dumps([_MACHINE, python, version if alone else lines, *more])
    return hashlib.sha256(told.encode()).hexdigest()[:32]


def _read_project(top: Section, uv_file: Section) -> Requirements:
    project, tool = top.section("project"), top.section("tool")
    settings = uv_file if uv_file.table else tool.section("uv")
    indexes, both = settings.sections("index"), {*settings, *settings.section("pip")}
    default = "index-url" in both or any(index.boolean("default", False) for index in indexes)
    scripts = bool(project.section("scripts").table or tool.section("poetry").table.get("scripts"))
    is_built = scripts or ("build-system" in top and ("project" in top or "poetry" in tool))
    is_built = tool.section("poetry").boolean("package-mode", is_built)
    return Requirements(
        python=project.text("requires-python", "") or poetry.python(top),
        first_index=bool(uv_file.table) or "uv" in tool,
        names_index=default or bool(indexes) or "extra-index-url" in both,
        names_default_index=default,
        is_package=tool.section("uv").boolean("package", is_built),
        has_scripts=scripts,
    )


def _read_pips_options(wants: Requirements, file: Path) -> None:
    """Those that uv would ignore or read otherwise, in the file and in those that it names."""
    files, flags = [file.resolve()], set()
    for path in files:
        for line in lines_of(path):
            if nested := _NESTED.fullmatch(line):
                named = (path.parent / nested[1].strip("\"'")).resolve()
                files += [named] if named.is_file() and named not in files else []
            if re.search(r"\s--hash\b", line):
                flags.add("--require-hashes")
            elif line.startswith("-"):
                flags |= {"--pre"} & set(line.split())
                hosts = re.findall(r"--trusted-host[\s=]+(\S+)", line)
                flags |= {f"--trusted-host={host}" for host in hosts}
                if re.search(r"(^|\s)(-i|--index-url)", line):
                    wants.names_index = wants.names_default_index = True
                    flags.add("--no-config")  # An index in the user's uv.toml would compete.
    wants.flags = sorted(flags)


def toml_if_any(path: Path) -> Section:
    return load_toml(path) if path.exists() else Section({}, path)


def lines_of(path: Path) -> list[str]:
    text = re.sub(r"(?m)^\s*#.*", "", read_text(path)).replace("\\\n", " ")
    return list(filter(None, (re.sub(r"\s#.*", "", line).strip() for line in text.splitlines())))


def _normal(line: str) -> str:
    line = re.sub(r"\s*([<>=!~,]+)\s*", r"\1", " ".join(line.split()))
    return re.sub(r"^\w[\w-]*", lambda name: name[0].lower().replace("_", "-"), line)
