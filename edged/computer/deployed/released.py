"""Finds the environments that edged 0.2.0 made, so that an upgrade changes nothing that is served.

It hashed less of a project. To install its versions anew would need the network, and could fail.
"""

import json
from contextlib import suppress
from pathlib import Path

from edged.deployment.disk import Disk
from edged.deployment.requirements import LIST, PROJECT, key_of, lines_of, toml_if_any
from edged.errors import EdgedError
from edged.files.settings import as_text


def released_keys(disk: Disk) -> dict[str, str]:
    """By version. Call it before any version is added: the first answer is saved for good."""
    saved = disk.folder / "released.json"
    with suppress(OSError, ValueError):
        return dict(json.loads(saved.read_text()))
    keys = {}
    for folder in disk.folder.glob("versions/*"):
        with suppress(EdgedError):
            keys[folder.name] = _key(folder)
    with suppress(OSError):  # On a full disk, what is there already must still be served.
        disk.write(saved.name, json.dumps(keys).encode())
    return keys


def _key(folder: Path) -> str:
    if (folder / LIST).exists():
        return key_of("", lines_of(folder / LIST), False, folder.name)
    top = toml_if_any(folder / PROJECT)
    project, tool = top.section("project"), top.section("tool")
    lines = project.array("dependencies", as_text, [])
    alone = "dependencies" in [*project.array("dynamic", as_text, []), *tool.section("poetry")]
    alone = alone or bool(lines and "uv" in tool)
    return key_of(project.text("requires-python", ""), lines, alone, folder.name)
