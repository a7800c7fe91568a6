"""Adds the operations to the controller's table, and runs the web page if it has one."""

from edged.controller.api.calls import Calls
from edged.controller.api.fleet import Fleet
from edged.controller.api.lambdas import Lambdas
from edged.controller.api.traffic import Collector
from edged.controller.server import ControllerServer
from edged.daemon.base import Daemon
from edged.errors import EdgedError
from edged.net.wire.operations import Invocation, Json
from edged.ui.page import OFF, Page


class Api:
    def __init__(self, daemon: Daemon, server: ControllerServer) -> None:
        def is_guarded() -> bool:
            guarded = any(host.guarded for host in server.deployer.hosts.values())
            return bool(daemon.machine or daemon.tokens.required or daemon.tokens.deploy or guarded)

        add, store = daemon.operations.add, server.deployer.store
        calls, lambdas = (
            Calls(server.daemons, server.registry),
            Lambdas(server.deployer, server.registry),
        )
        add("calls.list", calls.find)
        add("calls.show", calls.show)
        add("calls.send", calls.send)
        add("lambdas.list", lambdas.list)
        add("lambdas.show", lambdas.show)
        add("lambdas.rollback", lambdas.roll_back)
        add("lambdas.remove", lambdas.remove)
        add("logs.list", lambdas.logs)
        add("ui.link", self._link)
        self.page: Page | None = None
        if daemon.options["ui"] != OFF:
            self.page = Page(daemon, daemon.options["ui"], store.document, is_guarded)
            self._collector = Collector(daemon, server.daemons, store)
            fleet = Fleet(daemon, server, self._collector)
            add("fleet.show", fleet.show)
            add("topology.show", fleet.show_topology)
            add("computers.show", fleet.show_computer)
            add("traffic.list", fleet.list_traffic)
            add("models.list", fleet.list_models)
            add("history.show", self._collector.show_history)

    def start(self) -> None:
        if self.page is not None:
            self.page.start()
            self._collector.start()

    async def stop(self) -> None:
        if self.page is not None:
            await self.page.stop()
            await self._collector.stop()

    def _link(self, invocation: Invocation) -> Json:
        if self.page is None:
            raise EdgedError("this controller serves no web page: start it with --ui auto")
        return self.page.link(invocation)
