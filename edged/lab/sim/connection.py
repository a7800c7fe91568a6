"""A connection in virtual time: a `Handler` that reaches another across the network."""

import itertools
from dataclasses import dataclass

from edged.calls import Code, Handler, Loss, Reply, Request, Response, client_behind
from edged.lab.sim.network import Flow, Network
from edged.system.clock import Cancellable

_numbers = itertools.count(1)  # Only their being different matters.


@dataclass(slots=True, eq=False)
class _Exchange:
    connection: "Connection"
    back: Flow
    reply: Reply

    def arrive(self, request: Request) -> None:
        peer = self.connection.peer
        if peer is not None:
            peer.handle(request, self.answer)

    def answer(self, response: Response) -> None:
        if self.connection.peer is not None:
            self.back.send(response.size, self.finish, response)

    def finish(self, response: Response) -> None:
        if self.connection.pending.pop(self, False):
            self.reply(response)

    def cancel(self) -> None:
        self.connection.pending.pop(self, False)


class Connection:
    """Until it is first used it holds little, since a large fleet has half a million."""

    __slots__ = ("_closed", "_flows", "_network", "_source", "_target", "number", "peer", "pending")

    number: int
    pending: dict[_Exchange, bool]

    def __init__(self, network: Network, source: str, target: str, peer: Handler) -> None:
        self.peer: Handler | None = peer
        self._network = network
        self._source = source
        self._target = target
        self._flows: tuple[Flow, Flow] | None = None
        self._closed = False

    @property
    def out(self) -> Flow:
        return (self._flows or self._open())[0]

    @property
    def back(self) -> Flow:
        return (self._flows or self._open())[1]

    def _open(self) -> tuple[Flow, Flow]:
        self.number, self.pending = next(_numbers), {}
        flow = self._network.flow
        self._flows = flow(self._source, self._target), flow(self._target, self._source)
        return self._flows

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        if self._closed:
            reply(self._lost(Loss.UNSENT))
            return None
        out, back = self._flows or self._open()
        exchange = _Exchange(self, back, reply)
        self.pending[exchange] = True
        # The caller may change its request, for a retry, while this one is on its way.
        copy = Request(
            request.name, request.input, request.size, request.call_id, request.timeout, request.dry
        )
        copy.no_retry = request.no_retry
        copy.client = client_behind(self.number, request.client)
        out.send(request.size, exchange.arrive, copy)
        return exchange

    def lose_peer(self) -> None:
        """The far end is gone, which the near end does not know until `close`."""
        self.peer = None
        self.back.clear()

    def close(self) -> None:
        self._closed = True
        self.out.clear()
        for exchange in list(self.pending):
            exchange.finish(self._lost(Loss.SENT))

    def reopen(self, peer: Handler) -> None:
        self.peer, self._closed = peer, False

    def _lost(self, loss: Loss) -> Response:
        message = f"the connection to {self._target} was lost"
        return Response(Code.UNAVAILABLE, message=message, loss=loss)
