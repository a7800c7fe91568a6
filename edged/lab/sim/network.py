"""Models TCP as a fluid: connections share links max-min fairly, and each keeps its order.

A message flows through all the links of its route at once, as its packets would. Rates are worked
out anew only among flows that meet on a link with too little room for them all. A message that
finds its links idle only reserves them, and is followed in detail if another comes after all.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import Any

from edged.lab.sim.loop import Event, Loop, cancel
from edged.lab.topology import Link, Topology

SEGMENT = 1448  # The payload of a packet at an MTU of 1500.
HEADERS = 66  # Ethernet, IP, and TCP with timestamps.
PACKET = float(SEGMENT + HEADERS)
FRAMING = 48  # About what edged's own frame adds to an input or an output.
HOST_DELAY = 100e-6  # The kernels and daemons at the two ends of a message.
# A message that holds its slowest link for less than this takes no share from other connections.
_BRIEF = 50e-6
_STALLED = 1e-9  # The bandwidth of a flow with no route, which keeps its messages as TCP would.
_SLACK = 1 + 1e-9
_ROUNDING = FRAMING + SEGMENT - 1

Deliver = Callable[[Any], object]


class Hop:
    """One direction of a link. Rates here are in bytes a second, headers included."""

    __slots__ = ("capacity", "carried", "delay", "demand", "flows", "holder", "taken_until")

    def __init__(self, bandwidth: float, delay: float) -> None:
        self.capacity = bandwidth / 8
        self.delay = delay
        self.flows: dict[Flow, None] = {}  # Those that are sending.
        self.demand = 0.0  # The sum of their ceilings.
        self.carried = 0.0
        self.taken_until = 0.0  # Infinite while there are `flows`.
        self.holder: Flow | None = None  # The last to reserve it.

    @property
    def crowded(self) -> bool:
        return self.demand > self.capacity * _SLACK


class Flow:
    """One direction of a connection."""

    def __init__(self, loop: Loop, hops: list[Hop], back: list[Hop], limit: float) -> None:
        self.hops = hops
        self.latency = HOST_DELAY + sum(hop.delay for hop in hops)
        self.rate = 0.0
        self._loop = loop
        self._back = back
        self._limit = limit
        self._messages: deque[tuple[float, Deliver, Any]] = deque()
        self._queued = 0.0  # The bytes of all of them.
        self._left = 0.0  # Of the first, at `_since`.
        self._since = 0.0
        self._turn = 0  # Counts changes of plan, which tells a stale `_sent` from the true one.
        self._last_arrival = 0.0
        self._carried = 0.0
        self._acknowledgements = 0
        self._reserved_until = 0.0
        # Of the reserving message: its start, length and delivery, and the arrival before it.
        self._reservation: tuple[float, float, Event, float] = (0.0, 0.0, [], 0.0)
        self.fit()

    def fit(self) -> None:
        """Take note of the capacities on the route."""
        slowest, *others = sorted(hop.capacity for hop in self.hops) or [math.inf]
        self.ceiling = min(slowest, self._limit)
        # The last packet must still cross the other links, one after another.
        self._relay_time = sum(1 / capacity for capacity in others)

    def reroute(self, hops: list[Hop], back: list[Hop]) -> None:
        """What is left of its messages takes the new route. Call `account` first."""
        if self._messages:
            self._advance()
            self._turn += 1
            self._leave()
        self.hops, self._back = hops, back
        self.latency = HOST_DELAY + sum(hop.delay for hop in hops)
        self.fit()
        if self._messages:
            self._follow_all_on_route()
            self._start(self._left, self._loop.now)

    def send(self, size: int, deliver: Deliver, message: object) -> None:
        packets = (size + _ROUNDING) // SEGMENT
        length = float(size + FRAMING + packets * HEADERS)  # Python is slower on mixed types.
        self._acknowledgements += packets >> 1
        now = self._loop.now
        if self._reserved_until > now:
            self.follow()
        elif not self._messages:
            duration = length / self.ceiling
            end = now + duration
            if duration < _BRIEF:
                self._carried += length
                self._arrive(end, length, deliver, message)
                return
            for hop in self.hops:
                if hop.taken_until > now:
                    break
            else:
                for hop in self.hops:
                    hop.taken_until = end
                    hop.holder = self
                self._carried += length
                self._reserved_until, before = end, self._last_arrival
                self._reservation = now, length, self._arrive(end, length, deliver, message), before
                return
        self._messages.append((length, deliver, message))
        self._queued += length
        if len(self._messages) == 1:
            self._follow_all_on_route()
            self._start(length, now)

    def follow(self) -> None:
        """Turn a reservation into a message whose rate can change."""
        if self._reserved_until > self._loop.now:
            began, length, delivery, self._last_arrival = self._reservation
            self._reserved_until = 0.0
            self._carried -= length
            self._messages.append((length, delivery[0], delivery[1]))
            self._queued = length
            cancel(delivery)
            self._start(length, began)

    def _follow_all_on_route(self) -> None:
        now = self._loop.now
        for hop in self.hops:
            if hop.holder and now < hop.taken_until < math.inf:
                hop.holder.follow()

    def predict(self, size: int) -> float:
        """How long a message sent now would take if other flows went on as they are."""
        self._follow_all_on_route()
        length = size + FRAMING + (size + _ROUNDING) // SEGMENT * HEADERS
        trailing = self.latency + min(length, PACKET) * self._relay_time
        if self._messages:
            sent = self._messages[0][0] - self._left + (self._loop.now - self._since) * self.rate
            return (self._queued - sent + length) / self.rate + trailing
        rate = self.ceiling
        if length / rate >= _BRIEF:
            for hop in self.hops:
                if hop.flows:
                    rate = min(rate, _newcomer_share(hop))
        return length / rate + trailing

    def flood(self) -> None:
        """Send without end, until `clear`."""
        if self.hops:
            self._follow_all_on_route()
            self._messages.append((math.inf, id, None))
            self._start(math.inf, self._loop.now)

    def clear(self) -> None:
        """Drop whatever has not been sent."""
        self.follow()
        if self._messages:
            self._advance()
            self._messages.clear()
            self._queued = 0.0
            self._turn += 1
            self._leave()

    def set_rate(self, rate: float) -> None:
        if rate != self.rate:
            self._advance()
            self.rate = rate
            self._turn += 1
            if self._left < math.inf:
                self._loop.post(self._since + self._left / rate, self._sent, self._turn)

    def account(self) -> None:
        """Add to each hop's count what was sent since the last time."""
        self.follow()
        if self._messages:
            self._advance()
            if self._left == math.inf:
                self._acknowledgements += int(self._carried / (2 * PACKET))
        if self._carried:
            for hop in self.hops:
                hop.carried += self._carried
            for hop in self._back:
                hop.carried += self._acknowledgements * HEADERS
            self._carried, self._acknowledgements = 0.0, 0

    def _start(self, length: float, since: float) -> None:
        self._left, self._since = length, since
        ceiling, crowded = self.ceiling, False
        for hop in self.hops:
            hop.flows[self] = None
            hop.taken_until = math.inf
            hop.demand += ceiling
            if hop.demand > hop.capacity * _SLACK:
                crowded = True
        if crowded:
            share({self: None})
        else:
            self.rate = ceiling
            if length < math.inf:
                self._loop.post(self._since + length / ceiling, self._sent, self._turn)

    def _sent(self, turn: int) -> None:
        if turn != self._turn:
            return
        now = self._loop.now
        length, deliver, message = self._messages.popleft()
        self._carried += self._left
        self._arrive(now, length, deliver, message)
        if self._messages:
            self._queued -= length
            self._left, self._since = self._messages[0][0], now
            self._loop.post(now + self._left / self.rate, self._sent, turn)
        else:
            self._queued = 0.0
            self._leave()

    def _arrive(self, sent: float, length: float, deliver: Deliver, message: object) -> Event:
        arrival = sent + self.latency + (length if length < PACKET else PACKET) * self._relay_time
        if arrival > self._last_arrival:
            self._last_arrival = arrival
        return self._loop.post(self._last_arrival, deliver, message)

    def _leave(self) -> None:
        self.rate = 0.0
        relieved: dict[Flow, None] = {}
        for hop in self.hops:
            del hop.flows[self]
            if hop.flows:
                if hop.crowded:
                    relieved |= hop.flows
                hop.demand -= self.ceiling
            else:
                hop.demand = hop.taken_until = 0.0
        if relieved:
            share(relieved)

    def _advance(self) -> None:
        now = self._loop.now
        sent = min(self._left, (now - self._since) * self.rate)
        self._carried += sent
        self._left -= sent
        self._since = now


def share(flows: dict[Flow, None]) -> None:
    """Set max-min fair rates for `flows` and for all that compete with them, near or far."""
    room: dict[Hop, float] = {}
    frontier = list(flows)
    for flow in frontier:
        for hop in flow.hops:
            if hop not in room and hop.crowded:
                room[hop] = hop.capacity
                frontier += [other for other in hop.flows if other not in flows]
                flows |= hop.flows
    unsettled = {hop: len(hop.flows) for hop in room}
    while unsettled:
        tightest = min(unsettled, key=lambda hop: room[hop] / unsettled[hop])
        fair = room[tightest] / unsettled[tightest]
        modest = [flow for flow in flows if flow.ceiling < fair]
        for flow in modest or [flow for flow in tightest.flows if flow in flows]:
            rate = min(flow.ceiling, fair)
            flow.set_rate(rate)
            del flows[flow]
            for hop in flow.hops:
                if hop in unsettled:
                    room[hop] -= rate
                    unsettled[hop] -= 1
                    if not unsettled[hop]:
                        del unsettled[hop]
    for flow in flows:
        flow.set_rate(flow.ceiling)


def _newcomer_share(hop: Hop) -> float:
    """What one more flow would get: an equal part of what the slower flows leave."""
    room, sharers = hop.capacity, len(hop.flows) + 1
    for rate in sorted(flow.rate for flow in hop.flows):
        if rate >= room / sharers:
            break
        room -= rate
        sharers -= 1
    return room / sharers


class Network:
    def __init__(self, loop: Loop, topology: Topology) -> None:
        self._loop = loop
        self._whole = self.topology = topology  # The second lacks the links that are cut.
        self._flows: dict[Flow, tuple[str, str]] = {}
        self._hops = {
            ends: Hop(link.bandwidth, link.delay)
            for link in topology.links
            for ends in [(link.source, link.target), (link.target, link.source)]
        }

    def flow(self, source: str, target: str, payload_rate: float | None = None) -> Flow:
        """A new flow, held to `payload_rate` bits a second if that is given."""
        limit = math.inf if payload_rate is None else payload_rate / 8 * PACKET / SEGMENT
        flow = Flow(self._loop, self._route(source, target), self._route(target, source), limit)
        self._flows[flow] = source, target
        return flow

    def set_bandwidth(self, one: str, other: str, bandwidth: float) -> None:
        for flow in self._flows:
            flow.follow()
        self._hops[one, other].capacity = self._hops[other, one].capacity = bandwidth / 8
        for flow in self._flows:
            flow.fit()
        sending: dict[Flow, None] = {}
        for hop in self._hops.values():
            hop.demand = sum(flow.ceiling for flow in hop.flows)
            sending |= hop.flows
        share(sending)

    def set_cut(self, cut: Collection[Link]) -> None:
        self.topology = self._whole.without(cut)
        for flow in self._flows:
            flow.account()
        for flow, (source, target) in self._flows.items():
            flow.reroute(self._route(source, target), self._route(target, source))

    def take_counts(self) -> Iterator[tuple[str, str, int]]:
        """The bytes that each direction of each link carried since the last time."""
        for flow in self._flows:
            flow.account()
        for (source, target), hop in self._hops.items():
            carried, hop.carried = hop.carried, 0.0
            yield source, target, round(carried)

    def _route(self, source: str, target: str) -> list[Hop]:
        if not self.topology.joins(source, target):
            return [Hop(_STALLED, 0.0)]
        route = self.topology.route(source, target)
        return [self._hops[ends] for ends in itertools.pairwise(route)]
