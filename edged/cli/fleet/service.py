"""`edged service`: have systemd run a state folder's `edged up`, now and after each reboot."""

import argparse
import os
import pwd
import re
import subprocess
import sys
from pathlib import Path

from edged.calls import DEFAULT_TIMEOUT
from edged.cli.fleet import down
from edged.cli.fleet.up import add_folder
from edged.client.discovery import LOCK, login_folder
from edged.errors import EdgedError

_SYSTEM_UNITS = Path("/etc/systemd/system")
_UNIT = """\
# Written by `edged service install`. Use `systemctl edit` to add to it.
[Unit]
Description=edged
{ordering}StartLimitIntervalSec=0

[Service]
Type=exec
{user}Environment={path}
ExecStart={command}
Restart=on-failure
RestartSec=2
# A worker that runs out of memory costs one call, and is replaced.
OOMPolicy=continue
# Only the daemons get SIGTERM. They wait up to 30 s for calls, and then end their workers.
KillMode=mixed
TimeoutStopSec=50
NoNewPrivileges=yes

[Install]
WantedBy={target}
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=("install", "uninstall"))
    add("--user", action="store_true", help="a unit of your own, which needs no root")
    add("--unit", default="edged", metavar="NAME", help="the unit's name (default: %(default)s)")
    add_folder(parser)


def run(arguments: argparse.Namespace) -> int:
    if not re.fullmatch(r"\w[\w.-]{0,100}", arguments.unit, re.A):
        raise EdgedError("--unit: write a name of letters, digits and dashes")
    if os.geteuid() and not arguments.user:
        raise EdgedError("a system unit needs root: run this with sudo, or give --user")
    folder = login_folder().parent / "systemd/user" if arguments.user else _SYSTEM_UNITS
    unit = folder / f"{arguments.unit.removesuffix('.service')}.service"
    (_install if arguments.action == "install" else _uninstall)(unit, arguments)
    return 0


def unit_text(state: Path, for_user: bool) -> str:
    """A system unit runs as the folder's owner."""
    words = [sys.executable, "-P", "-m", "edged", "up", "--state", str(state)]
    network = "Wants=network-online.target\nAfter=network-online.target\n"
    return _UNIT.format(
        ordering="" if for_user else network,
        user="" if for_user else f"User={state.stat().st_uid}\n",
        path=_quoted(f"PATH={os.environ.get('PATH', os.defpath)}"),
        command=" ".join([_quoted(words[0]), *(_quoted(w).replace("$", "$$") for w in words[1:])]),
        target="default.target" if for_user else "multi-user.target",
    )


def _quoted(word: str) -> str:
    escaped = re.sub(r'[\\"\x00-\x1f]', lambda found: f"\\x{ord(found[0]):02x}", word)
    return f'"{escaped.replace("%", "%%")}"'


def _install(unit: Path, arguments: argparse.Namespace) -> None:
    state = arguments.state.resolve()
    if not (state / LOCK).exists():
        raise EdgedError(f"run `edged up` or `edged join` first: {arguments.state} is not in use")
    text = unit_text(state, arguments.user)
    folder_words = text.partition('"--state"')[2].partition("\n")[0]
    if unit.exists() and f"{folder_words}\n" not in unit.read_text():
        raise EdgedError(f"{unit} runs something else: uninstall it, or give another --unit")
    unit.parent.mkdir(parents=True, exist_ok=True)
    unit.write_text(text)
    print(f"Wrote {unit}.", flush=True)
    _systemctl(arguments, "daemon-reload")
    _systemctl(arguments, "enable", unit.name)
    if arguments.user and _run("loginctl", "enable-linger"):
        name = pwd.getpwuid(os.geteuid()).pw_name
        print(f"It runs only while you are logged in, until `sudo loginctl enable-linger {name}`.")
    down.run(argparse.Namespace(state=state, timeout=DEFAULT_TIMEOUT))
    _systemctl(arguments, "restart", unit.name)
    print(f"systemd now runs it as {unit.name}. Its log is {state / 'up.log'}.")


def _uninstall(unit: Path, arguments: argparse.Namespace) -> None:
    if not unit.exists():
        raise EdgedError(f"there is no {unit}")
    try:
        _systemctl(arguments, "disable", "--now", unit.name)
    finally:
        unit.unlink()
        print(f"Deleted {unit}. The state folder is kept, and `edged up` starts it again.")
    _systemctl(arguments, "daemon-reload")


def _systemctl(arguments: argparse.Namespace, *words: str) -> None:
    command = ["systemctl", *["--user"] * arguments.user, *words]
    if cause := _run(*command):
        raise EdgedError(f"`{' '.join(command)}` failed: {cause}")


def _run(*command: str) -> str:
    """Why it failed, or nothing."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=90)
    except (OSError, subprocess.TimeoutExpired) as error:
        return getattr(error, "strerror", None) or "it took too long"
    return (done.stderr.strip() or f"status {done.returncode}") if done.returncode else ""
