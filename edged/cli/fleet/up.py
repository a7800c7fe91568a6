"""`edged up`: run this machine's controller, dispatcher and computer in one process."""

import argparse
import fcntl
import os
import subprocess
import sys
from pathlib import Path

from edged.cli.fleet import up_settings
from edged.cli.fleet.up_plan import plan_daemons
from edged.cli.fleet.up_settings import CONFIG
from edged.cli.state import LOCK, NEW_SETTINGS, RUNNING, SETTINGS, STATE, down_command
from edged.errors import EdgedError
from edged.files.settings import load_toml
from edged.files.text import read_text
from edged.system import watcher

_FAILED = b"edged: "


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        default=STATE,
        metavar="DIR",
        help="for the daemons' settings, logs, records and deployments (default: %(default)s)",
    )


def add_start_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-d", "--detach", action="store_true", help="return once they are ready; see `edged down`")
    add_folder(parser)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_start_flags(parser)
    text = "first fill a new state folder from a file of `edged backup`"
    parser.add_argument("--restore", type=Path, metavar="FILE", help=text)
    up_settings.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    claim(arguments.state)
    if arguments.restore:
        from edged.fleet.backup import restore

        restore(arguments.restore, arguments.state)
    return start(arguments)


def start(arguments: argparse.Namespace) -> int:
    """The folder has been claimed."""
    folder: Path = arguments.state
    chosen, text = up_settings.settle(arguments)
    up_settings.prepare_config(folder)
    for key in load_toml(folder / CONFIG).section("deployed"):
        setting = key.removesuffix("s")
        if key in ("memory", "idle", "labels") and chosen.get(setting, "auto") not in ("auto", []):
            said = f"{setting} = {chosen[setting]}"
            print(f"{said} in {SETTINGS} overrides that in {CONFIG}.", flush=True)
    words = plan_daemons(folder, chosen)
    for stale in NEW_SETTINGS, RUNNING:
        (folder / stale).unlink(missing_ok=True)
    if not (folder / SETTINGS).exists() or text != read_text(folder / SETTINGS):
        (folder / NEW_SETTINGS).write_text(text, encoding="utf-8")
    return _launch(words, folder, arguments.detach)


def claim(folder: Path) -> None:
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
        if not summary or summary.startswith(_FAILED):
            process.terminate()
            process.wait()
    if not summary:
        raise EdgedError(f"the daemons did not start; their log is {folder / watcher.LOG}")
    if summary.startswith(_FAILED):
        raise EdgedError(summary.removeprefix(_FAILED).decode(errors="replace").strip())
    sys.stdout.buffer.write(summary)
    return 0
