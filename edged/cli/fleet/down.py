"""`edged down`: stop the daemons that `edged up` started."""

import argparse
import fcntl
import os
import signal
import time
from contextlib import suppress
from typing import BinaryIO

from edged.calls import DEFAULT_TIMEOUT
from edged.cli import flags
from edged.cli.fleet.up import add_folder
from edged.cli.state import LOCK, running
from edged.errors import EdgedError

_QUIET = 1.0  # A stop that takes longer says why.
_ENDING = 15.0  # For workers to exit and records to be written, once no call is waited for.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument(
        "--timeout",
        type=flags.period,
        default=DEFAULT_TIMEOUT,
        metavar="TIME",
        help="end running calls and streams after so long (default, and at most: %(default)g s)",
    )


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.state / LOCK).exists():
        raise EdgedError(f"`edged up` has not used {arguments.state}: name its folder with --state")
    if (limit := arguments.timeout) > DEFAULT_TIMEOUT:
        raise EdgedError(f"--timeout: the daemons wait for at most {DEFAULT_TIMEOUT:g} s")
    with (arguments.state / LOCK).open("rb") as lock:
        if _is_free(lock):
            print("They were not up.")
            return 0
        daemons = _Daemons(lock)
        if not daemons.stop_within(quiet := min(_QUIET, limit)):
            what = flags.safe(running("waiting", arguments.state)) or "the daemons to finish"
            print(f"Waiting up to {limit:g} s for {what}.", flush=True)
            if not daemons.stop_within(limit - quiet):
                print(f"Ending what still runs, which may take {_ENDING:g} s.", flush=True)
                daemons.send(signal.SIGTERM)
                if not daemons.stop_within(_ENDING):
                    print("They do not respond, and are killed.", flush=True)
                    daemons.send(signal.SIGKILL)
                    if not daemons.stop_within(_ENDING):
                        raise EdgedError(f"process {daemons.pid} does not end, even when killed")
    print("They have stopped.")
    return 0


class _Daemons:
    def __init__(self, lock: BinaryIO) -> None:
        self.pid = 0
        self._lock = lock

    def stop_within(self, seconds: float) -> bool:
        give_up_at = time.monotonic() + seconds
        while not _is_free(self._lock):
            # While the lock is held, the id is of one of ours. It changes with each restart.
            with suppress(ValueError):
                if (pid := int(os.pread(self._lock.fileno(), 20, 0))) != self.pid:
                    self.pid = pid
                    self.send(signal.SIGTERM)
            if time.monotonic() > give_up_at:
                return False
            time.sleep(0.02)
        return True

    def send(self, number: int) -> None:
        with suppress(ProcessLookupError):
            if self.pid > 0:
                os.kill(self.pid, number)


def _is_free(lock: BinaryIO) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
