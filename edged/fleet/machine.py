"""A hub's or a joined machine's part in its fleet: its credentials, and what the hub tells it."""

import ipaddress
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from edged.calls import Code
from edged.client.discovery import FLEET
from edged.computer.tap import ComputerDaemon
from edged.daemon.base import Daemon, log
from edged.daemon.document import Document
from edged.deployment.tasks import in_background
from edged.dispatcher.daemon import DispatcherDaemon
from edged.dispatcher.stages.relay import Relay
from edged.errors import EdgedError
from edged.fleet import certificates
from edged.fleet.credentials import Credentials
from edged.fleet.outbound import DialledIn, Dialler
from edged.fleet.ports import WirePort
from edged.fleet.tls import FleetTls
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right
from edged.net.wire.address import OUTBOUND
from edged.net.wire.connect import connector
from edged.net.wire.control import cause_of
from edged.net.wire.identity import ADMIN, HUB
from edged.net.wire.link import Connector, Link, Observer
from edged.net.wire.operations import Json, perform
from edged.net.wire.session import Session
from edged.system.backoff import Backoff
from edged.system.clock import Timer, own_clock

REMOVED = (
    "these credentials were removed from the fleet: run `edged invite` on the hub for a new code"
)
_NEEDS_TLS = "this port needs TLS: run `edged login`, or give --tls-ca the output of `edged ca`"
_LOOK_AGAIN = 3600.0  # The wall clock may have been set meanwhile.


class Machine(Observer):
    """The daemons of one process share it. It talks to the hub over the computer's connection."""

    def __init__(self, folder: Path, reactor: Any, host: str = "") -> None:
        """`host` is given on the hub alone."""
        credentials = Credentials(folder)
        if credentials.problem:
            raise EdgedError(credentials.problem)
        self.host = host
        self.name = credentials.identity.name
        self.is_hub = credentials.identity.kind == HUB
        self.tls = FleetTls(credentials)
        self.daemons: dict[str, Daemon] = {}
        self.checked_in = False
        self.cause = "it has not answered yet"  # Of the last failure to reach the hub.
        self.on_removed: Callable[[], object] = lambda: None
        self.request_renewal: Callable[[Json], Awaitable[Json]] = partial(self._ask, "renew")
        self._saved = Document(folder / FLEET)
        self._reactor = reactor
        self._clock = own_clock(reactor)
        self._dialled_in = DialledIn(self._clock, self._dialled)
        self._ports: dict[str, WirePort] = {}
        self._relays: list[Relay] = []
        self._upstream: tuple[str, Link] | None = None
        self._renewal = Timer(self._clock)
        self._renewal_backoff = Backoff(0.5, 600.0)
        self.tls.revoked = frozenset(self._saved.data.get("revoked", ()))

    @property
    def hub(self) -> str:
        """The address of the hub's controller."""
        if self.is_hub:
            return self.daemons["controller"].listener.local_address
        return str(self._saved.data["controller"])

    @property
    def is_outbound(self) -> bool:
        return self._saved.data.get("address") == OUTBOUND

    @property
    def is_serving(self) -> bool:
        """Whether the hub's dispatcher can call it."""
        return self.checked_in and (not self.is_outbound or self._dialler.connected)

    def port(self, role: str, inner: Any) -> WirePort:
        self._ports[role] = WirePort(inner, self.tls, self._clock)
        return self._ports[role]

    def connector(self, name: str, address: str) -> Connector:
        """To a computer, which must show that it is the machine of this name."""
        if name == self.name:
            address = self.daemons["computer"].listener.local_address
        elif address == OUTBOUND:
            return self._dialled_in.connector(name)
        return connector(self._reactor, address, self.tls.to(name))

    def add(self, daemon: Daemon) -> None:
        self.daemons[daemon.role] = daemon
        daemon.server.admit = partial(self._admit, daemon)
        if isinstance(daemon, DispatcherDaemon):
            port = self._ports[daemon.role]
            port.on_outbound, port.on_lost = self._dialled_in.add, self._dialled_in.lost
            self.relay_for(daemon.dispatcher.stage(Relay))
        elif isinstance(daemon, ComputerDaemon):
            assert daemon.uplink is not None
            self._uplink, self._dialler = daemon.uplink, Dialler(daemon, self.tls)
            self._uplink.observers.append(self)
            daemon.operations.add(
                "machine.update", lambda asked: self._update(asked.arguments.table)
            )

    def relay_for(self, relay: Relay) -> None:
        """Have the hub's dispatcher take the calls for computers that this machine cannot reach."""
        if not self.is_hub:
            self._relays.append(relay)
            self._link_relays()

    def start(self) -> None:
        """It carries on from what it last heard, so it needs no hub."""
        self._apply(self._saved.data)
        self._renew_when_due()

    def stop(self) -> None:
        self._renewal.cancel()
        self._dialler.dial({})

    def link_up(self, welcome: pb.Welcome) -> None:
        in_background(self._check_in())
        self._renewal_backoff.reset()
        if self._renewal.pending:
            self._renew_when_due()

    def link_down(self, cause: str) -> None:
        self.checked_in, self.cause = False, cause.removeprefix(f"{self._uplink.link.label}: ")
        if cause.endswith(REMOVED):
            self.on_removed()

    def _admit(self, daemon: Daemon, session: Session) -> None:
        transport = session.transport
        if peer := getattr(transport, "identity", None):
            if peer.id in self.tls.revoked:
                return session.refuse(0, Code.UNAUTHORIZED, REMOVED)
            session.identity = peer
            session.right = Right.DEPLOY if peer.kind == ADMIN else Right.NODE
        elif not hasattr(transport, "getPeerCertificate"):
            # Programs on this machine go on calling as they do without a hub.
            is_local = ipaddress.ip_address(transport.getPeer().host).is_loopback
            if not (is_local and daemon.role == "dispatcher"):
                session.refuse(0, Code.UNAUTHORIZED, _NEEDS_TLS)
            elif not daemon.tokens.client:
                session.right = Right.CLIENT

    def _dialled(self, name: str) -> None:
        dispatcher = self.daemons["dispatcher"]
        assert isinstance(dispatcher, DispatcherDaemon)
        dispatcher.membership.dialled(name)

    async def _ask(self, name: str, arguments: Json) -> Json:
        return await perform(self._uplink.channel, name, arguments)

    async def _check_in(self) -> None:
        if not self.is_hub:
            ports = {role: daemon.listener.port for role, daemon in self.daemons.items()}
            update = await self._ask("machine.check_in", ports)
            if update.pop("has_moved") and self._renewal.pending:  # Its certificate names its host.
                self._renewal.set(0, lambda: Deferred.fromCoroutine(self._renew()))
            await self._update(update)
        self.checked_in = True

    async def _update(self, update: Any) -> Json:
        self._apply(update)
        try:
            async with self._saved.change() as saved:
                saved.update(update)
        except OSError as error:
            log.warn("cannot save what the hub has said: {cause}", cause=cause_of(error))
        return {}

    def _apply(self, update: Json) -> None:
        self.tls.revoke(frozenset(update.get("revoked", self.tls.revoked)))
        dispatchers = update.get("dispatchers", {}) if update.get("address") == OUTBOUND else {}
        self._dialler.dial({name: at for name, at in dispatchers.items() if name != self.name})
        self._link_relays(update.get("dispatcher"))

    def _link_relays(self, address: str | None = None) -> None:
        address = address or self._saved.data.get("dispatcher")
        if not (self._relays and address):
            return
        if self._upstream is None or self._upstream[0] != address:
            if self._upstream is not None:
                self._upstream[1].close_when_idle()
            wire = self.daemons["computer"].wire
            link = Link(wire, connector(self._reactor, address, self.tls), f"the hub at {address}")
            link.persistent = link.watchful = True
            self._clock.callLater(0, link.connect)
            self._upstream = address, link
        for relay in self._relays:
            relay.use(self._upstream[1])

    def _renew_when_due(self, pause: float = 0.0) -> None:
        if (wait := max(pause, self.tls.credentials.renewal_in)) > 0:
            self._renewal.set(min(wait, _LOOK_AGAIN), self._renew_when_due)
        else:
            self._renewal.cancel()
            Deferred.fromCoroutine(self._renew())

    async def _renew(self) -> None:
        key, old = certificates.new_key(), self.tls.credentials
        try:
            answer = await self.request_renewal({"request": certificates.signing_request(key)})
            self.tls.use(await deferToThread(old.renewed, answer["certificate"], key))
        except (EdgedError, OSError) as error:
            log.warn("cannot renew the certificate: {why}", why=old.problem or cause_of(error))
        else:
            log.info("renewed this machine's certificate")
        # A clock that is far ahead of the hub's finds even a new certificate due.
        is_due = self.tls.credentials.renewal_in <= 0
        self._renew_when_due(self._renewal_backoff.next() if is_due else 0.0)
