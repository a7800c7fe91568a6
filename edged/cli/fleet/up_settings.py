"""The settings of `edged up`: its flags, and the file that remembers them."""

import argparse
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from edged.calls import quoted
from edged.cli import flags
from edged.cli.state import SETTINGS
from edged.client.settings import DEFAULT_DISPATCHER, DISPATCHER_VARIABLE
from edged.daemon.options import count, frame_size, memory_size, seconds
from edged.errors import EdgedError
from edged.files import units
from edged.files.editing import with_value
from edged.files.settings import Section, parse_toml, within
from edged.files.text import read_text
from edged.net.http.admission import parse_origin
from edged.net.http.callbacks import parse_host
from edged.net.wire.address import Address, format_address, ip_version, parse_address
from edged.net.wire.identity import check_name
from edged.placement.settings import as_label
from edged.system.geography import parse_location
from edged.telemetry.retention import Retention

ROLES = ("controller", "computer", "dispatcher")
_CONTROLLER, _COMPUTER, _DISPATCHER = ROLES[:1], ROLES[1:2], ROLES[2:]
CONFIG = "computer.toml"
_NEW_CONFIG = f"# The computer's own lambdas and labels. See also {SETTINGS}.\n[deployed]\n"
_HEADING = "# `edged up` reads this file when it starts, and saves the flags that it is given.\n"


class Setting(NamedTuple):
    roles: tuple[str, ...]  # The daemons that take it as a flag.
    form: str
    check: Callable[[str], object]
    example: str
    help: str
    default: str = ""


def _address(roles: tuple[str, ...], default: str, what: str) -> Setting:
    return Setting(roles, "ADDRESS", parse_address, default, f"the address {what}", default)


def advertised(text: str) -> Address:
    """A port is that of the controller, as others see it. Without one, the result's is 0."""
    bare = text.removeprefix("[").removesuffix("]")
    with suppress(EdgedError):
        address = parse_address(format_address(bare, 0) if ip_version(bare) else f"{text}:0")
        text = address.text
    with suppress(EdgedError):
        if (address := parse_address(text)).host not in ("", "0.0.0.0", "::"):
            return address
    raise EdgedError(f"{quoted(bare)} is not a host name or an IP address that others can reach")


def _lifetime(text: str) -> float:
    return within(units.duration(text), minimum=3, maximum=3650 * 86_400)


_LISTS = ("cors", "label", "callback_host")
_NOT_FOR_JOINING = (
    *("advertise", "certificate_lifetime", "controller", "state_size", "ui"),
    *("node_token_file", "deploy_token_file"),
)
KNOWN = {
    "memory": Setting(
        *(_COMPUTER, "SIZE", memory_size, "2GB"),
        "for warm lambdas; auto is half of this machine's or container's",
        "auto",
    ),
    "idle": Setting(_COMPUTER, "TIME", seconds, "10m", "how long an instance with no call stays"),
    "retention": Setting(
        ROLES, "AMOUNT", Retention.parse, "7d", "the size or age of each daemon's records", "500MB"
    ),
    "max_frame": Setting(ROLES, "SIZE", frame_size, "64MiB", "the longest body", "16MiB"),
    "max_upload": Setting(
        _DISPATCHER, "SIZE", units.size, "10GB", "the longest body for a server or a job, or 2GiB"
    ),
    "state_size": Setting(_CONTROLLER, "SIZE", units.size, "50GB", "for deployed versions", "20GB"),
    "cors": Setting(
        _DISPATCHER, "ORIGIN", parse_origin, "https://example.org", "whose web pages may call"
    ),
    "location": Setting(
        _DISPATCHER, "LAT,LON", parse_location, "43.72,10.40", "by which devices are sent here"
    ),
    "callback_host": Setting(
        _CONTROLLER + _DISPATCHER,
        "HOST",
        parse_host,
        "app.example.org",
        "to which callbacks may go",
    ),
    "job_size": Setting(_DISPATCHER, "SIZE", units.size, "20GB", "for the store of jobs", "4GB"),
    "job_retention": Setting(_DISPATCHER, "TIME", seconds, "24h", "for the results of jobs", "7d"),
    "job_attempts": Setting(_DISPATCHER, "N", count, "10", "the most failures of one job", "5"),
    "token_file": Setting(ROLES, "FILE", str, "client.token", "the token that callers need"),
    "node_token_file": Setting(ROLES, "FILE", str, "node.token", "the token for daemons that join"),
    "deploy_token_file": Setting(_CONTROLLER, "FILE", str, "deploy.token", "the token to deploy"),
    "insecure": Setting(ROLES, "", str, "", "listen beyond loopback without a token"),
    "label": Setting(_COMPUTER, "LABEL", as_label, "gpu", "a label that lambdas can need"),
    "advertise": Setting(
        (), "HOST", advertised, "hub.example.org", "be a hub, which other machines reach at HOST"
    ),
    "name": Setting((), "NAME", check_name, "hub", "this machine's name in its fleet"),
    "certificate_lifetime": Setting(
        (), "TIME", _lifetime, "365d", "of the certificates that a hub gives out", "90d"
    ),
    "outbound": Setting((), "", str, "", "on a joined machine, open no port and dial the hub"),
    "controller": _address((), flags.DEFAULT_CONTROLLER, "of the controller"),
    "dispatcher": _address((), DEFAULT_DISPATCHER, "of the dispatcher"),
    "computer": _address((), flags.DEFAULT_COMPUTER, "of the computer"),
    "http": _address(_DISPATCHER, "127.0.0.1:8080", "for calls over HTTP"),
    "https": Setting(
        *(_DISPATCHER, "ADDRESS", parse_address, "0.0.0.0:8443"),
        "the address for calls with a key; a hub's is port 8443 by default",
    ),
    "ui": Setting(
        *(_CONTROLLER, "ADDRESS", lambda text: text in ("auto", "off") or parse_address(text)),
        "127.0.0.1:6471",
        "the address of the web page, or off; auto is 127.0.0.1:6471 or else a free port",
        "auto",
    ),
}


def flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def add_flags(parser: argparse.ArgumentParser, joining: bool = False) -> None:
    add = parser.add_argument_group(f"settings, which are saved in DIR/{SETTINGS}").add_argument
    for key, setting in KNOWN.items():
        text = setting.help + (f" (default: {setting.default})" if setting.default else "")
        if joining and key in _NOT_FOR_JOINING:
            parser.set_defaults(**{key: None})
        elif joining and key == "http":
            text = f"be a dispatcher too, with HTTP at this address (default: {setting.default})"
            add(flag(key), nargs="?", const=setting.default, metavar=setting.form, help=text)
        elif not setting.form:
            add(flag(key), action=argparse.BooleanOptionalAction, help=text)
        else:
            parse = os.path.abspath if setting.form == "FILE" else flags.checked(_checker(setting))
            action = "append" if key in _LISTS else "store"
            add(flag(key), action=action, type=parse, metavar=setting.form, help=text)


def settle(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """The settings that were chosen, and the file's text with the given flags in it."""
    file: Path = arguments.state / SETTINGS
    text = read_text(file) if file.exists() else _first_text()
    saved = parse_toml(text, file)
    spelling = {key.replace("-", "_"): key for key in saved}
    saved.allow(*(spelling.get(key, key) for key in KNOWN))
    given = {key: value for key in KNOWN if (value := getattr(arguments, key)) is not None}
    values = {key: _read(saved, key, spelling[key]) for key in spelling if key not in given}
    # The other commands follow these variables too.
    for key, name in ("controller", flags.CONTROLLER_VARIABLE), ("dispatcher", DISPATCHER_VARIABLE):
        if address := os.environ.get(name, "").partition(",")[0].strip():
            values[key] = address
    for key, value in given.items():
        text = with_value(text, spelling.get(key, key), value)
    return values | given, text


def prepare_config(folder: Path) -> None:
    """Write the computer's file if there is none, or if it has only the last release's default."""
    file = folder / CONFIG
    released = f"[deployed]\nmemory = {psutil.virtual_memory().total // 2}\n"
    if not file.exists() or file.read_bytes() == released.encode():
        file.write_text(_NEW_CONFIG)


def _checker(setting: Setting) -> Callable[[object], str]:
    def check(value: object) -> str:
        setting.check(str(value))
        return str(value)

    return check


def _read(saved: Section, key: str, spelt: str) -> Any:
    if not KNOWN[key].form:
        return saved.boolean(spelt)
    if KNOWN[key].form == "FILE":
        return str(saved.file_path(spelt))
    return (saved.array if key in _LISTS else saved.get)(spelt, _checker(KNOWN[key]))


def _first_text() -> str:
    text = _HEADING
    for key, setting in KNOWN.items():
        form = '["{}"]' if key in _LISTS else '"{}"' if setting.form else "true"
        example = form.format(setting.example)
        text += f"\n# {setting.help[0].upper()}{setting.help[1:]}.\n# {key} = {example}\n"
    return text
