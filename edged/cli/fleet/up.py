"""`edged up`: run a controller, a dispatcher and a computer in one process on this machine."""

import argparse
import fcntl
import os
import subprocess
import sys
from pathlib import Path

from edged.cli import flags
from edged.client.settings import DEFAULT_DISPATCHER, DISPATCHER_VARIABLE
from edged.errors import EdgedError
from edged.files import units
from edged.system import watcher
from edged.system.memory import usable_memory

LOCK = "up.pid"


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        default=Path(".edged"),
        metavar="DIR",
        help="for the daemons' logs, records and deployments (default: %(default)s)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-d", "--detach", action="store_true", help="return once they are ready; see `edged down`")
    add(
        "--memory",
        type=flags.checked(units.size),
        default=usable_memory() // 2,
        metavar="SIZE",
        help="for warm lambdas (default: half of this machine's or container's)",
    )
    add_folder(parser)
    dispatcher = os.environ.get(DISPATCHER_VARIABLE, "").partition(",")[0].strip()
    for name, default in {
        "controller": flags.default_controller(),
        "dispatcher": dispatcher or DEFAULT_DISPATCHER,
        "computer": "127.0.0.1:6480",
        "http": "127.0.0.1:8080",
    }.items():
        add(f"--{name}", default=default, metavar="ADDRESS", help="(default: %(default)s)")


def run(arguments: argparse.Namespace) -> int:
    _claim(arguments.state)
    (arguments.state / "computer.toml").write_text(f"[deployed]\nmemory = {arguments.memory}\n")
    words = []
    for role, more in {
        "controller": [],
        "computer": ["--config=computer.toml"],
        "dispatcher": [f"--http={arguments.http}"],
    }.items():
        words += [f"edged-{role}", f"--name={role}", f"--listen={getattr(arguments, role)}"]
        words += ["--retention=500MB", *more]
    return _launch(words, arguments.state, arguments.detach)


def _claim(folder: Path) -> None:
    """Lock the folder's pid file, and make it standard input for the daemons to inherit."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / LOCK).exists() and any(folder.iterdir()):
        raise EdgedError(f"{folder} holds files that `edged up` did not make: name another --state")
    lock = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o644)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise EdgedError(
            f"the daemons of {folder} are up already; `edged down` stops them"
        ) from None
    os.dup2(lock, 0)
    os.set_inheritable(0, True)
    watcher.write_pid(os.getpid())
    (folder / ".gitignore").write_text("*\n")


def _launch(words: list[str], folder: Path, detach: bool) -> int:
    """The daemons get a new interpreter, which holds none of the command line's modules."""
    program = [sys.executable, "-P", "-m", "edged.cli.fleet.roles", *words]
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
