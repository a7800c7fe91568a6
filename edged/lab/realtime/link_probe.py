"""Measures the real bandwidth and delay of emulated links.

The kernel stamps each datagram as it arrives, so it does not matter how late this process reads.
"""

import socket
import statistics
import struct
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from edged.errors import EdgedError
from edged.lab.realtime.messages import RemoteResults
from edged.lab.realtime.network import Network
from edged.lab.realtime.shaping import (
    PACKET,
    QUEUE_PACKETS,
    SHORTEST_USER_SPACE_DELAY,
    segments_at_once,
)
from edged.lab.topology import Link

_HEADERS = 42  # Ethernet, IP and UDP.
_SMALLEST = 50
_TRAIN_TIME = 0.03
_SHORTEST_TRAIN = 8
_PINGS = 5
_TRIES = 3
_BANDWIDTH_TOLERANCE = 0.1
_DELAY_TOLERANCE = 0.15
_DELAY_SLACK = 0.5e-3

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_UDP_SEGMENT = 103
_BUFFER = 8 * 2**20
_TIMESPEC = struct.Struct("ll")
_SENT_AT = struct.Struct("q")


def measure_links(
    links: Iterable[Link],
    network: Network,
    delay_of: Callable[[Link], float],
    results: RemoteResults,
) -> None:
    """Measure both directions of each link, and say what is not as configured."""
    undelayed, mismatched = [], []
    for link in links:
        bandwidth, delay = _measure(link, network, delay_of(link))
        notes = []
        if delay_of(link) != link.delay:
            notes.append("delay not applied")
            undelayed.append(link)
        if not _bandwidth_holds(link.bandwidth, bandwidth):
            notes.append("bandwidth not as configured")
            mismatched.append(f"{_name(link)} carries {bandwidth / 1e6:.4g} Mb/s")
        if not _delay_holds(delay_of(link), delay):
            notes.append("delay not as configured")
            mismatched.append(f"{_name(link)} takes {delay * 1e3:.3g} ms")
        results.measured(link, bandwidth, delay, "; ".join(notes))
    if undelayed:
        results.warn(
            f"this kernel has no netem, so delays under {SHORTEST_USER_SPACE_DELAY * 1e3:g} ms are"
            f" not applied: {_few([_name(link) for link in undelayed])}"
        )
    if mismatched:
        results.warn(f"the host could not make every link as configured: {_few(mismatched)}")


def _measure(link: Link, network: Network, delay: float) -> tuple[float, float]:
    """The lesser bandwidth and the mean delay of the two directions."""
    bandwidths, delays = [], []
    for source, target in (link.source, link.target), (link.target, link.source):
        with ExitStack() as stack:
            way = _Direction(stack, link, network, source, target)
            delays.append(_first_good(way.delay, lambda seen: _delay_holds(delay, seen)))
            bandwidths.append(
                _first_good(way.bandwidth, lambda seen: _bandwidth_holds(link.bandwidth, seen))
            )
    return min(bandwidths), statistics.fmean(delays)


def _first_good(measure: Callable[[], float], holds: Callable[[float], bool]) -> float:
    """One stall of the host says little of a link, so a bad figure must be seen again."""
    seen = []
    for _ in range(_TRIES):
        seen.append(measure())
        if holds(seen[-1]):
            return seen[-1]
    return statistics.median(seen)


def _bandwidth_holds(configured: float, measured: float) -> bool:
    return abs(measured - configured) <= _BANDWIDTH_TOLERANCE * configured


def _delay_holds(configured: float, measured: float) -> bool:
    return abs(measured - configured) <= _DELAY_SLACK + _DELAY_TOLERANCE * configured


def _name(link: Link) -> str:
    return f"{link.source} to {link.target}"


def _few(texts: list[str]) -> str:
    return ", ".join(texts[:3]) + (f" and {len(texts) - 3} more" if len(texts) > 3 else "")


class _Direction:
    """One direction of a link."""

    def __init__(
        self, stack: ExitStack, link: Link, network: Network, source: str, target: str
    ) -> None:
        self._link = link
        with network.inside(target):
            self._receiver = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        with network.inside(source):
            self._sender = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        self._sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER)
        self._receiver.bind((network.addresses[target], 0))
        self._sender.connect(self._receiver.getsockname())
        self._receiver.settimeout(link.delay + 2.0)
        # A device drops what it is given in the moment after it comes up.
        for _ in range(_TRIES):
            self._send(_SMALLEST)
            if self._receive(1):
                return
        raise EdgedError(f"the link from {source} to {target} carries nothing")

    def delay(self) -> float:
        for _ in range(_PINGS):
            time.sleep(1.3e-3 + 8 * _SMALLEST / self._link.bandwidth)
            self._send(_SMALLEST)
        flights = [arrived - sent for sent, arrived in self._receive(_PINGS)]
        return statistics.median(flights) / 1e9 if flights else float("inf")

    def bandwidth(self) -> float:
        """From how far apart datagrams arrive that were sent together."""
        volume = self._link.bandwidth / 8 * _TRAIN_TIME
        size = max(_SMALLEST, min(PACKET, int(volume / _SHORTEST_TRAIN)))
        # One at a time, this process could not fill a fast link.
        burst = segments_at_once(self._link.bandwidth)
        bursts = max(_SHORTEST_TRAIN, int(min(QUEUE_PACKETS / 2, volume / size) / burst))
        self._sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, size - _HEADERS)
        for _ in range(bursts):
            self._send(size, burst)
        # The first ones pass at once, on the link's allowance for a burst.
        arrivals = [arrived for _, arrived in self._receive(bursts * burst)[::burst]][bursts // 3 :]
        if len(arrivals) < 2:
            return 0.0
        return 8e9 * size * burst * (len(arrivals) - 1) / max(1, arrivals[-1] - arrivals[0])

    def _send(self, size: int, count: int = 1) -> None:
        self._sender.send(_SENT_AT.pack(time.time_ns()).ljust(size - _HEADERS) * count)

    def _receive(self, count: int) -> list[tuple[int, int]]:
        """When each was sent and when it arrived, in nanoseconds."""
        times: list[tuple[int, int]] = []
        while len(times) < count:
            try:
                data, extras, _, _ = self._receiver.recvmsg(
                    PACKET, socket.CMSG_SPACE(_TIMESPEC.size)
                )
            except TimeoutError:
                break
            seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
            times.append((_SENT_AT.unpack_from(data)[0], seconds * 10**9 + nanoseconds))
        return times
