"""`edged down`: stop the daemons that `edged up` started."""

import argparse
import fcntl
import os
import signal
import time
from contextlib import suppress

from edged.cli.fleet.up import LOCK, add_folder
from edged.errors import EdgedError

add_arguments = add_folder


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.state / LOCK).exists():
        raise EdgedError(f"`edged up` has not used {arguments.state}: name its folder with --state")
    was_up, told = False, 0
    with (arguments.state / LOCK).open("rb") as lock:
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            was_up = True
            # While the lock is held, the id is of one of ours. It changes with each restart.
            with suppress(ValueError, ProcessLookupError):
                if (pid := int(os.pread(lock.fileno(), 20, 0))) != told:
                    os.kill(told := pid, signal.SIGTERM)
            time.sleep(0.02)
    print("They have stopped." if was_up else "They were not up.")
    return 0
