"""Turns the settings of `edged up` into the words of roles.py: alone, as a hub, or as joined."""

import json
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edged.cli.fleet.up_settings import CONFIG, KNOWN, ROLES, advertised, flag
from edged.cli.state import DEPLOY_TOKEN
from edged.client.discovery import CA, FLEET, IDENTITY, read_object
from edged.errors import EdgedError
from edged.files import units
from edged.net.wire.access import DEPLOY_TOKEN_VARIABLE, NODE_TOKEN_VARIABLE, read_token
from edged.net.wire.address import format_address, parse_address

Values = dict[str, Any]

_OWN_TOKENS = {
    "node_token_file": ("node.token", NODE_TOKEN_VARIABLE),
    "deploy_token_file": (DEPLOY_TOKEN, DEPLOY_TOKEN_VARIABLE),
}
_HTTPS_PORT = 8443


def plan_daemons(folder: Path, chosen: Values) -> list[str]:
    defaults = {key: setting.default for key, setting in KNOWN.items()}
    if hub := read_object(folder / IDENTITY / FLEET).get("controller"):
        return _joined(chosen, defaults, parse_address(hub).host)
    if chosen.get("outbound"):
        raise EdgedError("--outbound is for a machine that has joined a hub")
    if chosen.get("advertise"):
        return _hub(chosen, defaults)
    if chosen.get("https"):
        raise EdgedError("--https needs the certificate of a hub: give --advertise HOST too")
    (folder / IDENTITY / CA).unlink(missing_ok=True)  # Of an earlier hub. Commands go by it.
    values = defaults | chosen
    if read_token(values["token_file"]):
        for key, (name, variable) in _OWN_TOKENS.items():
            if not read_token(values[key], variable):
                values[key] = _own_token(folder / name)
    return ["null", *_words(ROLES, values)]


def _hub(chosen: Values, defaults: Values) -> list[str]:
    public = advertised(chosen["advertise"])
    values = _on_all_addresses(defaults, public.host) | chosen
    values["https"] = values["https"] or format_address(_wildcard(public.host), _HTTPS_PORT)
    own = {parse_address(values[key]).host for key in (*ROLES, "https")} - {"", "0.0.0.0", "::"}
    fleet = {
        "name": values["name"] or "hub",
        "hosts": [public.host, *sorted(own)],
        "lifetime": units.duration(values["certificate_lifetime"]),
    }
    values["more controller"] = [f"--advertise={public.text}"] if public.port else []
    return [json.dumps(fleet), *_words(ROLES, values)]


def _joined(chosen: Values, defaults: Values, hub: str) -> list[str]:
    if chosen.get("advertise") or chosen.get("name"):
        raise EdgedError("this machine has joined a hub, so it takes no --advertise or --name")
    values = _on_all_addresses(defaults, hub) | {"http": ""} | chosen
    if values["outbound"]:
        values |= {role: f"unix:{role}.sock:mode=600" for role in ROLES}
    roles = ROLES[1:] if values["http"] or values["https"] else ROLES[1:2]
    fleet = {"any_port": [role for role in roles if role not in chosen]}
    return [json.dumps(fleet), *_words(roles, values)]


def _wildcard(host: str) -> str:
    return "::" if ":" in host else "0.0.0.0"


def _on_all_addresses(defaults: Values, host: str) -> Values:
    ports = {role: parse_address(defaults[role]).port for role in ROLES}
    return defaults | {role: format_address(_wildcard(host), port) for role, port in ports.items()}


def _own_token(file: Path) -> str:
    """The callers' token lets nobody join or deploy, so those need tokens of their own."""
    if not (file.exists() and file.stat().st_size):
        file.touch(0o600)
        file.write_text(f"{secrets.token_urlsafe(32)}\n")
    return str(file.absolute())


def _words(roles: tuple[str, ...], values: Values) -> Iterator[str]:
    for role in roles:
        name = role if role == "controller" else values["name"] or role
        yield from (f"edged-{role}", f"--name={name}", f"--listen={values[role]}")
        yield from values.get(f"more {role}", ())
        if role == "computer":  # Its folder stays when its name changes.
            yield from (f"--config={CONFIG}", "--state=computer.db.deployed/computer-computer")
        for key, setting in KNOWN.items():
            if (value := values[key]) and role in setting.roles:
                for each in value if isinstance(value, list) else [value]:
                    yield flag(key) if each is True else f"{flag(key)}={each}"
