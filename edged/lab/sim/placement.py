"""Runs placement in virtual time, where each of its messages takes the delay of its route."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from edged.computer.instances.manager import InstanceManager
from edged.computer.instances.virtual import virtual_spec
from edged.computer.runner import Runner
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.stages.placement import Placement
from edged.lab.model import Scenario
from edged.lab.sim.loop import Loop
from edged.lab.sim.network import Network
from edged.placement.planner import Planner
from edged.placement.scheme import Scheme
from edged.placement.updates import Order, Warmth
from edged.system.clock import Cancellable
from edged.telemetry.recorder import Recorder

MakeScheme = Callable[[str], Scheme]  # For the daemon on a node.


class _SetupClock:
    """A clock on which nothing takes time before the run, as a real fleet is ready by then."""

    def __init__(self, loop: Loop) -> None:
        self.seconds = loop.seconds
        self._loop = loop

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        return self._loop.callLater(delay if self._loop.now else 0.0, callable, *args)


class SimulatedPlacement:
    def __init__(
        self,
        scenario: Scenario,
        clock: Loop,
        network: Network,
        dispatchers: Mapping[str, Dispatcher],
        recorder: Recorder,
        make_scheme: MakeScheme,
    ) -> None:
        self.managers: dict[str, InstanceManager] = {}
        self._flow = cache(network.flow)
        self._network = network
        # Messages that wait for a route: their source, target, recipient and data.
        self._held: list[tuple[str, str, Callable[[Any], object], Any]] = []
        self._scenario = scenario
        self._clock = clock
        self._setup_clock = _SetupClock(clock)
        self._dispatchers = dispatchers
        self._make_scheme = make_scheme
        self._controller = controller = scenario.controller
        self._planner = planner = Planner(make_scheme(controller), clock, recorder, self._order)
        planner.deploy({name: each.terms for name, each in scenario.deployed.items()})
        for node in dispatchers:
            self.attach(node)

    def latency(self, source: str, target: str) -> float:
        return self._flow(source, target).latency

    def attach(self, node: str) -> None:
        """A dispatcher has started, and hears what is warm."""
        router = self._dispatchers[node].stage(Placement).router
        router.scheme = self._make_scheme(node)
        reported = partial(self._planner.reported, node)
        router.on_report = partial(self._send, node, self._controller, reported)
        for computer, manager in self.managers.items():
            self._send(computer, node, router.heard, manager.warmth())

    def rerouted(self) -> None:
        held, self._held = self._held, []
        for message in held:
            self._send(*message)

    def start(
        self, node: str, runners: Mapping[str, Runner], recorder: Recorder
    ) -> dict[str, Runner]:
        """Puts the runners of a computer's deployed lambdas behind its instance manager."""
        config = self._scenario.computers[node].config
        if config.deployed is None:
            return {}
        manager = self.managers[node] = InstanceManager(
            node, config.deployed, self._clock, recorder
        )
        manager.use(self._make_scheme(node))
        manager.on_change = self._broadcast
        for name, runner in runners.items():
            spec = virtual_spec(runner, self._scenario.deployed[name].terms, self._setup_clock)
            manager.serve(manager.add(replace(spec, offer=replace(spec.offer, revision=1))))
        self._planner.heard(manager.warmth())
        return dict(manager.pools)

    def kill(self, node: str) -> None:
        if manager := self.managers.pop(node, None):
            manager.stop()
            self._send(node, self._controller, self._planner.lost, node)

    def _broadcast(self, warmth: Warmth) -> None:
        self._send(warmth.computer, self._controller, self._planner.heard, warmth)
        for node, dispatcher in self._dispatchers.items():
            self._send(warmth.computer, node, dispatcher.stage(Placement).router.heard, warmth)

    def _order(self, node: str, orders: list[Order]) -> None:
        if node in self.managers:
            self._send(self._controller, node, self.managers[node].obey, orders)

    def _send(self, source: str, target: str, deliver: Callable[[Any], object], data: Any) -> None:
        if self._network.topology.joins(source, target):
            self._setup_clock.callLater(self.latency(source, target), deliver, data)
        else:
            self._held.append((source, target, deliver, data))
