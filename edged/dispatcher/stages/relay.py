"""Passes a call to the hub's dispatcher if this one can reach no computer that offers it."""

from edged.calls import Loss, Reply, Request, Response
from edged.dispatcher.stages.base import Stage
from edged.net.wire.link import Link
from edged.system.clock import Cancellable


class Relay(Stage):
    upstream: Link | None = None

    def use(self, upstream: Link) -> None:
        self.upstream = upstream
        self.set_in_use(True)

    @property
    def is_up(self) -> bool:
        return self.upstream is not None and self.upstream.up

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        pool = self.host.endpoints.pools.get(request.name)
        if pool is None or pool.is_served or self.upstream is None or not self.upstream.up:
            return self.next(request, reply)

        def answered(response: Response) -> None:
            response.not_run |= response.loss is Loss.UNSENT
            response.loss = None  # It described our connection, not the caller's.
            reply(response)

        return self.upstream.handle(request, answered)
