"""The state folder of `edged up`, through which other commands find its daemons."""

import shlex
from pathlib import Path

from edged.client.discovery import LOCK as LOCK
from edged.client.discovery import RUNNING as RUNNING
from edged.client.discovery import read_object
from edged.telemetry.reading import STATE as STATE

SETTINGS = "edged-up.toml"
NEW_SETTINGS = f"{SETTINGS}.new"  # It replaces them once the daemons have started with it.
DEPLOY_TOKEN = "deploy.token"


def down_command(folder: Path) -> str:
    return "edged down" + (f" --state {shlex.quote(str(folder))}" if folder != STATE else "")


def running(key: str, folder: Path = STATE) -> str:
    """What the daemons have written under a key, or nothing."""
    return str(read_object(folder / RUNNING).get(key, ""))
