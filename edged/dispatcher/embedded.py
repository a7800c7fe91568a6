"""A dispatcher with no port, for the nested calls of a computer that has none in its process."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.protocol import Factory

from edged.calls import Reply, Request
from edged.daemon.base import Daemon
from edged.daemon.uplink import Uplink
from edged.dispatcher.core import Dispatcher, Limits
from edged.dispatcher.local_link import LocalLink
from edged.dispatcher.membership import WARM_LINKS, Membership
from edged.dispatcher.placement_sync import DispatcherSync
from edged.dispatcher.stages.placement import Placement
from edged.dispatcher.stages.relay import Relay
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connection import Connection
from edged.net.wire.link import Connector
from edged.policies import DEFAULT_POLICY, load_policy
from edged.policies.guarded import guard
from edged.system.clock import Cancellable

PATIENCE = 1.5  # As a dispatcher's --patience.
FIRST_WAIT = 2.0  # For the controller's table. Then the computer's own lambdas must do.


@dataclass(eq=False)
class _Early:
    """A call that came before the table did."""

    request: Request
    reply: Reply
    since: float
    ticket: Cancellable | None = None
    cancelled: bool = False

    def cancel(self) -> None:
        self.cancelled = True
        if self.ticket is not None:
            self.ticket.cancel()


class EmbeddedDispatcher:
    def __init__(self, daemon: Daemon) -> None:
        """`daemon` is the computer."""
        self._daemon = daemon
        policy, wire = guard(load_policy(DEFAULT_POLICY, {})), daemon.wire
        limits = Limits(bytes=4 * wire.buffers.unit)
        self.dispatcher = Dispatcher(
            daemon.node, daemon.clock, policy, daemon.recorder, None, limits
        )
        self.dispatcher.informed = False
        self._early: list[_Early] | None = []
        self._membership = members = Membership(
            self.dispatcher.endpoints, wire, self._connector, PATIENCE, {}
        )
        members.local[daemon.node] = LocalLink(daemon.handler, wire, wire.max_frame)
        members.add_fixed(daemon.address)
        router = self.dispatcher.stage(Placement).router
        self._sync = DispatcherSync(f"{daemon.node} (nested)", router, members.is_unlinked)
        members.on_warmth, members.on_change = self._sync.heard, self._membership_changed
        members.start(())
        self._uplink: Uplink | None = None
        if controller := daemon.options["controller"]:
            join = pb.Subscribe(
                name=daemon.node,
                address=daemon.address,
                follower=True,
                confirms=True,
                portless=True,
            )
            self._uplink = Uplink(daemon, controller, lambda: pb.Frame(subscribe=join))
            self._sync.link = self._uplink.link
            self._uplink.observers += [members, self._sync]
            self._uplink.link.connect()
        if daemon.machine is not None:
            daemon.machine.relay_for(self.dispatcher.stage(Relay))
        Deferred.fromCoroutine(self._open())

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        if self._early is None:
            return self.dispatcher.handle(request, reply)
        self._early.append(_Early(request, reply, self._daemon.clock.seconds()))
        return self._early[-1]

    def stop(self) -> None:
        self.dispatcher.stop()
        if self._uplink is not None:
            self._uplink.link.close()
        self._membership.stop()

    async def _open(self) -> None:
        await self._daemon.wait_for(self._is_informed, FIRST_WAIT)
        early, self._early = self._early or [], None
        self.dispatcher.informed = True
        for call in early:
            if not call.cancelled:
                waited = self._daemon.clock.seconds() - call.since
                call.request.timeout = max(1e-6, call.request.timeout - waited)
                call.ticket = self.dispatcher.handle(call.request, call.reply)

    def _is_informed(self) -> bool:
        members, relay = self._membership, self.dispatcher.stage(Relay)
        has_table = members.has_table or self._uplink is None
        return has_table and not members.awaits_fixed and (relay.is_up or not relay.in_use)

    def _membership_changed(self) -> None:
        if self._membership.has_table and len(self._membership.remotes) > WARM_LINKS:
            self._sync.watch_controller()

    def _connector(self, name: str, address: str) -> Connector:
        """Only the computer's own link has no name yet. It carries offers, and no calls."""
        daemon = self._daemon
        if name or daemon.machine is not None:
            return daemon.connector(name or daemon.node, address)
        return partial(_connect_in_process, daemon)


def _connect_in_process(daemon: Daemon, connection: Connection, _: Callable[[str], None]) -> Any:
    """Not through the computer's port, whose certificate need not name a loopback address."""

    def connect() -> None:
        own = Factory.forProtocol(lambda: connection)
        for end, factory in zip(socket.socketpair(), (daemon.server, own), strict=True):
            with end:
                end.setblocking(False)
                daemon.reactor.adoptStreamConnection(end.fileno(), socket.AF_UNIX, factory)

    return daemon.clock.callLater(0, connect)
