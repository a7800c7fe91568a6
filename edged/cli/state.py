"""The state folder of `edged up`, through which other commands find its daemons."""

import json
import shlex
from contextlib import suppress
from pathlib import Path

from edged.telemetry.reading import STATE as STATE

LOCK = "up.pid"
SETTINGS = "edged-up.toml"
NEW_SETTINGS = f"{SETTINGS}.new"  # It replaces them once the daemons have started with it.
RUNNING = "up.json"  # The daemons' addresses while they are up, and what a stop waits for.
DEPLOY_TOKEN = "deploy.token"


def down_command(folder: Path) -> str:
    return "edged down" + (f" --state {shlex.quote(str(folder))}" if folder != STATE else "")


def running(key: str, folder: Path = STATE) -> str:
    """What the daemons have written under a key, or nothing."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads((folder / RUNNING).read_bytes())[key])
    return ""
