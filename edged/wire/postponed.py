"""Calls that are not started yet, because their client's earlier outputs have still to leave."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING

from edged.calls import Cancellable, Code, Reply, Request, Response

if TYPE_CHECKING:
    from edged.wire.server import Server

_MAX_POSTPONED = 8 * 2**20  # Bytes, over all connections.
_CALL_COST = 1024  # The memory of a call, beside its input and its name.


class _Call:
    __slots__ = ("arrival", "client", "owner", "reply", "request", "size", "ticket")

    def __init__(
        self, owner: "Postponed", client: int, request: Request, reply: Reply, now: float
    ) -> None:
        self.owner = owner
        self.client = client
        self.request = request
        self.reply = reply
        self.arrival = now
        self.size = _memory_of(request)
        self.ticket: Cancellable | None = None

    def cancel(self) -> None:
        ticket, self.ticket = self.ticket, None
        if ticket is not None:
            ticket.cancel()
        else:
            self.owner.forget(self)


class Postponed:
    """Those of one connection. `may_start` says of a client whether it has caught up."""

    def __init__(self, server: "Server", may_start: Callable[[int], bool]) -> None:
        self.calls: dict[int, OrderedDict[_Call, None]] = {}
        self._server = server
        self._may_start = may_start
        self._starting = False

    def has_room(self, request: Request) -> bool:
        return self._server.postponed + _memory_of(request) <= _MAX_POSTPONED

    def add(self, client: int, request: Request, reply: Reply) -> Cancellable:
        call = _Call(self, client, request, reply, self._server.wire.clock.seconds())
        self.calls.setdefault(client, OrderedDict())[call] = None
        self._server.postponed += call.size
        return call

    def forget(self, call: _Call) -> None:
        calls = self.calls.get(call.client)
        if calls and call in calls:
            del calls[call]
            self._server.postponed -= call.size
            if not calls:
                del self.calls[call.client]

    def start_due(self) -> None:
        if self._starting:  # An answer that leaves at once must not deepen the stack.
            return
        self._starting = True
        try:
            while due := [client for client in self.calls if self._may_start(client)]:
                for client in due:
                    if client in self.calls and self._may_start(client):
                        self._start(next(iter(self.calls[client])))
        finally:
            self._starting = False

    def _start(self, call: _Call) -> None:
        self.forget(call)
        request = call.request
        if request.timeout:
            request.timeout -= self._server.wire.clock.seconds() - call.arrival
            if request.timeout <= 0.0:
                cause = "the deadline passed while the caller's earlier outputs were being sent"
                call.reply(Response(Code.DEADLINE_EXCEEDED, message=cause))
                return
        call.ticket = self._server.handler.handle(request, call.reply)


def _memory_of(request: Request) -> int:
    return _CALL_COST + request.size + len(request.name)
