"""The `mininet` backend: real daemons in Mininet's hosts, joined by shaped links."""

import importlib.util
import os
import shutil
from pathlib import Path

from edged.errors import EdgedError
from edged.lab.model import Scenario
from edged.lab.realtime.backend import RealTimeBackend
from edged.lab.realtime.shaping import (
    ISOLATED,
    SHORTEST_USER_SPACE_DELAY,
    TRY_HTB,
    TRY_NETEM,
    refusal,
    search_path,
)

MAX_HOSTS = 250
MAX_LINKS = 1000

_PACKAGES = {
    "unshare": "util-linux",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
}


class MininetBackend(RealTimeBackend):
    network = "edged.lab.realtime.hosts:MininetNetwork"
    has_links = True
    wrapper = ISOLATED

    def check(self, scenario: Scenario) -> None:
        topology = scenario.topology
        if len(topology.nodes) > MAX_HOSTS or len(topology.links) > MAX_LINKS:
            raise EdgedError(
                f"{scenario.name} has {len(topology.nodes)} nodes and {len(topology.links)} links,"
                f" and Mininet may have {MAX_HOSTS} and {MAX_LINKS}; use --backend sim"
            )
        super().check(scenario)
        check_machine(any(link.delay >= SHORTEST_USER_SPACE_DELAY for link in topology.links))


def check_machine(with_delays: bool = True) -> None:
    """Raise EdgedError, saying what to do, unless this machine can run Mininet."""
    if os.geteuid() != 0:
        raise EdgedError("the mininet backend needs root: use sudo, or --backend local")
    for module, package in ("mininet", "mininet"), ("distutils", "setuptools"):
        if importlib.util.find_spec(module) is None:
            raise EdgedError(f"the mininet backend needs a Python package: pip install {package}")
    _require(_PACKAGES)
    if cause := refusal("true"):
        raise EdgedError(f"Mininet needs namespaces ({cause}); give a container --privileged")
    if cause := refusal(*TRY_HTB):
        raise EdgedError(f"the kernel cannot shape links ({cause}): modprobe sch_htb")
    if with_delays and refusal(*TRY_NETEM):
        _require({"wirefilter": "vde-wirefilter"})
        if not Path("/dev/net/tun").exists():
            raise EdgedError("delays need netem or /dev/net/tun: modprobe sch_netem, or tun")


def _require(packages: dict[str, str]) -> None:
    path = search_path()
    missing = {packages[program] for program in packages if not shutil.which(program, path=path)}
    if missing:
        names = " ".join(sorted(missing))
        raise EdgedError(f"the mininet backend needs system packages: apt-get install {names}")
