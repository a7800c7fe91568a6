"""Daemons on loopback, each behind relays, that can be killed, frozen and cut off."""

import json
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.framing import FrameReader
from tools.chaos.clocks import WallClock
from tools.chaos.relay import Relay, connect
from tools.launching import PATIENCE, TWISTD, clean_environment, wait_until


class Process:
    """A Python process whose output goes to NAME.log, and whose records to NAME.db."""

    process: subprocess.Popen[bytes]

    def __init__(self, folder: Path, name: str, arguments: Iterable[str]) -> None:
        self.name = name
        self.db = folder / f"{name}.db"
        self.log = folder / f"{name}.log"
        self.starts = 0
        self.env = clean_environment()
        self._command = [sys.executable, *arguments, "--db", str(self.db)]

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self._command, env=self.env, stdout=log, stderr=log)
        self.starts += 1

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.name} has ended:\n{self.log.read_text()}")

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(PATIENCE)

    def close(self) -> None:
        if self.starts:
            self.process.kill()
            self.process.wait()

    def megabytes(self, field: str = "VmRSS") -> float:
        """Resident memory, or with VmHWM its peak; 0 if the process is not running."""
        if self.process.poll() is not None:
            return 0.0
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        found = re.search(rf"{field}:\s+(\d+)", status)
        return int(found[1]) * 1024 / 1e6 if found else 0.0


class Node(Process):
    """Others reach it through `front`, and it reaches the controller through `uplink`."""

    def __init__(
        self,
        folder: Path,
        role: str,
        name: str,
        controller: str = "",
        *flags: str,
        direct: bool = False,
    ) -> None:
        self.role = role
        self.front, self.uplink = Relay(), Relay(controller)
        self.kills: list[float] = []
        self.clock = WallClock(folder / f"{name}.clock", prompt=False)  # Used if put in `env`.
        self.config = folder / name / "computer.toml"
        place = ["--name", name, "--listen", "127.0.0.1:0"]
        place += ["--retention", "1h"]  # It must delete nothing, whatever the clock does.
        place += [] if direct else ["--advertise", self.front.address]
        joining = ["--controller", self.uplink.address] if controller else []
        super().__init__(folder, name, [*TWISTD, f"edged-{role}", *place, *joining, *flags])

    def wait_started(self) -> None:
        def addresses() -> list[str]:
            self.check_running()
            return re.findall(r" listening on (\S+)\n", self.log.read_text())

        wait_until(lambda: len(addresses()) == self.starts, f"{self.name} to start")
        self.front.target = addresses()[-1]

    @property
    def http(self) -> str:
        return str(re.findall(r"serving HTTP on (\S+)\n", self.log.read_text())[-1])

    def restart(self) -> None:
        self.start()
        self.wait_started()

    def stop(self) -> None:
        self.front.target = ""  # Another program may be given the port.
        super().stop()

    def kill(self) -> None:
        self.front.target = ""
        self.process.kill()
        self.kills.append(time.time())
        self.process.wait()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def isolate(self) -> None:
        self.front.cut()
        self.uplink.cut()

    def reconnect(self) -> None:
        self.front.mend()
        self.uplink.mend()

    def reload(self) -> bool:
        """Whether it accepted its files."""
        command = [sys.executable, "-m", "edged", "reload", str(self.process.pid)]
        return not subprocess.run(command, capture_output=True, timeout=PATIENCE).returncode

    def close(self) -> None:
        self.front.close()
        self.uplink.close()
        super().close()

    def status(self) -> Any:
        reader = FrameReader()
        with connect(self.front.target, PATIENCE) as connection:
            connection.sendall(codec.control_frame(pb.Frame(status_request=pb.Empty())))
            while data := connection.recv(2**16):
                for encoded in reader.feed(data):
                    return json.loads(codec.decode(encoded)[0].status.json)
        raise ConnectionError(f"{self.name} hung up")


class Cluster(ExitStack):
    """A controller, dispatchers with default options, and a computer for each configuration.

    If `direct`, calls reach the computers without a relay, whose delay would be measured too.
    """

    def __init__(
        self,
        folder: Path,
        dispatchers: int,
        configs: Mapping[str, str],
        direct: bool = False,
        http: bool = False,
    ) -> None:
        super().__init__()
        self.controller = Node(folder, "controller", "controller")
        hub = self.controller.front.address
        web = ("--http", "127.0.0.1:0") if http else ()
        self.dispatchers = [
            Node(folder, "dispatcher", f"dispatcher-{number + 1}", hub, *web)
            for number in range(dispatchers)
        ]
        self.computers = []
        for name, config in configs.items():
            path = folder / name / "computer.toml"
            path.parent.mkdir()
            path.write_text(config)
            flags = "--config", str(path), *web
            self.computers.append(Node(folder, "computer", name, hub, *flags, direct=direct))
        self.nodes = [self.controller, *self.dispatchers, *self.computers]

    def start(self) -> None:
        for node in self.nodes:
            self.callback(node.close)
            node.start()
        for node in self.nodes:
            node.wait_started()
        self.wait_whole()

    def wait_whole(self) -> None:
        """Until everyone knows of everyone, and a restarted dispatcher would too."""

        def knows_all(dispatcher: Node) -> bool:
            usable = [
                c for c in dispatcher.status()["computers"] if c["reachable"] and c["lambdas"]
            ]
            table = Path(f"{dispatcher.db}.table")
            saved = table.read_text().count('"offers"') if table.exists() else 0
            return len(usable) == saved == len(self.computers)

        def all_joined() -> bool:
            status = self.controller.status()
            joined = {member["name"] for member in status["computers"] + status["dispatchers"]}
            return len(joined) == len(self.nodes) - 1

        wait_until(lambda: all_joined() and all(map(knows_all, self.dispatchers)), "all to rejoin")

    def in_flight(self) -> int:
        """The sum of every count of calls in flight that the daemons keep."""
        counts = []
        for node in (*self.dispatchers, *self.computers):
            status = node.status()
            counts += [status, *status.get("computers", ()), *status.get("lambdas", {}).values()]
        return sum(abs(part["in_flight"]) for part in counts)
