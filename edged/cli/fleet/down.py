"""`edged down`: stop the daemons that `edged up` started."""

import argparse
import fcntl
import os
import signal

from edged.cli.fleet.up import LOCK, add_folder
from edged.errors import EdgedError

add_arguments = add_folder


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.state / LOCK).exists():
        raise EdgedError(f"`edged up` has not used {arguments.state}: name its folder with --state")
    with (arguments.state / LOCK).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            print("They were not up.")
        except BlockingIOError:  # So the process that wrote its id here is still the same one.
            os.kill(int(lock.read()), signal.SIGTERM)
            fcntl.flock(lock, fcntl.LOCK_EX)
            print("They have stopped.")
    return 0
