"""A scenario's dispatchers, computers and clients, joined by a simulated network."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from edged.computer.build import virtual_runners
from edged.computer.core import Computer
from edged.computer.runner import Runner
from edged.computer.simulated import Processor
from edged.dispatcher.core import Dispatcher
from edged.lab.clients import Clients
from edged.lab.model import (
    BandwidthChanges,
    ComputerDies,
    ComputerReturns,
    Event,
    Scenario,
    SpeedChanges,
)
from edged.lab.policy import scheme_maker
from edged.lab.reach import known_to
from edged.lab.results import Results
from edged.lab.sim.connection import Connection
from edged.lab.sim.loop import Loop
from edged.lab.sim.network import Flow, Network
from edged.lab.sim.placement import SimulatedPlacement
from edged.lab.sim.placement_oracle import Future, OracleScheme, PlacementOracle
from edged.policies.base import Host, Policy
from edged.system.clock import Ticker
from edged.telemetry.recorder import Sink

MakePolicy = Callable[["Simulation", str, Host], Policy]  # For the dispatcher on a node.

_MOST_SAMPLES = 2_000_000  # Of links. They are sampled each second, unless that would make more.
_BATCH = 30_000  # Values. Fewer make each row slower to insert.


class _ComputerRecorder:
    """A computer's recorder, which writes nothing once the computer has died."""

    def __init__(self, results: Results) -> None:
        self.alive = True
        self._results = results

    def sink(self, table: str) -> Sink:
        record = self._results.sink(table)
        return lambda row: record(row) if self.alive else None


class Simulation:
    """`computers`, `processors` and `connections` are the truth that an oracle may see."""

    def __init__(
        self,
        scenario: Scenario,
        results: Results,
        make_policy: MakePolicy,
        future: Future | None = None,
    ) -> None:
        """`future` is for the placement oracle."""
        self.scenario = scenario
        self.clock = Loop()
        self.network = Network(self.clock, scenario.topology)
        self.computers: dict[str, Computer] = {}  # Those running: one that returns is a new object.
        self.runners: dict[str, dict[str, Runner]] = {}  # By computer, warm or not.
        self.processors: dict[str, Processor] = {}
        self.connections: dict[str, dict[str, Connection]] = {}  # By computer and dispatcher.
        self._oracle = oracle = None if future is None else PlacementOracle(future, self.clock)
        self.make_scheme = partial(OracleScheme, oracle) if oracle else scheme_maker(scenario)
        self._placement: SimulatedPlacement | None = None
        self._results = results
        self._recorders: dict[str, _ComputerRecorder] = {}
        self._sampled_at = 0.0
        self._known_to = known_to(scenario)
        self.dispatchers = {
            node: Dispatcher(
                node,
                self.clock,
                partial(make_policy, self, node),
                results,
                scenario.random("policy", node),
            )
            for node in scenario.dispatchers
        }

    def run(self) -> None:
        scenario, clock = self.scenario, self.clock
        if scenario.deployed:
            self._placement = SimulatedPlacement(
                scenario, clock, self.network, self.dispatchers, self._results, self.make_scheme
            )
        for node in scenario.computers:
            self._start_computer(node, at_once=True)
        if self._oracle and self._placement:
            self._oracle.begin(self._placement, scenario.deployed)
        for event in scenario.events:
            clock.call_at(event.at, self._apply, event)
        for traffic in scenario.background:
            for _ in range(traffic.connections):
                flow = self.network.flow(traffic.source, traffic.target, traffic.rate)
                self._next_burst(flow, traffic.periods(scenario.duration))
        samples = 2 * len(scenario.topology.links) * scenario.duration
        Ticker(clock, max(1, math.ceil(samples / _MOST_SAMPLES)), self._sample).start()
        Clients(scenario, clock, self._connect_client, self._results).start(0.0, self._finish)
        clock.run()
        if clock.now > self._sampled_at:
            self._sample()

    def _connect_client(self, node: str) -> Connection:
        dispatcher = self.scenario.dispatcher_of[node]
        return Connection(self.network, node, dispatcher, self.dispatchers[dispatcher])

    def _next_burst(self, flow: Flow, periods: Iterator[tuple[float, float]]) -> None:
        flow.clear()
        if period := next(periods, None):
            self.clock.call_at(period[0], flow.flood)
            self.clock.call_at(period[1], self._next_burst, flow, periods)

    def _finish(self) -> None:
        # Behind the other timers of that instant, so that the last samples are taken.
        clock = self.clock
        clock.callLater(self.scenario.duration - clock.now, clock.callLater, 0.0, clock.stop)

    def _sample(self) -> None:
        now, record = self.clock.now, self._results.sink("link_throughput")
        for source, target, carried in self.network.take_counts():
            record((now, source, target, now - self._sampled_at, carried))
        self._sampled_at = now
        if self._results.held > _BATCH:
            self._results.flush()

    def _apply(self, event: Event) -> None:
        match event:
            case ComputerDies():
                self._kill_computer(event.computer)
            case ComputerReturns():
                self._start_computer(event.computer, at_once=False)
            case SpeedChanges():
                processor = self.processors[event.computer]
                processor.set_speed(processor.config.speed * event.factor)
            case BandwidthChanges():
                self.network.set_bandwidth(event.source, event.target, event.bandwidth)

    def _start_computer(self, node: str, at_once: bool) -> None:
        config = self.scenario.computer_config(node)
        processor = Processor(config.processor, self.clock) if config.processor else None
        if any(isinstance(e, ComputerDies) and e.computer == node for e in self.scenario.events):
            self._recorders[node] = _ComputerRecorder(self._results)
        recorder = self._recorders.get(node) or self._results
        computer = Computer(node, self.clock, recorder)
        own = virtual_runners(config, processor)
        deployable = replace(config, lambdas=self.scenario.computers[node].deployed)
        kept = virtual_runners(deployable, processor)
        self.runners[node] = own | kept
        pools = self._placement.start(node, kept, recorder) if self._placement else {}
        meters = [processor.sample] if processor else []
        computer.install(own | pools, meters, config.queue)
        computer.start()
        self.computers[node] = computer
        if processor:
            self.processors[node] = processor
        self._results.sink("events")((self.clock.now, node, "join", ""))
        connections = self.connections[node] = {}
        offers = {offer.name: offer for offer in computer.offers}
        for dispatcher in map(self.dispatchers.__getitem__, self._known_to[node]):
            connection = Connection(self.network, dispatcher.name, node, computer)
            connections[dispatcher.name] = connection
            hops = self.scenario.topology.hops(dispatcher.name, node)
            arguments = (node, offers, connection, hops)
            if at_once:
                dispatcher.endpoints.join(*arguments)
            else:
                self.clock.callLater(connection.back.latency, dispatcher.endpoints.join, *arguments)

    def _kill_computer(self, node: str) -> None:
        self._recorders[node].alive = False
        for name, connection in self.connections[node].items():
            dispatcher = self.dispatchers[name]
            connection.lose_peer()
            # First, so that the calls that were lost are not sent there again.
            self.clock.callLater(connection.back.latency, dispatcher.endpoints.leave, node)
            self.clock.callLater(connection.back.latency, connection.close)
        self.processors.pop(node, None)
        self.computers.pop(node).stop()
        if self._placement:
            self._placement.kill(node)
        self._results.sink("events")((self.clock.now, node, "leave", "its connection closed"))
