"""Translates a Poetry project into requirements, since uv reads neither its tables nor its lock."""

import re
from collections import Counter

from edged.files.settings import Section, as_text

_CLAUSE = re.compile(r"(\^|~=?|[<>!=]=?|)\s*(\d[^\s,]*)")


def manages(top: Section) -> bool:
    return "poetry" in top.section("tool") or (top.folder / "poetry.lock").exists()


def python(top: Section) -> str:
    """A range with alternatives cannot be translated, so any version will do."""
    written = _table(top).section("dependencies").text("python", "")
    return "" if "|" in written else _specifier(written)


def dependencies(top: Section) -> list[str]:
    if lines := top.section("project").array("dependencies", as_text, []):
        return lines
    table = _table(top).section("dependencies")
    for name in (name for name in table if name != "python"):
        short = Section({"version": table.table[name]}, table.file, f"{table.path}.{name}")
        choices = [short] if isinstance(table.table[name], str) else table.sections(name)
        lines += [_line(name, each) for each in choices if not each.boolean("optional", False)]
    return lines


def pins(lock: Section) -> list[str]:
    """The locked versions, as constraints. Of several versions, each has its markers."""
    packages = lock.sections("package")
    counts = Counter(package.text("name") for package in packages)
    lines = []
    for package in packages:
        name, markers = package.text("name"), package.table.get("markers")
        markers = markers.get("main") if isinstance(markers, dict) else markers
        if counts[name] == 1 or markers:
            lines.append(f"{name}=={package.text('version')}" + f" ; {markers}" * bool(markers))
    return lines


def sources(top: Section) -> list[str]:
    return [source.text("url") for source in _table(top).sections("source") if "url" in source]


def _table(top: Section) -> Section:
    return top.section("tool").section("poetry")


def _line(name: str, wanted: Section) -> str:
    if extras := wanted.array("extras", as_text, []):
        name += f"[{','.join(extras)}]"
    if "|" in wanted.text("version", "") + wanted.text("python", ""):
        raise wanted.error("write one range, without ||, or export a requirements.txt")
    if "git" in wanted:
        revision = "".join(f"@{wanted.text(k)}" for k in ("rev", "tag", "branch") if k in wanted)
        inside = f"#subdirectory={wanted.text('subdirectory')}" if "subdirectory" in wanted else ""
        line = f"{name} @ git+{wanted.text('git')}{revision}{inside}"
    elif "path" in wanted or "url" in wanted:
        line = f"{name} @ {wanted.text('url', '') or wanted.file_path('path').as_uri()}"
    else:
        line = name + _specifier(wanted.text("version", ""))
    pythons = _CLAUSE.findall(_specifier(wanted.text("python", "")))
    markers = [f"python_{'full_' * (v.count('.') > 1)}version {op} '{v}'" for op, v in pythons]
    markers += [f"sys_platform == '{wanted.text('platform')}'"] if "platform" in wanted else []
    markers += [f"({wanted.text('markers')})"] if "markers" in wanted else []
    return f"{line} ; {' and '.join(markers)}" if markers else line


def _specifier(written: str) -> str:
    clauses = []
    for operator, version in _CLAUSE.findall(written):
        if operator in ("^", "~"):
            parts = [int(part) for part in re.split(r"[^\d.]", version)[0].split(".") if part]
            first_not_zero = next((n for n, part in enumerate(parts) if part), len(parts) - 1)
            raised = first_not_zero if operator == "^" else min(1, len(parts) - 1)
            limit = ".".join(map(str, [*parts[:raised], parts[raised] + 1]))
            clauses.append(f">={version},<{limit}")
        else:
            clauses.append(("==" if operator in ("", "=") else operator) + version)
    return ",".join(clauses)
