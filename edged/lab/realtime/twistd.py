"""Runs twistd for the lab: it imports a daemon at once, and starts it when a line comes on stdin.

It is run by its path, since importing `edged.lab` would slow every daemon's start.
"""

import importlib
import signal
import sys

from twisted.scripts import twistd

if __name__ == "__main__":
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until the daemon has its own handler.
    plugin = next(word for word in sys.argv if word.startswith("edged-"))
    importlib.import_module(f"edged.{plugin.removeprefix('edged-')}.tap")
    if sys.stdin.readline():
        twistd.run()
