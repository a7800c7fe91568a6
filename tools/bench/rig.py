"""Starting the processes of a benchmark, placing them on cores and reading their CPU time."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from edged.errors import EdgedError
from tools.launching import PATIENCE, TWISTD, clean_environment, wait_until

_CORES = sorted(os.sched_getaffinity(0))
ALL, SUBJECT, REST = set(_CORES), set(_CORES[:1]), set(_CORES[1:] or _CORES)
ECHO = '[lambdas.echo]\nkind = "echo"\n'
# An idle virtual core wakes slowly. This runs only when nothing else wants the core.
_SPIN = """
import os
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
parent = os.getppid()
while os.getppid() == parent:
    for _ in range(100000): pass
"""
_EDGED = ("taskset", "-c", ",".join(map(str, ALL)), sys.executable, "-m", "edged")
_ports = iter(range(30_000, 32_000))


def free_port() -> int:
    for port in _ports:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
    raise EdgedError("no free port from 30000 to 32000")


def program(name: str) -> str:
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if path is None:
        raise EdgedError(f"{name} is missing: apt-get install haproxy nginx-light redis-server wrk")
    return path


def _edged(*words: str) -> None:
    if subprocess.call([*_EDGED, *words], env=clean_environment(), stdout=subprocess.DEVNULL):
        raise EdgedError(f"`edged {words[0]}` failed")


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def cpu(self) -> float:
        """Seconds used by all its threads and processes. psutil's count moves in steps of 10 ms."""
        family = [self.process.pid, *(c.pid for c in psutil.Process(self.process.pid).children())]
        tasks = [task for pid in family for task in Path(f"/proc/{pid}/task").iterdir()]
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def megabytes(self) -> float:
        return psutil.Process(self.process.pid).memory_info().rss / 1e6

    def tree_megabytes(self) -> float:
        """The proportional set size of it and all its descendants."""
        root = psutil.Process(self.process.pid)
        tree = [root, *root.children(recursive=True)]
        return float(sum(process.memory_full_info().pss for process in tree)) / 1e6

    def listens(self) -> bool:
        if self.process.poll() is not None:
            raise EdgedError(f"{self.process.args!r} ended with status {self.process.returncode}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(PATIENCE)


class Rig(ExitStack):
    """Owns a folder and processes. This process, which makes the load, keeps off `SUBJECT`."""

    def __init__(self, keep_awake: bool = True) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="edged-bench-")))
        self.python = [sys.executable]  # What runs the daemons.
        self.callback(os.sched_setaffinity, 0, ALL)
        os.sched_setaffinity(0, REST)
        for core in ALL if keep_awake else ():
            self.start([sys.executable, "-c", _SPIN], 0, {core})

    def start(self, command: Iterable[str], port: int, cores: set[int]) -> Server:
        os.sched_setaffinity(0, cores)  # The child inherits it.
        try:
            with (self.folder / f"{port}.log").open("ab") as log:
                process = subprocess.Popen(
                    list(command), env=clean_environment(), stdout=log, stderr=log
                )
        finally:
            os.sched_setaffinity(0, REST)
        server = Server(process, port)
        self.callback(server.stop)
        return server

    def serve(self, command: Iterable[str], port: int, cores: set[int]) -> Server:
        server = self.start(command, port, cores)
        wait_until(server.listens, f"port {port}")
        return server

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return str(self.folder / name)

    def daemon(self, role: str, *flags: str, cores: set[int] = SUBJECT) -> Server:
        port = free_port()
        place = ["--listen", f"127.0.0.1:{port}", "--db", str(self.folder / f"{port}.db")]
        command = [*self.python, *TWISTD, f"edged-{role}", *place, *flags]
        return self.serve(command, port, cores)

    def deployed(self, app: Path) -> Server:
        """`edged up` and `edged deploy`, on all cores.

        It is not detached: Linux schedules each session by itself, so in one of its own it would
        get only an equal share beside the processes that keep the cores awake.
        """
        port, words = self._up()
        server = self.serve([*_EDGED, "up", *words], port, ALL)
        wait_until(lambda: b"stops them" in (self.folder / f"{port}.log").read_bytes(), "edged up")
        _edged("deploy", str(app), words[1])
        return server

    def detached(self, app: Path) -> Server:
        """As `deployed`, with `--detach`. The result's process is the watcher, for its `pid`."""
        port, words = self._up()
        _edged("up", "--detach", *words)
        self.callback(_edged, "down", words[0])
        _edged("deploy", str(app), words[1])
        watcher: Any = psutil.Process(int((self.folder / f"{port}/up.pid").read_text())).parent()
        return Server(watcher, port)

    def _up(self) -> tuple[int, list[str]]:
        """The HTTP port, and the flags, of which the first are --state and --controller."""
        ports = {flag: free_port() for flag in ("controller", "dispatcher", "computer", "http")}
        flags = (f"--{flag}=127.0.0.1:{port}" for flag, port in ports.items())
        return ports["http"], [f"--state={self.folder}/{ports['http']}", *flags]

    def computer(self, config: str, *flags: str, cores: set[int] = REST) -> Server:
        path = self.write(f"{free_port()}.toml", config)
        return self.daemon("computer", "--config", path, *flags, cores=cores)
