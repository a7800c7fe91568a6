"""Nested calls: what each inherits from the call that makes it, and which dispatcher takes it."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from edged.calls import MAX_DEPTH, Chain, Code, Handler, Reply, Request, Response, call_ids
from edged.computer.instances.spec import Instance
from edged.computer.runner import Job
from edged.system.clock import Cancellable, Clock

if TYPE_CHECKING:
    from edged.daemon.base import Daemon
    from edged.dispatcher.core import Dispatcher
    from edged.dispatcher.embedded import EmbeddedDispatcher

MAX_IN_FLIGHT = 1024  # Of one instance.
_NO_CALLER = "a lambda can call another only during a call, and this one has ended or was cancelled"
_ids = call_ids()


class Dispatch:
    """A `Handler`: this process's dispatcher, or else one that is made at the first call."""

    def __init__(self, daemon: "Daemon") -> None:
        self.daemon = daemon
        self.dispatcher: Dispatcher | None = None
        self._embedded: EmbeddedDispatcher | None = None

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        if self.dispatcher is not None:
            return self.dispatcher.handle(request, reply)
        if self._embedded is None:
            from edged.dispatcher.embedded import EmbeddedDispatcher

            self._embedded = EmbeddedDispatcher(self.daemon)
        return self._embedded.handle(request, reply)

    def takes_requests(self, name: str) -> bool | None:
        dispatcher = self.dispatcher or (self._embedded and self._embedded.dispatcher)
        if not (dispatcher and dispatcher.informed):  # It will refuse a path that does not fit.
            return None if "/" in name else True
        return dispatcher.endpoints.takes_requests(name)

    def stop(self) -> None:
        if self._embedded is not None:
            self._embedded.stop()


class NestedCall:
    def __init__(self, owner: "NestedCalls", parents: set[Job], reply: Reply, halts: bool) -> None:
        self.owner = owner
        self.parents = parents  # It is cancelled when the last of them has left.
        self.reply = reply
        self.halts = halts
        self.ticket: Cancellable | None = None

    def answered(self, response: Response) -> None:
        if response.code is Code.DEADLINE_EXCEEDED:
            # Otherwise the parent could fail with this error just before its own deadline.
            now = self.owner.clock.seconds() + 1e-3
            for parent in [each for each in self.parents if each.deadline <= now]:
                parent.expire()
        if self.owner.forget(self):
            self.reply(response)

    def cancel(self) -> None:
        if self.owner.forget(self) and self.ticket is not None:
            self.ticket.cancel()


class NestedCalls:
    """Those of one instance."""

    def __init__(self, instance: Instance, dispatch: Handler | None, clock: Clock) -> None:
        self.clock = clock
        self._instance = instance
        self._dispatch = dispatch
        self._calls: dict[NestedCall, None] = {}

    def start(
        self, request: Request, parents: Collection[Job], reply: Reply, halts: bool = False
    ) -> NestedCall | None:
        """As `Handler.handle`. With several `parents`, it is not known which one made the call."""
        request.call_id = request.call_id or next(_ids)
        if not parents:
            reply(Response(Code.DEADLINE_EXCEEDED, message=_NO_CALLER))
            return None
        parent = likely_parent(parents).request
        callers = (*(parent.chain.callers if parent.chain else ()), parent.name)
        left = max(each.deadline for each in parents) - self.clock.seconds()
        if refusal := self._refusal(request, callers):
            reply(refusal)
            return None
        request.chain = Chain(parent.call_id, callers)
        request.timeout, request.soft = max(1e-6, min(request.timeout or left, left)), False
        request.background = parent.background
        request.client = parent.client >> 32 or parent.client  # As its dispatcher numbered it.
        call, instance = NestedCall(self, set(parents), reply, halts), self._instance
        self._calls[call] = None
        instance.awaits += 1
        instance.halted += halts
        is_first = instance.awaits == 1
        if halts:  # It must not be given the very call that it waits for.
            instance.pool.blocked(instance)
        assert self._dispatch is not None
        if call in self._calls:
            call.ticket = self._dispatch.handle(request, call.answered)
        if is_first:
            instance.pool.blocked(instance)
        return call if call in self._calls else None

    def forget(self, call: NestedCall) -> bool:
        """Returns whether it was in flight."""
        if call not in self._calls:
            return False
        del self._calls[call]
        self._instance.awaits -= 1
        self._instance.halted -= call.halts
        return True

    def leave(self, parent: Job) -> None:
        """The call has ended, or its caller has gone."""
        for call in reversed(list(self._calls)):
            call.parents.discard(parent)
            if not call.parents and call in self._calls:
                call.cancel()
                call.reply(Response(Code.DEADLINE_EXCEEDED, message=_NO_CALLER))

    def stop(self) -> None:
        for call in reversed(list(self._calls)):
            call.cancel()

    def _refusal(self, request: Request, callers: tuple[str, ...]) -> Response | None:
        if len(callers) > MAX_DEPTH:
            chain = " -> ".join((*callers, request.name))
            cause = f"calls may be nested {MAX_DEPTH} deep, and this chain is longer: {chain}"
            return Response(Code.FAILED, message=cause, final=True)
        if len(self._calls) >= MAX_IN_FLIGHT:
            cause = f"an instance of {callers[-1]} has {MAX_IN_FLIGHT} nested calls in flight"
            return Response(Code.OVERLOADED, message=cause)
        if self._dispatch is None:
            return Response(Code.UNAVAILABLE, message="there is no computer to take nested calls")
        return None


def likely_parent(parents: Collection[Job]) -> Job:
    """The deepest, since too small a depth would let a recursion go on for ever."""
    return max(parents, key=lambda job: job.request.depth)
