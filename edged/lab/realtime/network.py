"""The network of a real-time run: loopback here, and Mininet in a subclass."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from edged.lab.model import BandwidthChanges, LinksChange, Scenario
from edged.lab.realtime.messages import RemoteResults


class Network:
    """It is built when made, and lasts as long as the driver. All nodes share loopback."""

    addresses: Mapping[str, str]  # Each node's own IP address, where nodes have one.

    def __init__(self, scenario: Scenario, scratch: Path, results: RemoteResults) -> None:
        self._reserved: list[socket.socket] = []
        ignored = ["bandwidth", "delay"]
        if scenario.background:
            ignored.append("background traffic")
        if any(isinstance(event, BandwidthChanges) for event in scenario.events):
            ignored.append("changes of bandwidth")
        listed = f"{', '.join(ignored[:-1])} and {ignored[-1]}"
        results.warn(f"links are not shaped on loopback: their {listed} are left out")
        for link in scenario.topology.links:
            results.measured(link, None, None, "not shaped")

    def inside(self, node: str) -> AbstractContextManager[object]:
        """Sockets and processes that this thread makes meanwhile belong to `node`."""
        return nullcontext()

    def new_address(self, node: str) -> str:
        """Somewhere for a daemon to listen."""
        # A socket that is bound but not listening keeps the kernel from handing its port out,
        # even while the daemon is dead, and yet lets the daemon listen there.
        holder = socket.socket()
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self._reserved.append(holder)
        return f"127.0.0.1:{holder.getsockname()[1]}"

    def begin(self, epoch: float) -> None:
        """Start the background traffic. `epoch` is on the monotonic clock."""

    def change(self, event: BandwidthChanges) -> None:
        """Give a link another bandwidth."""

    def reroute(self, event: LinksChange) -> None:
        """Route around the links that are cut."""

    def counts(self) -> Iterator[tuple[str, str, int]]:
        """The bytes that each direction of each link has carried so far."""
        return iter(())

    def check(self) -> None:
        """Raise EdgedError if a part of the network has failed."""
