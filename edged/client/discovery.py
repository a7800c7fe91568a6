"""Finds the fleet to use when none is named: that of a state folder, or else the saved login."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from edged.client.settings import DEFAULT_DISPATCHER, DISPATCHER_VARIABLE
from edged.errors import EdgedError
from edged.telemetry.reading import STATE

LOCK = "up.pid"
RUNNING = "up.json"  # The daemons' addresses while they are up, and what a stop waits for.
IDENTITY = "identity"  # A state folder's credentials. A login's folder has the same files.
CA = "ca.pem"
CREDENTIALS = "credentials.pem"  # The certificate and its key, so that one rename renews them.
FLEET = "fleet.json"  # The hub's addresses.


class Fleet(NamedTuple):
    addresses: dict[str, Any]  # By role.
    credentials: Path | None = None  # Their folder.

    def tls_for(self, address: str) -> tuple[str, str] | None:
        """The authority's file and ours. They are not offered to any other daemon."""
        if self.credentials is None or address not in self.addresses.values():
            return None
        return str(self.credentials / CA), str(self.credentials / CREDENTIALS)


def login_folder() -> Path:
    base = os.environ.get("XDG_CONFIG_HOME", "")
    return Path(base if os.path.isabs(base) else os.path.expanduser("~/.config"), "edged")


def find_fleet(state: Path = STATE) -> Fleet:
    own, login = state / IDENTITY, login_folder()
    if not os.path.exists(state / LOCK):
        if state != STATE:
            raise EdgedError(f"{state} is not a state folder of `edged up` or `edged join`")
        return Fleet(read_object(login / FLEET), login) if _read(login / CA) else Fleet({})
    addresses = read_object(own / FLEET) | read_object(state / RUNNING)
    if not (authority := _read(own / CA)):
        return Fleet(addresses)
    # A joined machine may not administer its fleet, but whoever has logged in on it may.
    has_joined = "controller" in read_object(own / FLEET)
    return Fleet(addresses, login if has_joined and _read(login / CA) == authority else own)


def default_dispatchers(state: Path = STATE) -> list[str]:
    given = os.environ.get(DISPATCHER_VARIABLE, "").strip()
    return str(given or find_fleet(state).addresses.get("dispatcher", DEFAULT_DISPATCHER)).split(
        ","
    )


def read_object(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    with suppress(ValueError):
        if isinstance(value := json.loads(_read(path)), dict):
            return value
    return {}


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
