"""The base class of the daemons: binds when made, starts after the fork, drains when stopped."""

import math
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread
from twisted.logger import Logger

from edged import __version__
from edged.calls import DEFAULT_TIMEOUT, Handler, quoted
from edged.daemon.listener import Listener
from edged.daemon.options import DaemonOptions
from edged.daemon.poller import quicken
from edged.daemon.privileges import as_running_user
from edged.daemon.process import raise_file_limit, release_memory, tune_memory
from edged.errors import EdgedError
from edged.files.settings import as_text
from edged.net.http.admission import Admission
from edged.net.http.routes import HttpService, Routes
from edged.net.http.site import Site
from edged.net.wire import codec
from edged.net.wire.access import CLIENT_TOKEN_VARIABLE, NODE_TOKEN_VARIABLE, Tokens, read_token
from edged.net.wire.address import format_address, parse_address
from edged.net.wire.connect import connector
from edged.net.wire.connection import Wire
from edged.net.wire.link import Connector
from edged.net.wire.operations import Invocation, Json, Operations
from edged.net.wire.server import MAX_CONNECTIONS, Server
from edged.net.wire.tls import Tls
from edged.system.clock import own_clock
from edged.telemetry.recorder import NullRecorder, Recorder
from edged.telemetry.writer import Writer

DRAIN_TIME = DEFAULT_TIMEOUT
_LINGER = 0.2  # For calls that were already on their way when we said that we are stopping.
_FLUSH_TIME = 5.0
_POLL = 0.02

log = Logger("edged")


class Daemon(Service):
    """A subclass sets `handler` and `server` in its constructor."""

    handler: Handler
    server: Server
    incoming_share = 0.5  # Of the descriptors. The rest is for links, HTTP, files and workers.

    def __init__(
        self, options: DaemonOptions, reactor: Any, spares: int = 0, inherited: Sequence[int] = ()
    ) -> None:
        """The last two are for `Listener`; `inherited` has the wire's socket, and then HTTP's."""
        self.options = options
        self.reactor = reactor
        self.role = options.role
        self.draining = False
        self.hurried = False  # A stop no longer waits for calls.
        self.restarts: dict[str, Any] = {}  # As a supervisor has told them.
        self.operations = Operations()
        self.operations.add("dispatchers.set", self._set_dispatchers)
        self.services: dict[bytes, HttpService] = {}  # Of its HTTP ports, by the start of a path.
        self.clock = own_clock(reactor)
        self.tokens = _read_tokens(options)
        self.machine = machine = options.machine
        files = options["tls-ca"], options["tls-cert"], options["tls-key"]
        self.tls = machine.tls if machine else Tls(*files, options["tls-mutual"])
        with as_running_user(options):
            self.writer = None if options["no-db"] else Writer(options["db"], options["retention"])
        self.recorder: Recorder = self.writer or NullRecorder()
        self.listener = self._open_wire_port(spares, *inherited[:1])
        self.http = self.https = None
        if options["http"]:
            tls = Tls() if machine or options["https"] else self.tls
            self.http = self._listen(options["http"], tls, spares, *inherited[1:])
        if options["https"]:
            self.https = self._listen(options["https"], self.tls)
        self._sites: list[Site] = []
        if options["advertise"]:
            self.address = parse_address(options["advertise"]).text
        elif machine and machine.host:
            self.address = format_address(machine.host, self.listener.port)
        else:
            self.address = self.listener.reachable_address(options.get("controller"))
        self.node: str = self.address if options["name"] is None else options["name"]
        if not codec.is_name(self.node):
            limit = f"1 to {codec.MAX_NAME} printable characters"
            raise EdgedError(f"the name {quoted(self.node)} is not {limit}")
        token = "" if machine else self.tokens.node or self.tokens.client
        self.wire = Wire(self.clock, self.node, token, options["max-frame"])
        self._started_at = self.clock.seconds()

    @property
    def in_flight(self) -> int:
        return 0

    @property
    def problem(self) -> str:
        """Why it is not worth sending calls here, or nothing if it is."""
        return "stopping" if self.draining else ""

    def takes_requests(self, name: str) -> bool | None:
        """Whether a lambda takes whole HTTP requests; None if there is none of that name."""
        return None

    def lambda_names(self) -> list[str]:
        return []

    def begin(self) -> None:
        """Start threads, processes, timers and outgoing connections."""

    def reload(self) -> None:
        """Called for SIGHUP."""
        log.info("a {role} has nothing to reload", role=self.role)

    def begin_draining(self) -> None:
        """Tell the peers, and take no new calls."""

    async def end(self) -> None:
        """Undo `begin`, and answer any call that is still here."""

    def status(self) -> dict[str, Any]:
        return {
            "role": self.role,
            "name": self.node,
            "address": self.address,
            "version": __version__,
            "uptime": self.clock.seconds() - self._started_at,
            "ready": not (problem := self.problem),
            "hindrance": problem,
            "records_fault": self.writer.fault if self.writer else "",
            **self.restarts,
        } | self.counters()

    def counters(self) -> dict[str, Any]:
        """The part of the status that adds up over processes."""
        return {
            "in_flight": self.in_flight,
            "connections": len(self.server.sessions),
            "rows_written": self.writer.written if self.writer else 0,
            "rows_dropped": self.writer.dropped if self.writer else 0,
            "rows_waiting": self.writer.waiting if self.writer else 0,
        }

    def startService(self) -> None:
        Service.startService(self)
        wanted = self.options["max-connections"]
        descriptors = raise_file_limit(4 * max(wanted, MAX_CONNECTIONS))
        self.server.max_connections = min(wanted, int(descriptors * self.incoming_share))
        self.wire.buffers.on_pressure = release_memory
        self.listener.factory = self.server
        for listener in filter(None, (self.http, self.https)):
            self._serve_http(listener)
        if self.writer is not None:
            self.writer.start()
            if self.options["retention"]:
                log.info("keeping the last {amount} of records", amount=self.options["retention"])
        self.begin()
        tune_memory()
        quicken(self.reactor, self.wire)
        log.info(
            "{role} {name} listening on {address}",
            role=self.role,
            name=self.node,
            address=self.listener.address,
        )

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        if self.options.parent is not None:  # Under twistd, where a second stop is an error.
            signal.signal(signal.SIGTERM, lambda *_: None)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        self.draining = True
        self.begin_draining()
        for listener in filter(None, (self.listener, self.http, self.https)):
            await listener.stop()
        for site in self._sites:
            site.close_idle()
        await deferLater(self.reactor, _LINGER if self.server.sessions else 0)
        await self.wait_for(lambda: self.hurried or not self.in_flight, DRAIN_TIME)
        await self.end()
        await self.wait_for(lambda: not self.wire.buffers.unsent, _FLUSH_TIME)
        self.server.close_all()
        for site in self._sites:
            site.close_all()
        await self.wait_for(lambda: not self.server.sessions, _LINGER)
        if self.writer is not None:
            await deferToThread(self.writer.stop)

    async def wait_for(self, condition: Callable[[], object], limit: float = math.inf) -> None:
        give_up_at = self.clock.seconds() + limit
        while not condition() and self.clock.seconds() < give_up_at:
            await deferLater(self.reactor, _POLL)

    def connector(self, name: str, address: str) -> Connector:
        """To a computer. The name is empty if it is not known yet."""
        if self.machine is not None:
            return self.machine.connector(name, address)
        return connector(self.reactor, address, self.tls)

    def _set_dispatchers(self, asked: Invocation) -> Json:
        self.server.tell_dispatchers(asked.arguments.array("addresses", as_text))
        return {}

    def http_tokens(self) -> Tokens:
        return self.tokens

    def _serve_http(self, listener: Listener) -> None:
        def status() -> dict[str, Any]:
            count = sum(len(site.sessions) for site in self._sites)
            return self.status() | {"http_connections": count}

        tokens, insecure = self.http_tokens(), self.options["insecure"]
        if listener is self.http and (listener.is_local or insecure):
            tokens = replace(tokens, closed=False)
        routes = Routes(self, Admission(tokens, insecure, self.options.origins), status)
        routes.max_upload, routes.services = self.options["max-upload"], self.services
        listener.factory = Site(self.server, routes)
        self._sites.append(listener.factory)
        scheme = "HTTP" if listener is self.http else "HTTPS"
        log.info("serving {scheme} on {address}", scheme=scheme, address=listener.address)

    def _open_wire_port(self, spares: int, inherited: int | None = None) -> Listener:
        address = self.options["listen"]
        if self.machine is None:
            return self._listen(address, self.tls, spares, inherited)
        front = partial(self.machine.port, self.role)
        try:
            return Listener(self.reactor, address, self.tls, front=front)
        except EdgedError:
            if not self.options.any_port:
                raise
        return Listener(self.reactor, f"{address.rpartition(':')[0]}:0", self.tls, front=front)

    def _listen(
        self, address: str, tls: Tls, spares: int = 0, inherited: int | None = None
    ) -> Listener:
        listener = Listener(self.reactor, address, tls, spares, inherited)
        if not (listener.is_local or self.tokens.required or self.options["insecure"]):
            raise EdgedError(
                f"{address} is beyond loopback and there is no token, so anyone could call:"
                " give --token-file and --node-token-file, or --insecure"
            )
        return listener


def make_daemon(kind: Callable[[Any, Any], Daemon], options: DaemonOptions) -> Service:
    """What each plugin's `makeService` does."""
    from twisted.internet import reactor

    # Now, as a computer's trial of its lambdas is slow. The reactor runs only after the start.
    loop: Any = reactor
    signal.signal(signal.SIGHUP, lambda *_: loop.callFromThread(lambda: daemon.reload()))
    try:
        daemon = kind(options, reactor)
    except EdgedError as error:
        sys.exit(f"edged-{options.role}: {error}")
    return daemon


def _read_tokens(options: DaemonOptions) -> Tokens:
    if options.machine is not None:  # Certificates replace the other tokens.
        token = read_token(options["token-file"]) if options["token-file"] else ""
        return Tokens(token, closed=True)
    tokens = Tokens(
        read_token(options["token-file"], CLIENT_TOKEN_VARIABLE),
        read_token(options["node-token-file"], NODE_TOKEN_VARIABLE),
    )
    if tokens.client and tokens.client == tokens.node:
        raise EdgedError("the node token must differ from the clients', or any client could join")
    return tokens
