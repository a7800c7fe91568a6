"""Waits for a run's daemons to be ready, makes its calls, and stops the daemons."""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread

from edged.errors import EdgedError
from edged.lab.clients import Clients
from edged.lab.realtime import children
from edged.lab.realtime.deployment import Deployment
from edged.lab.realtime.flags import max_frame
from edged.lab.realtime.host_load import report_load
from edged.lab.realtime.ingress import dispatchers_behind, relay
from edged.lab.realtime.merge import CLIENTS_DATABASE
from edged.lab.realtime.messages import Finished, RemoteResults, RunConfig, Started
from edged.lab.realtime.network import Network
from edged.lab.realtime.timeline import Timeline
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connect import connector
from edged.net.wire.connection import Wire
from edged.net.wire.link import Link, Observer
from edged.system.alarm import guest_clock
from edged.system.clock import Cancellable
from edged.telemetry.writer import Writer

_START_TIME = 60.0  # And as much again for each twenty daemons.
_POLL = 0.02
_LEAD = 0.2  # For the clients to draw their first calls.
_PATIENCE = 30.0  # A client has no other dispatcher to turn to, so it gains nothing by leaving.


class _StatusObserver(Observer):
    """Keeps a daemon's latest status."""

    def __init__(self) -> None:
        self.status: dict[str, Any] = {}

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "status":
            self.status = json.loads(frame.status.json)


class RealTimeRun:
    def __init__(
        self, reactor: Any, config: RunConfig, network: Network, results: RemoteResults
    ) -> None:
        self._reactor = reactor
        self._config = config
        self._scenario = scenario = config.scenario
        self._network = network
        self._results = results
        self._clock = guest_clock(reactor)  # The reactor's own timers round up to a millisecond.
        self._wire = Wire(self._clock, "lab", config.client_token, max_frame(scenario))
        self._deployment = Deployment(config, network)
        self._targets = {
            node: self._deployment.addresses["dispatcher", dispatcher]
            for node, dispatcher in dispatchers_behind(scenario).items()
        }
        self._allowed = _START_TIME * (1 + len(self._deployment.addresses) / 20)
        self._give_up_at = time.monotonic() + self._allowed

    async def execute(self) -> Finished:
        scenario, deployment = self._scenario, self._deployment
        deployment.start()
        await self._wait_for_daemons()
        links = {node: self._link(node, self._targets[node]) for node in scenario.dispatcher_of}
        while not all(link.up for link in links.values()):
            await self._pause()
        for node, listener in self._config.ingress.items():
            relay(self._reactor, listener, self._targets[node], partial(self._network.inside, node))
        writer = Writer(self._config.scratch / CLIENTS_DATABASE)
        writer.start()
        clients = Clients(scenario, self._clock, links.__getitem__, writer, payloads=True)
        timeline = Timeline(scenario, deployment, self._network, writer)
        await deferToThread(children.wait_until_idle)

        self._results.send(Started())
        epoch = self._clock.seconds() + _LEAD
        timeline_ended: Deferred[float] = deferToThread(timeline.run, time.monotonic() + _LEAD)
        clients.start(epoch, timeline.calls_ended.set)
        length = await timeline_ended

        for link in links.values():
            link.close()
        await deferToThread(deployment.stop)
        await deferToThread(writer.stop)
        lateness = clients.sent, clients.late, clients.worst_lag
        report_load(self._results, timeline.cores.samples, *lateness)
        if writer.dropped:
            self._results.warn(f"the clients could not record {writer.dropped} rows")
        return Finished(epoch, length, tuple(deployment.log_errors()))

    async def _wait_for_daemons(self) -> None:
        scenario = self._scenario
        await deferToThread(children.wait_until_idle)  # Sooner, we would only be backing off.
        if scenario.deployed:
            wait = partial(self._wait_for, "controller", scenario.controller)
            await wait(lambda status: len(status["computers"]) == len(scenario.computers))
            await deferToThread(self._deployment.deploy)
            self._give_up_at = time.monotonic() + self._allowed
            await wait(lambda status: not status["placing"])
        offering = sum(bool(c.config.lambdas or c.deployed) for c in scenario.computers.values())

        def sees_all(status: dict[str, Any]) -> bool:
            usable = [c for c in status["computers"] if c["reachable"] and c["lambdas"]]
            return len(usable) >= offering

        for node in scenario.dispatchers:
            await self._wait_for("dispatcher", node, sees_all)

    async def _wait_for(
        self, role: str, node: str, holds: Callable[[dict[str, Any]], bool]
    ) -> None:
        observer = _StatusObserver()
        link = self._link(node, self._deployment.addresses[role, node], observer)
        while not (observer.status and holds(observer.status)):
            link.send_control(pb.Frame(status_request=pb.Empty()))
            await self._pause()
        link.close()

    async def _pause(self) -> None:
        self._deployment.check()
        if time.monotonic() > self._give_up_at:
            raise EdgedError(f"the daemons did not find each other within {self._allowed:.0f} s")
        await deferLater(self._reactor, _POLL)

    def _link(self, node: str, address: str, observer: Observer | None = None) -> Link:
        connect = connector(self._reactor, address)

        def connect_from_node(*arguments: Any) -> Cancellable:
            with self._network.inside(node):
                return connect(*arguments)

        link = Link(self._wire, connect_from_node, f"dispatcher {address}", observer, _PATIENCE)
        link.persistent = True
        link.connect()
        return link
