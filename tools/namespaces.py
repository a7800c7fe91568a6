"""Machines made of namespaces, each with its own network, processes and home. It needs root."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tools.launching import clean_environment

# It ends when its input closes, and takes every process of the machine with it.
_BOOT = "ip link set lo up && echo ready && read -r || true"
_MASQUERADE = """
add table ip nat
add chain ip nat out { type nat hook postrouting priority 100; }
add rule ip nat out oifname eth0 masquerade
"""
PRIVATE = "10.0.0.2"  # Of every machine that is behind NAT.


class Machine:
    def __init__(self, stack: ExitStack, home: Path) -> None:
        self.name, self.home = home.name, home
        home.mkdir()
        (home / "examples").symlink_to(Path(__file__).parents[1] / "examples")
        inherited = {k: v for k, v in clean_environment().items() if "proxy" not in k.lower()}
        self._environment = inherited | {
            "HOME": str(home),
            "XDG_CONFIG_HOME": str(home / ".config"),
            "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
        }
        unshare = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = [*unshare, "bash", "-c", _BOOT]
        started = subprocess.Popen(command, env=self._environment, text=True, **pipes)  # type: ignore[call-overload]
        self.process = stack.enter_context(started)
        if (said := self.process.stdout.readline()) != "ready\n":
            raise OSError(said)

    def start(self, command: str) -> "subprocess.Popen[str]":
        """In a new shell, in its home."""
        spaces = f"/proc/{self.process.pid}/ns"
        enter = [f"--net={spaces}/net", f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"]
        return subprocess.Popen(
            ["nsenter", *enter, "bash", "-c", f'cd "$HOME"\n{command}'],
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, command: str) -> str:
        """What it printed. It raises OSError with that if the command fails."""
        with self.start(command) as process:
            output = process.communicate(timeout=120)[0]
        if process.returncode:
            raise OSError(f"{self.name}$ {command}\n{output}")
        return output

    def connect(self, port: str, other: "Machine", address: str) -> None:
        """A cable from its new `port` to the other's eth0, which gets the address."""
        pair = f"ip link add {port} up type veth peer name eth0 netns {other.process.pid}"
        subprocess.run(
            ["nsenter", f"--net=/proc/{self.process.pid}/ns/net", *pair.split()], check=True
        )
        other.run(f"ip address add {address}/24 dev eth0 && ip link set eth0 up")


class Network(ExitStack):
    """The hub is 192.0.2.1 and holds the bridge. There is no route to anywhere else."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._last = 1
        self.hub = Machine(self, folder / "hub")
        self.hub.run("ip link add eth0 up type bridge && ip address add 192.0.2.1/24 dev eth0")

    def public(self, name: str) -> Machine:
        machine, self._last = Machine(self, self._folder / name), self._last + 1
        self.hub.connect(name, machine, f"192.0.2.{self._last}")
        self.hub.run(f"ip link set {name} master eth0")
        return machine

    def behind_nat(self, name: str) -> tuple[Machine, Machine]:
        """The machine, and its router."""
        router, machine = self.public(f"{name}-nat"), Machine(self, self._folder / name)
        router.connect("lan", machine, PRIVATE)
        router.run("ip address add 10.0.0.1/24 dev lan && sysctl -qw net.ipv4.ip_forward=1")
        router.run(f"nft -f - <<< '{_MASQUERADE}'")
        machine.run("ip route add default via 10.0.0.1")
        return machine, router
