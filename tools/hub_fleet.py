"""A hub and its machines on loopback, run through the commands, for tests, chaos and benchmarks."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from edged.client.discovery import CA, CREDENTIALS, IDENTITY, LOCK
from edged.errors import EdgedError
from tools.launching import PATIENCE, clean_environment


class Box:
    """A folder that stands for one machine, with a login of its own."""

    def __init__(self, folder: Path) -> None:
        self.name = folder.name
        self.folder = folder
        self.state = folder / ".edged"
        self.env = clean_environment() | {"XDG_CONFIG_HOME": str(folder / "config")}
        folder.mkdir()

    def edged(self, *words: object, text: str = "") -> str:
        """What the command printed. It raises EdgedError with what a failed one said."""
        command = [sys.executable, "-m", "edged", *map(str, words)]
        how: Any = {"cwd": self.folder, "env": self.env, "capture_output": True, "text": True}
        done = subprocess.run(command, input=text, timeout=2 * PATIENCE, **how)
        if done.returncode or "Traceback" in done.stderr:
            raise EdgedError(done.stdout + done.stderr)
        return str(done.stdout.strip())

    @property
    def pid(self) -> int:
        return int((self.state / LOCK).read_text())

    @property
    def tls(self) -> dict[str, str]:
        """A client's options with this machine's certificate."""
        folder = self.state / IDENTITY
        return {"tls_ca": str(folder / CA), "tls_cert": str(folder / CREDENTIALS)}

    def log(self) -> str:
        with suppress(FileNotFoundError):
            return (self.state / "up.log").read_text()
        return ""

    def kill(self) -> None:
        """Its supervisor starts it again."""
        os.kill(self.pid, signal.SIGKILL)

    def stop(self) -> None:
        if (self.state / LOCK).exists():
            self.edged("down", "--timeout=2s")


class HubFleet(ExitStack):
    def __init__(self, folder: Path, free_address: Callable[[], str]) -> None:
        super().__init__()
        self.boxes: list[Box] = []
        self._folder = folder
        self._free_address = free_address
        ports = ("controller", "dispatcher", "computer", "http", "https")
        self.at = {port: free_address() for port in ports}
        self.hub = self.box("hub")

    def box(self, name: str) -> Box:
        self.boxes.append(box := Box(self._folder / name))
        self.callback(box.stop)
        return box

    def start(self, *flags: str) -> None:
        addresses = (f"--{port}={at}" for port, at in self.at.items())
        self.hub.edged("up", "--detach", "--advertise=127.0.0.1", *addresses, *flags)

    def join(self, name: str, *flags: str, code: str = "") -> Box:
        box, code = self.box(name), code or self.hub.edged("invite")
        ports = [f"--{role}={self._free_address()}" for role in ("computer", "dispatcher")]
        box.edged("join", "--detach", f"--name={name}", *ports, *flags, text=code)
        return box

    def machines(self) -> dict[str, Any]:
        listed = json.loads(self.hub.edged("machines", "--json"))["machines"]
        return {machine["name"]: machine for machine in listed}
