"""Ends a child's whole process tree: when told to, when the child exits, or when the daemon dies.

The process that the daemon starts splits in two. One half does the work. The other, its reaper,
only waits: Linux hands it every orphan below it, so neither `setsid` nor a double fork gets away.
To the daemon the reaper stands for the child, as it passes on SIGTERM and ends in the same way.

This file needs the standard library alone, and is also run as a script.
"""

import ctypes
import os
import signal
import sys

END = signal.SIGUSR1  # Has a reaper kill its tree. SIGKILL would leave it no time to.

_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE, _PR_SET_CHILD_SUBREAPER = 1, 4, 36
_PF_EXITING = 4
_CANNOT_RUN = 127


def command(arguments: list[str], folder: str = ".") -> list[str]:
    """The command that runs any program under a reaper, as a child of this process."""
    return [sys.executable, "-I", "-S", __file__, str(os.getpid()), folder, *arguments]


def describe_exit(status: int) -> str:
    """How a process ended, from its exit status or the negative of its signal."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


def sweep(reaper: int) -> None:
    """Call it when a reaper has exited. If it was killed itself, this ends its process group."""
    if reaper > 1:  # To the kernel, 0 means this process's own group.
        _kill(-reaper)


def is_dying(reaper: int) -> bool:
    """Whether a reaper's child has begun to exit, which Linux notes before it closes any file."""
    try:
        with open(f"/proc/{reaper}/task/{reaper}/children") as children:
            return bool(int(_stat(children.read().split()[0])[6]) & _PF_EXITING)
    except (OSError, IndexError):  # It has gone, unless this kernel lists no children.
        return os.path.exists("/proc/thread-self/children")


def keep(daemon: int) -> None:
    """Split this process, before it has threads. Only the half that does the work returns."""
    prctl = ctypes.CDLL(None).prctl
    # Ctrl-C in the daemon's terminal must let calls finish. A session would do that too, but Linux
    # schedules each by itself, whatever the priority that the daemon or its neighbours were given.
    if os.getpgrp() != os.getpid():
        os.setpgid(0, 0)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    prctl(_PR_SET_PDEATHSIG, signal.SIGCHLD, 0, 0, 0)  # It only wakes the reaper.
    reaper = os.getpid()
    if child := os.fork():
        prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)  # A crash of the child dumps one core, not two.
        os.closerange(0, os.sysconf("SC_OPEN_MAX"))
        status = _watch(child, daemon)
        _kill_all()
        _exit_as(status)
    prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    if os.getppid() != reaper:
        os._exit(1)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:  # When memory runs out, the kernel should take this rather than the daemon.
        with open("/proc/self/oom_score_adj", "w") as score:
            score.write("500")
    except OSError:
        pass


def _watch(child: int, daemon: int) -> int:
    """The child's exit status, or the negative of its signal."""
    while os.getppid() == daemon:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == child:
            return os.waitstatus_to_exitcode(status)
        if not pid:
            received = signal.sigwait({signal.SIGCHLD, signal.SIGTERM, END})
            if received == END:
                break
            if received == signal.SIGTERM:
                _kill(child, signal.SIGTERM)
    if _kill(child):
        os.waitpid(child, 0)
    return -signal.SIGKILL


def _kill_all() -> None:
    """A generation at a time. The id of one's own child cannot pass to a stranger meanwhile."""
    try:
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                killed = [pid for pid in _children() if _kill(pid)]
                if not killed:  # What is left runs as another user.
                    return
                for pid in killed:
                    os.waitpid(pid, 0)
    except ChildProcessError:
        pass


def _children() -> list[int]:
    own, found = os.getpid(), []
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            if int(_stat(name)[1]) == own:
                found.append(int(name))
        except (OSError, IndexError):
            pass
    return found


def _stat(pid: str) -> list[bytes]:
    """The fields after a process's name."""
    with open(f"/proc/{pid}/stat", "rb") as stat:
        return stat.read().rpartition(b")")[2].split()


def _kill(pid: int, number: int = signal.SIGKILL) -> bool:
    try:
        os.kill(pid, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _exit_as(status: int) -> None:
    if status < 0:
        if status != -signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {-status})
        os.kill(os.getpid(), -status)
    os._exit(status)


def _first_line(script: str) -> bytes:
    if not (os.path.isfile(script) and os.access(script, os.R_OK)):
        return b""
    with open(script, "rb") as file:
        return file.readline(1024)


def _is_from_windows(script: str) -> bool:
    """Linux and the shells take such a script's extra bytes for part of a name."""
    line = _first_line(script)
    return line.startswith((b"\xef\xbb\xbf", b"\xff\xfe")) or line.endswith(b"\r\n")


def _advice(program: str, error: OSError) -> str:
    """Linux blames a script for what is wrong with its interpreter."""
    line = _first_line(program)
    if isinstance(error, PermissionError):
        return "; it may need `chmod +x`"
    if not line or _is_from_windows(program):
        return ""
    if line.startswith(b"#!"):
        return f"; its first line names {os.fsdecode(line[2:].strip())!r}, which cannot run here"
    if line.startswith(b"\x7fELF"):
        return "; it may be built for another kind of machine"
    return "; a script needs a first line such as #!/bin/sh"


def _run(daemon: str, folder: str, *arguments: str) -> None:
    keep(int(daemon))
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    try:
        os.chdir(folder)
        for script in arguments[:2] if arguments[0].endswith("sh") else arguments[:1]:
            if _is_from_windows(script):
                advice = "save it with LF line ends and no byte-order mark, as dos2unix does"
                print(f"{script} was saved on Windows: {advice}", file=sys.stderr, flush=True)
        os.execvp(arguments[0], arguments)
    except OSError as error:
        advice = _advice(arguments[0], error)
        print(f"cannot run {arguments[0]} in {folder}: {error.strerror}{advice}", file=sys.stderr)
        sys.exit(_CANNOT_RUN)


if __name__ == "__main__":
    _run(*sys.argv[1:])
