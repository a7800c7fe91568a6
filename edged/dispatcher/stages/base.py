"""A stage is a `Handler` in front of the next. Calls pass through it only while it is in use."""

from collections.abc import Callable
from typing import Protocol

from edged.calls import Reply, Request
from edged.calls.metrics import CallMetrics
from edged.dispatcher.endpoint_table import EndpointTable, TableObserver
from edged.dispatcher.forwarding import Forwarding
from edged.policies.base import Candidates, Host, Policy
from edged.system.clock import Cancellable

Handle = Callable[[Request, Reply], Cancellable | None]


class StageHost(Host, Protocol):
    """The dispatcher, as its stages see it."""

    policy: Policy
    endpoints: EndpointTable
    outcomes: CallMetrics

    def link_stages(self) -> None: ...

    def has_room(self, size: int) -> bool: ...

    def copy(self, call: Forwarding, request: Request, reply: Reply) -> Forwarding: ...

    def attempt(self, call: Forwarding, candidates: Candidates, now: float) -> None: ...


class Stage(TableObserver):
    next: Handle  # The following stage that is in use, or else the forwarding itself.

    def __init__(self, host: StageHost) -> None:
        self.host = host
        self.in_use = False

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        return self.next(request, reply)

    def set_in_use(self, in_use: bool) -> None:
        if in_use != self.in_use:
            self.in_use = in_use
            self.host.link_stages()

    def stop(self) -> None:
        """The dispatcher has stopped, and has answered the calls that it was forwarding."""
