"""Keeping track of every process that descends from this one."""

import ctypes
import os
import time
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_LOOKS = 4
_LOOK_INTERVAL = 0.03
_LONGEST_SETTLING = 30.0


def adopt_orphans() -> None:
    """Keep the workers of a killed computer among our descendants."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def wait_until_idle() -> None:
    """Until no descendant is at work: workers go on loading after their daemon is ready."""
    give_up_at = time.monotonic() + _LONGEST_SETTLING
    while _someone_stays_busy() and time.monotonic() < give_up_at:
        pass


def kill_all() -> None:
    """Kill every descendant, and wait until they are gone."""
    while descendants := _descendants():
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        time.sleep(0.005)


def _descendants() -> list[psutil.Process]:
    return psutil.Process().children(recursive=True)


def _someone_stays_busy() -> bool:
    """On a crowded machine some idle daemon is always waiting for a core, but not for long."""
    busy = _descendants()
    for _ in range(_LOOKS):
        time.sleep(_LOOK_INTERVAL)
        busy = list(filter(_is_busy, busy))
    return bool(busy)


def _is_busy(process: psutil.Process) -> bool:
    try:
        return process.status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
    except psutil.Error:
        return False
