"""Starts, signals and stops a scenario's daemons, as twistd processes."""

import os
import secrets
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import tomli_w

from edged.deployment.manifest import MANIFEST
from edged.errors import EdgedError
from edged.lab.model import (
    ComputerDies,
    ComputerReturns,
    DaemonEvent,
    DispatcherDies,
    DispatcherReturns,
    Scenario,
    SpeedChanges,
)
from edged.lab.realtime.children import Child, last_line
from edged.lab.realtime.flags import dispatcher_flags, max_frame
from edged.lab.realtime.messages import RunConfig
from edged.lab.realtime.network import Network
from edged.net.wire.access import CLIENT_TOKEN_VARIABLE, DEPLOY_TOKEN_VARIABLE, NODE_TOKEN_VARIABLE

_TWISTD = [sys.executable, "-P", str(Path(__file__).with_name("twistd.py")), "-n", "--pidfile="]
_STOP_TIME = 45.0  # A daemon may drain for 30 s.
_BY_PRODUCTS = shutil.ignore_patterns(".*", "*.db", "*.db-*", "__pycache__", MANIFEST)
_NEED_NO_FILES = ("simulated", "echo")


class Deployment:
    def __init__(self, config: RunConfig, network: Network) -> None:
        self._scenario = scenario = config.scenario
        self._scratch = config.scratch
        self._network = network
        self._max_frame = max_frame(scenario)
        self._env = os.environ | {
            CLIENT_TOKEN_VARIABLE: config.client_token,
            NODE_TOKEN_VARIABLE: secrets.token_urlsafe(),
            DEPLOY_TOKEN_VARIABLE: secrets.token_urlsafe(),
        }
        places = [
            ("controller", scenario.controller),
            *(("computer", node) for node in scenario.computers),
            *(("dispatcher", node) for node in scenario.dispatchers),
        ]
        self.addresses = {place: network.new_address(place[1]) for place in places}
        self._controller_flag = f"--controller={self.addresses['controller', scenario.controller]}"
        self._running = {place: self._load(*place) for place in places}
        # Loaded now, so that a daemon returns on time and its imports take no core from the run.
        self._standby = {
            event: self._load(*_place(event))
            for event in scenario.events
            if isinstance(event, ComputerReturns | DispatcherReturns)
        }

    def start(self) -> None:
        for node in self._scenario.computers:
            self._configure(node)
        for daemon in self._running.values():
            _start(daemon)

    def deploy(self) -> None:
        """The scenario's deployed lambdas, as a user would. It blocks."""
        folder, controller = self._scratch / "deployed", self._scenario.controller
        _write_folder(self._scenario, folder)
        command = [sys.executable, "-Pm", "edged", "deploy", "--cold", str(folder)]
        command.append(self._controller_flag)
        log = self._scratch / "deploy.log"
        with self._network.inside(controller):
            if Child("edged deploy", command, log, self._env).process.wait():
                raise EdgedError(f"the lambdas could not be deployed: {last_line(log)}")

    def check(self) -> None:
        for daemon in self._running.values():
            daemon.check()

    def apply(self, event: DaemonEvent) -> None:
        place = _place(event)
        match event:
            case ComputerDies() | DispatcherDies():
                self._running.pop(place).kill()
            case ComputerReturns() | DispatcherReturns():
                if isinstance(event, ComputerReturns):
                    self._configure(event.computer)
                self._running[place] = self._standby.pop(event)
                _start(self._running[place])
            case SpeedChanges():
                self._configure(event.computer, event.factor)
                self._running[place].reload()

    def stop(self) -> None:
        """Let every daemon write its last rows."""
        for daemon in self._running.values():
            daemon.process.terminate()
        give_up_at = time.monotonic() + _STOP_TIME
        for daemon in self._running.values():
            try:
                daemon.process.wait(give_up_at - time.monotonic())
            except subprocess.TimeoutExpired:
                raise EdgedError(f"{daemon.label} did not stop within {_STOP_TIME:g} s") from None

    def log_errors(self) -> Iterator[str]:
        """What the daemons logged that bears on the results."""
        for daemon in self._running.values():
            log = daemon.log.read_bytes()
            if b"rows dropped" in log:
                yield f"{daemon.label} could not record every row"
            if b"Traceback" in log:
                yield f"{daemon.label} logged an exception"

    def _configure(self, node: str, speed_factor: float = 1.0) -> None:
        draft = self._file("computer", node, "draft")
        draft.write_text(self._scenario.computer_toml(node, speed_factor), encoding="utf-8")
        draft.replace(self._file("computer", node, "toml"))

    def _load(self, role: str, node: str) -> Child:
        command = [
            *(*_TWISTD, f"edged-{role}", f"--name={node}"),
            f"--listen={self.addresses[role, node]}",
            f"--db={self._file(role, node, 'db')}",
            f"--max-frame={self._max_frame}",
        ]
        if role != "controller":
            command.append(self._controller_flag)
        elif self._scenario.deployed:
            command.append(f"--placement={self._scenario.placement}")
        if role == "computer":
            command.append(f"--config={self._file(role, node, 'toml')}")
        if role == "dispatcher":
            command += dispatcher_flags(self._scenario, node)
        with self._network.inside(node):
            return Child(f"the {role} on {node}", command, self._file(role, node, "log"), self._env)

    def _file(self, role: str, node: str, suffix: str) -> Path:
        return self._scratch / f"{role}-{node}.{suffix}"


def _place(event: DaemonEvent) -> tuple[str, str]:
    if isinstance(event, DispatcherDies | DispatcherReturns):
        return "dispatcher", event.dispatcher
    return "computer", event.computer


def _start(daemon: Child) -> None:
    """Tells a process that has loaded its code to become a daemon."""
    assert daemon.process.stdin is not None
    with daemon.process.stdin as stdin, suppress(BrokenPipeError):  # `check` will say why.
        stdin.write(b"\n")


def _write_folder(scenario: Scenario, folder: Path) -> None:
    """The folder to deploy, with the files beside the scenario if a lambda could need them."""
    tables = {name: each.table for name, each in scenario.deployed.items()}
    if any(table["kind"] not in _NEED_NO_FILES for table in tables.values()):
        shutil.copytree(scenario.folder, folder, True, _left_out, _link_or_copy)
    folder.mkdir(exist_ok=True)
    (folder / MANIFEST).write_text(tomli_w.dumps({"lambdas": tables}), encoding="utf-8")


def _left_out(parent: str, names: list[str]) -> set[str]:
    environments = {name for name in names if os.path.isfile(Path(parent, name, "pyvenv.cfg"))}
    return (_BY_PRODUCTS(parent, names) - {".gitignore"}) | environments


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
