"""`edged up`: a controller, a dispatcher and a computer on this machine."""

import argparse
import asyncio
import ctypes
import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from edged.cli import flags
from edged.cli.fleet.status_client import survey
from edged.client.settings import DEFAULT_DISPATCHER, DISPATCHER_VARIABLE, Settings
from edged.errors import EdgedError
from edged.files import units

LOCK = "up.pid"
_TWISTD = (sys.executable, "-P", "-c", "from twisted.scripts.twistd import run; run()", "-n")
_ROLES = ("controller", "computer", "dispatcher")
_STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_PR_SET_PDEATHSIG = 1
_START_TIME = 60.0
_POLL = 0.05

Daemons = dict[str, subprocess.Popen[bytes]]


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
        default=psutil.virtual_memory().total // 2,
        metavar="SIZE",
        help="for warm lambdas (default: half of this machine's)",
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
    lock = _claim(arguments.state)
    if not arguments.detach:
        return _supervise(arguments, lock, lambda: print("Ctrl-C stops them.", flush=True))
    waiting, ready = os.pipe()
    if child := os.fork():
        os.close(ready)
        return 0 if os.read(waiting, 1) else os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    def detach() -> None:
        print("`edged down` stops them.", flush=True)
        os.setsid()
        for standard in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), standard)
        os.write(ready, b".")

    return _supervise(arguments, lock, detach)


def _claim(folder: Path) -> int:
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
    (folder / ".gitignore").write_text("*\n")
    return lock


def _supervise(arguments: argparse.Namespace, lock: int, on_ready: Callable[[], object]) -> int:
    os.ftruncate(lock, 0)
    os.write(lock, b"%d\n" % os.getpid())
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS | {signal.SIGCHLD})
    folder: Path = arguments.state
    (folder / "computer.toml").write_text(f"[deployed]\nmemory = {arguments.memory}\n")
    joining = f"--controller={arguments.controller}"
    daemons: Daemons = {}
    try:
        for role, more in {
            "controller": [],
            "computer": [joining, "--config=computer.toml"],
            "dispatcher": [joining, f"--http={arguments.http}"],
        }.items():
            daemons[role] = _start(role, [f"--listen={getattr(arguments, role)}", *more], folder)
        give_up_at = time.monotonic() + _START_TIME
        while not _have_joined(arguments.controller, folder):
            if signal.sigtimedwait(_STOPS, _POLL):
                return 130
            _check(daemons, folder)
            if time.monotonic() > give_up_at:
                raise EdgedError(f"the daemons were not ready in time: see their logs in {folder}")
        for role in daemons:
            print(f"{role:10}  {getattr(arguments, role)}  (log: {folder / role}.log)")
        print(f"A deployed lambda is at http://{arguments.http}/function/NAME.", end=" ")
        on_ready()
        while signal.sigwait(_STOPS | {signal.SIGCHLD}) == signal.SIGCHLD:
            _check(daemons, folder)
        return 0
    finally:
        _stop(daemons)


def _start(role: str, words: list[str], folder: Path) -> subprocess.Popen[bytes]:
    def prepare() -> None:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM, 0, 0, 0)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())

    with (folder / f"{role}.log").open("wb") as log:
        return subprocess.Popen(
            [*_TWISTD, f"edged-{role}", f"--name={role}", "--retention=500MB", *words],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=prepare,
        )


def _have_joined(controller: str, folder: Path) -> bool:
    """Their own logs come first, lest other daemons on these ports be taken for ours."""
    if not all(b" listening on " in (folder / f"{role}.log").read_bytes() for role in _ROLES):
        return False
    status = asyncio.run(survey(Settings([controller], timeout=1.0)))[0]
    return bool(status.get("computers") and status.get("dispatchers"))


def _check(daemons: Daemons, folder: Path) -> None:
    for role, process in daemons.items():
        if process.poll() is not None:
            log = folder / f"{role}.log"
            last = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise EdgedError(flags.safe(f"the {role} ended; the last line of {log} is: {last}"))


def _stop(daemons: Daemons) -> None:
    """They drain, unless a second signal comes."""
    for process in daemons.values():
        process.terminate()
    while running := [process for process in daemons.values() if process.poll() is None]:
        if signal.sigtimedwait({signal.SIGINT, signal.SIGTERM}, _POLL):
            for process in running:
                process.kill()
