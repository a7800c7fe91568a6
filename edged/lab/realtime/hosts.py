"""Builds a scenario's network in Mininet.

Every node is a host that forwards by static routes: bridges could not close a loop.
"""

import ctypes
import ipaddress
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mininet.link import Intf
from mininet.net import Mininet

from edged.errors import EdgedError
from edged.lab.model import BandwidthChanges, LinksChange, Scenario
from edged.lab.realtime import shaping
from edged.lab.realtime.background import Traffic
from edged.lab.realtime.children import Child
from edged.lab.realtime.link_probe import measure_links
from edged.lab.realtime.messages import RemoteResults
from edged.lab.realtime.network import Network
from edged.lab.realtime.shaping import batch, search_path
from edged.lab.topology import Link, Topology

_FIRST_ADDRESS = ipaddress.ip_address("10.0.0.1")
_FIRST_PORT = 6470
_CLONE_NEWNET = 0x40000000
_CONGESTION_CONTROL = Path("/proc/sys/net/ipv4/tcp_congestion_control")
_SETTINGS = {
    "ipv4/ip_forward": 1,
    # Routes in a loop need not be the same both ways.
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/default/disable_ipv6": 1,
    # So that a connection's speed does not depend on how long ago it was last used.
    "ipv4/tcp_slow_start_after_idle": 0,
}

_libc = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True)
class _End:
    """Where a link meets a node."""

    link: Link
    device: str
    mac: str


class MininetNetwork(Network):
    def __init__(self, scenario: Scenario, scratch: Path, results: RemoteResults) -> None:
        if os.getpid() != 1:
            raise EdgedError("Mininet must run in namespaces of its own")
        os.environ["PATH"] = search_path()
        self._scenario = scenario
        self._topology = self._routed = topology = scenario.topology
        self.addresses = {node: str(_FIRST_ADDRESS + n) for n, node in enumerate(topology.nodes)}
        self._ports = itertools.count(_FIRST_PORT)
        self._home = os.open("/proc/self/ns/net", os.O_RDONLY)
        self._netem = shaping.has_netem()
        self._delay_lines: list[Child] = []
        self._ends: dict[str, dict[str, _End]] = {node: {} for node in topology.nodes}

        Mininet.inited = True  # Or it would change limits of the whole machine, for good.
        self._mininet = Mininet(controller=None, build=False)
        # Devices are named after their hosts, and have room for only 15 characters.
        self._hosts = {
            node: self._mininet.addHost(f"h{n}") for n, node in enumerate(topology.nodes)
        }
        self._namespaces = {
            node: os.open(f"/proc/{host.pid}/ns/net", os.O_RDONLY)
            for node, host in self._hosts.items()
        }
        for node in topology.nodes:
            self._apply_settings(node)
        for number, link in enumerate(topology.links):
            self._lay(number, link, scratch)
        for node in topology.nodes:
            with self.inside(node):
                batch("ip", [*self._device_commands(node), *self._routes(node, topology)])
                batch("tc", self._queue_commands(node))

        results.describe("delay_by", "netem" if self._netem else "wirefilter")
        with self.inside(scenario.controller):
            results.describe("tcp", _CONGESTION_CONTROL.read_text().strip())
        measure_links(topology.links, self, self._applied_delay, results)
        self._traffic = [Traffic(each, scenario.duration, self) for each in scenario.background]

    @contextmanager
    def inside(self, node: str) -> Iterator[None]:
        _enter(self._namespaces[node])
        try:
            yield
        finally:
            _enter(self._home)

    def new_address(self, node: str) -> str:
        return f"{self.addresses[node]}:{next(self._ports)}"

    def begin(self, epoch: float) -> None:
        for traffic in self._traffic:
            traffic.begin(epoch)

    def change(self, event: BandwidthChanges) -> None:
        for node, peer in (event.source, event.target), (event.target, event.source):
            with self.inside(node):
                batch("tc", [shaping.rate_command(self._ends[node][peer].device, event.bandwidth)])

    def reroute(self, event: LinksChange) -> None:
        before, self._routed = self._routed, self._topology.without(event.cut)
        for node in self._hosts:
            old = set(self._routes(node, before))
            if changed := [line for line in self._routes(node, self._routed) if line not in old]:
                with self.inside(node):
                    batch("ip", changed)

    def counts(self) -> Iterator[tuple[str, str, int]]:
        for node, host in self._hosts.items():
            rows = Path(f"/proc/{host.pid}/net/dev").read_text().replace(":", " ").splitlines()[2:]
            sent = {cells[0]: int(cells[9]) for cells in map(str.split, rows)}
            for peer, end in self._ends[node].items():
                yield node, peer, sent[end.device]

    def check(self) -> None:
        for line in self._delay_lines:
            line.check()
        for traffic in self._traffic:
            traffic.check()

    def _applied_delay(self, link: Link) -> float:
        possible = self._netem or link.delay >= shaping.SHORTEST_USER_SPACE_DELAY
        return link.delay if possible else 0.0

    def _apply_settings(self, node: str) -> None:
        with self.inside(node):
            for name, value in _SETTINGS.items():
                setting = Path("/proc/sys/net", name)
                if setting.exists():  # A kernel may have no IPv6.
                    setting.write_text(str(value))

    def _lay(self, number: int, link: Link, scratch: Path) -> None:
        source, target = self._hosts[link.source], self._hosts[link.target]
        prefix = f"02:00:00:{number >> 8:02x}:{number & 255:02x}"
        one, other = (_End(link, f"link{number}{side}", f"{prefix}:0{side}") for side in "ab")
        self._ends[link.source][link.target], self._ends[link.target][link.source] = one, other
        if self._netem or not self._applied_delay(link):
            self._mininet.addLink(source, target, intfName1=one.device, intfName2=other.device)
            return
        line = shaping.start_delay_line(one.device, other.device, link.delay, scratch)
        self._delay_lines.append(line)
        Intf(one.device, source)
        Intf(other.device, target)

    def _device_commands(self, node: str) -> Iterator[str]:
        yield "link set lo up"
        yield f"address add {self.addresses[node]}/32 dev lo"
        changes = [event for event in self._scenario.events if isinstance(event, BandwidthChanges)]
        rates = [link.bandwidth for link in self._topology.links] + [c.bandwidth for c in changes]
        for peer, end in self._ends[node].items():
            # A packet may go on to any link, so the slowest sets its size.
            segments = shaping.segments_at_once(min(rates))
            yield f"link set {end.device} down"
            yield f"link set {end.device} address {end.mac} gso_max_segs {segments} up"
            address, mac = self.addresses[peer], self._ends[peer][node].mac
            yield f"neighbour add {address} lladdr {mac} dev {end.device} nud permanent"

    def _queue_commands(self, node: str) -> Iterator[str]:
        for end in self._ends[node].values():
            delay = end.link.delay if self._netem else 0.0
            yield from shaping.queue_commands(end.device, end.link.bandwidth, delay)

    def _routes(self, node: str, topology: Topology) -> Iterator[str]:
        for target, address in self.addresses.items():
            if not topology.joins(node, target):
                yield f"route replace blackhole {address}/32"
            elif target != node:
                hop = topology.next_hop(node, target)
                yield (
                    f"route replace {address}/32 via {self.addresses[hop]} onlink"
                    f" dev {self._ends[node][hop].device} src {self.addresses[node]}"
                )


def _enter(namespace: int) -> None:
    if _libc.setns(namespace, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")
