"""Starts, watches and ends the child processes of a real-time run."""

import os
import signal
import subprocess
import time
from pathlib import Path

import psutil

from edged.errors import EdgedError
from edged.system import process_tree

_LOOKS = 4
_LOOK_INTERVAL = 0.03
_LONGEST_SETTLING = 30.0

_started: list["Child"] = []


class Child:
    """A program and all that it starts. They end when this process does, however it ends."""

    def __init__(
        self,
        label: str,
        command: list[str],
        log: Path,
        env: dict[str, str] | None = None,
        folder: str = ".",
    ) -> None:
        self.label = label
        self.log = log
        command = process_tree.command(command, folder)
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                command, env=env, stdin=subprocess.PIPE, stdout=output, stderr=output, bufsize=0
            )
        _started.append(self)

    def check(self) -> None:
        status = self.process.poll()
        if status is not None:
            words = last_line(self.log) if status >= 0 else signal.strsignal(-status)
            raise EdgedError(f"{self.label} stopped by itself: {words}")

    def reload(self) -> None:
        # `process` only watches the program, and passes on no signal but SIGTERM.
        for program in psutil.Process(self.process.pid).children():
            os.kill(program.pid, signal.SIGHUP)

    def kill(self) -> None:
        self.process.send_signal(process_tree.END)


def kill_all() -> None:
    for child in _started:
        child.kill()
    for child in _started:
        child.process.wait()


def last_line(log: Path) -> str:
    return log.read_text(errors="replace").strip().rpartition("\n")[2] or "it logged nothing"


def wait_until_idle() -> None:
    """Waits until no descendant is at work: workers go on loading after their daemon is ready."""
    give_up_at = time.monotonic() + _LONGEST_SETTLING
    while time.monotonic() < give_up_at:
        # On a crowded machine some idle daemon is always waiting for a core, but not for long.
        busy = psutil.Process().children(recursive=True)
        for _ in range(_LOOKS):
            time.sleep(_LOOK_INTERVAL)
            busy = list(filter(_is_busy, busy))
        if not busy:
            return


def _is_busy(process: psutil.Process) -> bool:
    try:
        return process.status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
    except psutil.Error:
        return False
