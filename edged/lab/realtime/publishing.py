"""Writes the folder from which a scenario's lambdas are deployed."""

import os
import shutil
from pathlib import Path

import tomli_w

from edged.deployment.manifest import MANIFEST
from edged.lab.model import Scenario

_BY_PRODUCTS = shutil.ignore_patterns(".*", "*.db", "*.db-*", "__pycache__", MANIFEST)
_NEED_NO_FILES = ("simulated", "echo")


def write_folder(scenario: Scenario, folder: Path) -> None:
    """With the files beside the scenario, if any of its lambdas could need them."""
    tables = {name: each.table for name, each in scenario.deployed.items()}
    if any(table["kind"] not in _NEED_NO_FILES for table in tables.values()):
        shutil.copytree(scenario.folder, folder, True, _left_out, _link_or_copy)
    folder.mkdir(exist_ok=True)
    (folder / MANIFEST).write_text(tomli_w.dumps({"lambdas": tables}), encoding="utf-8")


def _left_out(parent: str, names: list[str]) -> set[str]:
    environments = {name for name in names if os.path.isfile(Path(parent, name, "pyvenv.cfg"))}
    return (_BY_PRODUCTS(parent, names) - {".gitignore"}) | environments


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
