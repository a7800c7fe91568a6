"""The flags and the service of `twistd edged-controller`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from twisted.application.service import Service
from twisted.internet.defer import Deferred

from edged.controller.api.service import Api
from edged.controller.mec.api import PREFIX, DeviceApi
from edged.controller.registry import Member
from edged.controller.server import ControllerServer
from edged.controller.store import Store
from edged.daemon.base import Daemon, log, make_daemon
from edged.daemon.options import CallbackOptions, DaemonOptions, Rows, place_parameters
from edged.errors import EdgedError
from edged.files import units
from edged.net.http.callbacks import CallbackSender
from edged.net.wire.access import DEPLOY_TOKEN_VARIABLE, Tokens, read_token
from edged.placement.loading import DEFAULT_SCHEME, load_scheme


class Options(CallbackOptions):
    role = "controller"
    tls_connections = 4096  # Its frames are short.
    longdesc = "Tells dispatchers which computer offers what. No call passes through it."
    parsers: ClassVar = DaemonOptions.parsers | {"state-size": units.size}
    optParameters: ClassVar[Rows] = [
        *place_parameters(role, 6470),
        ["deploy-token-file", None, None, f"For deploying. [default: ${DEPLOY_TOKEN_VARIABLE}]"],
        ["state", None, None, "Folder for deployed versions. [default: beside --db]"],
        ["state-size", None, "20GB", "Most that they may take."],
        ["placement", None, DEFAULT_SCHEME, "Or another scheme, or module:Class."],
        [
            "ui",
            None,
            "off",
            "Serve the web page at HOST:PORT. auto: 127.0.0.1:6471, or a free port.",
        ],
    ]


class ControllerDaemon(Daemon):
    server: ControllerServer
    incoming_share = 0.6  # It has no links or workers, and HTTP takes half as many at most.

    def __init__(self, options: Options, reactor: Any) -> None:
        scheme = load_scheme(options["placement"])
        super().__init__(options, reactor)
        if self.tokens.client and not (self.tokens.node or self.machine):
            raise EdgedError("a client's token lets no daemon join: give --node-token-file too")
        deploy = read_token(options["deploy-token-file"], DEPLOY_TOKEN_VARIABLE)
        if deploy and deploy in (self.tokens.client, self.tokens.node):
            raise EdgedError("the deploy token must differ from the clients' and the nodes'")
        self.tokens = replace(self.tokens, deploy="" if self.machine else deploy)
        folder = Path(options["state"] or f"{options['db']}.deployed/controller")
        store = Store(folder, options["state-size"])
        self.handler = self.server = ControllerServer(self, store, scheme)
        self.api = Api(self, self.server)
        self._devices = DeviceApi(
            self, self.server, CallbackSender(reactor, options.callback_hosts)
        )
        self.services[PREFIX] = self._devices

    def http_tokens(self) -> Tokens:
        return replace(self.tokens, keys=self.server.keys.table)

    def begin(self) -> None:
        self.api.start()
        self._devices.contexts.start()
        try:
            self.server.deployer.start()
        except EdgedError as error:  # Membership needs no disk, and each deploy will say it again.
            log.error("{error}", error=str(error))
        else:
            self.server.schedules.start()

    def begin_draining(self) -> None:
        self.server.planner.stop()
        self.server.schedules.stop()
        self._saved = Deferred.fromCoroutine(self.server.machines.save())

    async def end(self) -> None:
        self.server.deployer.stop()
        await self.api.stop()
        await self._devices.contexts.stop()
        with suppress(OSError):
            await self._saved

    def status(self) -> dict[str, Any]:
        return super().status() | {
            "computers": [_describe(member) for member in self.server.registry.computers.values()],
            "dispatchers": [_describe(member) for member in self.server.registry.dispatchers],
            "lost": self.server.registry.losses.describe(),
            "placement": self.options["placement"],
            "placing": self.server.planner.busy,
        }


def _describe(member: Member) -> dict[str, Any]:
    offers = member.announcement.offers if member.announcement else ()
    return {
        "name": member.name,
        "address": member.address,
        "lambdas": [offer.name for offer in offers],
        "load": member.load,
        "in_flight": member.in_flight,
    }


def makeService(options: Options) -> Service:
    return make_daemon(ControllerDaemon, options)
