"""twistd, as the lab starts it: loaded in advance, and unable to outlive the conductor.

It is run by its path, since importing `edged.lab` would slow every daemon's start.
"""

import ctypes
import importlib
import os
import signal
import sys

from twisted.scripts import twistd

_PR_SET_PDEATHSIG = 1


def main() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until the daemon has its own handler.
    plugin = next(word for word in sys.argv if word.startswith("edged-"))
    importlib.import_module(f"edged.{plugin.removeprefix('edged-')}.tap")
    # The cue to start is the conductor's id, which shows that it had not died before the prctl.
    if sys.stdin.readline().strip() == str(os.getppid()):
        twistd.run()


if __name__ == "__main__":
    main()
