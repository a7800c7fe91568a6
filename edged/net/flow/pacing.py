"""Holding back the calls of a client whose earlier outputs have still to leave."""

from collections import OrderedDict
from dataclasses import dataclass

from edged.calls import Code, Handler, Reply, Request, Response
from edged.net.flow.buffer_budget import LEAST_UNIT
from edged.net.flow.front import Peer
from edged.system.clock import Cancellable

_BEHIND = LEAST_UNIT // 16  # Unsent bytes, past which a client's calls wait.
_MAX_BEHIND = 256  # Clients with unsent answers, past which they all wait.
_MAX_POSTPONED = LEAST_UNIT // 2  # Bytes, over all connections.
_CALL_COST = 1024  # The memory of a call, beside its input and its name.


@dataclass(slots=True, eq=False)
class _Call:
    owner: "Pacing"
    client: int
    request: Request
    reply: Reply
    arrival: float
    size: int
    ticket: Cancellable | None = None

    def cancel(self) -> None:
        ticket, self.ticket = self.ticket, None
        if ticket is not None:
            ticket.cancel()
        else:
            self.owner.forget(self)


class Pacing:
    """Of one connection, which carries many clients' calls if it is a dispatcher's."""

    def __init__(self, peer: Peer, handler: Handler) -> None:
        self._peer = peer
        self._buffers = peer.buffers
        self._handler = handler
        self._calls: dict[int, OrderedDict[_Call, None]] = {}
        self._overflowed = False  # Whether a call could not be postponed since it fell behind.
        self._starting = False

    def must_pause(self) -> bool:
        """A dispatcher is read on for the sake of its other clients, while there is room."""
        behind = self._peer.unsent > _BEHIND
        self._overflowed &= behind
        return behind and (not self._peer.shared or self._overflowed or self._crowded())

    def handle(self, client: int, request: Request, reply: Reply) -> Cancellable | None:
        if not self._may_start(client):
            size = _CALL_COST + request.size + len(request.name)
            if self._buffers.postponed + size <= _MAX_POSTPONED:
                call = _Call(self, client, request, reply, self._peer.loop.clock.seconds(), size)
                self._calls.setdefault(client, OrderedDict())[call] = None
                self._buffers.postponed += size
                return call
            self._overflowed = True
        return self._handler.handle(request, reply)

    def has_room(self, client: int, size: int) -> bool:
        """For an output. What one client leaves of the budget is for those that are not behind."""
        peer, buffers = self._peer, self._buffers
        if not size or peer.unsent + size <= buffers.unsent_each:
            return True
        spare = buffers.budget - buffers.unsent
        return peer.shared and peer.backlog.size_of(client) <= _BEHIND and size <= spare // 2

    def forget(self, call: _Call) -> None:
        calls = self._calls.get(call.client)
        if calls and call in calls:
            del calls[call]
            self._buffers.postponed -= call.size
            if not calls:
                del self._calls[call.client]

    def start_due(self) -> None:
        if self._starting:  # An answer that leaves at once must not deepen the stack.
            return
        self._starting = True
        try:
            while due := [client for client in self._calls if self._may_start(client)]:
                for client in due:
                    if client in self._calls and self._may_start(client):
                        self._start(next(iter(self._calls[client])))
        finally:
            self._starting = False

    def _may_start(self, client: int) -> bool:
        peer = self._peer
        return peer.is_open and peer.backlog.size_of(client) <= _BEHIND and not self._crowded()

    def _crowded(self) -> bool:
        """Whether the link is too slow for its clients together, and not just for one of them."""
        backlog, unsent = self._peer.backlog, self._peer.unsent
        most = self._buffers.unsent_each // 2
        return backlog.clients > _MAX_BEHIND or (
            unsent > most and unsent - backlog.largest() > most
        )

    def _start(self, call: _Call) -> None:
        self.forget(call)
        request = call.request
        if request.timeout:
            request.timeout -= self._peer.loop.clock.seconds() - call.arrival
            if request.timeout <= 0.0:
                cause = "the deadline passed while the caller's earlier outputs were being sent"
                call.reply(Response(Code.DEADLINE_EXCEEDED, message=cause))
                return
        call.ticket = self._handler.handle(request, call.reply)
