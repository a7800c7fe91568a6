"""Runs a program again whenever it dies, until it exits with status 0 or is told to stop.

Standard input is the locked pid file, which the program shares. The file names the program, or the
watcher between two runs. The program prints once it is ready, and is given up if it never gets so
far. The watcher counts in a machine's memory, so it imports very little.
"""

import ctypes
import os
import signal
import sys
import time
from contextlib import suppress

from .backoff import Backoff

STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
LOG = "up.log"
RESTARTS_VARIABLE = "EDGED_RESTARTS"  # For the program: how many, and the cause of the last.
MAX_LOG = 5_000_000
MAX_FAILED_STARTS = 8  # In a row.
_STEADY = 10.0  # A run this long is no part of a crash loop.
_PR_SET_PDEATHSIG = 1


def command(program: list[str]) -> list[str]:
    """The watcher imports this folder as a top-level package, and so leaves out the rest."""
    code = "import sys; sys.path.append(sys.argv[1]); import system.watcher as w; w.main()"
    package = os.path.dirname(os.path.dirname(__file__))
    return [sys.executable, "-I", "-S", "-B", "-c", code, package, *program]


def write_pid(pid: int) -> None:
    with suppress(OSError):  # On a full disk.
        os.ftruncate(0, os.pwrite(0, b"%d\n" % pid, 0))


def append_log(text: str = "") -> None:
    """Make the log this process's output and add to it. A full log replaces the one in LOG.1."""
    with suppress(OSError):
        if os.path.getsize(LOG) > MAX_LOG:
            os.replace(LOG, f"{LOG}.1")
    with suppress(OSError), open(LOG, "a", errors="backslashreplace") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
        log.write(text)


def main() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, STOPS | {signal.SIGCHLD})
    backoff, stopping, failed_starts = Backoff(0.1, 1.0), False, -1  # `edged up` sees the first.
    printed, output = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    restarts = 0
    while not stopping:
        started_at, child = time.monotonic(), _start(sys.argv[2:])
        write_pid(child)
        append_log()  # Only the first run keeps the output of whoever started us.
        while not os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if signal.sigwait(STOPS | {signal.SIGCHLD}) in STOPS:
                stopping = True
                os.kill(child, signal.SIGHUP)
        write_pid(os.getpid())  # Before the child's id is free for another process.
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if stopping or status == 0 or -status in STOPS:
            return
        if time.monotonic() - started_at > _STEADY:
            backoff.reset()
        failed_starts += 1
        with suppress(BlockingIOError):
            os.read(printed, 65536)
            failed_starts = 0
        line = f"{time.strftime('%Y-%m-%dT%H:%M:%S%z')} [watcher] process {child} {_cause(status)}"
        if failed_starts == MAX_FAILED_STARTS:
            return append_log(f"{line}; giving up after {failed_starts} failed starts in a row\n")
        append_log(f"{line}; restarting in {(pause := backoff.next()):g} s\n")
        restarts += 1
        os.environ[RESTARTS_VARIABLE] = f"{restarts} the process {_cause(status)}"
        os.dup2(output, 1)
        stopping = signal.sigtimedwait(STOPS, pause) is not None


def _cause(status: int) -> str:
    if status > 0:
        return f"exited with status {status}"
    sender = ", from a user or because memory ran out" if status == -signal.SIGKILL else ""
    return f"was ended by signal {-status} ({signal.strsignal(-status)}){sender}"


def _start(program: list[str]) -> int:
    watcher = os.getpid()
    if child := os.fork():
        return child
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # Even under nohup.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGHUP, 0, 0, 0)
    if os.getppid() != watcher:
        os._exit(0)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    os.execv(program[0], program)
