"""`edged up`: run a controller, a dispatcher and a computer in one process on this machine."""

import argparse
import fcntl
import os
import secrets
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edged.cli.fleet import up_settings
from edged.cli.fleet.up_settings import CONFIG, KNOWN, ROLES, flag
from edged.cli.state import DEPLOY_TOKEN, LOCK, NEW_SETTINGS, RUNNING, SETTINGS, STATE, down_command
from edged.errors import EdgedError
from edged.files.settings import load_toml
from edged.files.text import read_text
from edged.net.wire.access import DEPLOY_TOKEN_VARIABLE, NODE_TOKEN_VARIABLE, read_token
from edged.system import watcher

_OWN_TOKENS = {
    "node_token_file": ("node.token", NODE_TOKEN_VARIABLE),
    "deploy_token_file": (DEPLOY_TOKEN, DEPLOY_TOKEN_VARIABLE),
}


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        default=STATE,
        metavar="DIR",
        help="for the daemons' settings, logs, records and deployments (default: %(default)s)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-d", "--detach", action="store_true", help="return once they are ready; see `edged down`")
    add_folder(parser)
    up_settings.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    folder: Path = arguments.state
    _claim(folder)
    values, text = up_settings.settle(arguments)
    up_settings.prepare_config(folder)
    for key in load_toml(folder / CONFIG).section("deployed"):
        if key in ("memory", "idle") and values[key] != KNOWN[key].default:
            print(f"{key} = {values[key]} in {SETTINGS} overrides that in {CONFIG}.", flush=True)
    for stale in NEW_SETTINGS, RUNNING:
        (folder / stale).unlink(missing_ok=True)
    if not (folder / SETTINGS).exists() or text != read_text(folder / SETTINGS):
        (folder / NEW_SETTINGS).write_text(text, encoding="utf-8")
    if read_token(values["token_file"]):
        for key, (name, variable) in _OWN_TOKENS.items():
            if not read_token(values[key], variable):
                values[key] = _own_token(folder / name)
    words = [word for role in ROLES for word in _daemon_words(role, values)]
    return _launch(words, folder, arguments.detach)


def _own_token(file: Path) -> str:
    """The callers' token lets nobody join or deploy, so those need tokens of their own."""
    if not (file.exists() and file.stat().st_size):
        file.touch(0o600)
        file.write_text(f"{secrets.token_urlsafe(32)}\n")
    return str(file.absolute())


def _daemon_words(role: str, values: dict[str, Any]) -> Iterator[str]:
    yield from (f"edged-{role}", f"--name={role}", f"--listen={values[role]}")
    if role == "computer":
        yield f"--config={CONFIG}"
    for key, value in values.items():
        if value and role in KNOWN[key].roles:
            for each in value if isinstance(value, list) else [value]:
                yield flag(key) if each is True else f"{flag(key)}={each}"


def _claim(folder: Path) -> None:
    """Lock the folder's pid file, and make it standard input for the daemons to inherit."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / LOCK).exists() and set(os.listdir(folder)) - {SETTINGS, CONFIG}:
        raise EdgedError(f"{folder} holds files that `edged up` did not make: name another --state")
    lock = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o644)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise EdgedError(
            f"the daemons of {folder} are up already; `{down_command(folder)}` stops them"
        ) from None
    os.dup2(lock, 0)
    os.set_inheritable(0, True)
    watcher.write_pid(os.getpid())
    (folder / ".gitignore").write_text("*\n")


def _launch(words: list[str], folder: Path, detach: bool) -> int:
    """The daemons get a new interpreter, which holds none of the command line's modules."""
    program = [sys.executable, "-P", "-m", "edged.cli.fleet.roles", down_command(folder), *words]
    if not detach:
        os.chdir(folder)
        os.execv(program[0], program)
    command = watcher.command(program)
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, start_new_session=True)
    summary = b""
    try:
        assert process.stdout is not None
        summary = process.stdout.read()  # The daemons close it when they are ready.
    finally:
        if not summary:
            process.terminate()
            process.wait()
    if not summary:
        raise EdgedError(f"the daemons did not start; their log is {folder / watcher.LOG}")
    sys.stdout.buffer.write(summary)
    return 0
