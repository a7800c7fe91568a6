"""A scenario's dispatchers, computers and clients, joined by a simulated network."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from edged.calls import Handler, Offer
from edged.computer.build import virtual_runners
from edged.computer.core import Computer
from edged.computer.runner import Runner
from edged.computer.simulated import Processor
from edged.dispatcher.core import Dispatcher, Limits
from edged.lab.clients import Clients
from edged.lab.model import (
    BandwidthChanges,
    ComputerDies,
    ComputerReturns,
    DispatcherDies,
    DispatcherReturns,
    Event,
    LinksChange,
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
from edged.lab.workflows.calls import Driver
from edged.policies.base import Host, Policy
from edged.system.clock import Ticker
from edged.telemetry.recorder import Recorder, Sink

MakePolicy = Callable[["Simulation", str, Host], Policy]  # For the dispatcher on a node.

_MOST_SAMPLES = 2_000_000  # Of links. They are sampled each second, unless that would make more.
_ANY_BYTES = 2**62  # Recorded workflows hold far more data at once than a daemon admits.
_BATCH = 30_000  # Values. Fewer make each row slower to insert.


class _MortalRecorder:
    """A daemon's recorder, which writes nothing once the daemon has died."""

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
        self._recorders: dict[tuple[str, str], _MortalRecorder] = {}  # By role and node.
        self._sampled_at = 0.0
        self._known_to = known_to(scenario)
        self._offers: dict[str, dict[str, Offer]] = {}  # By computer and lambda.
        self._make_policy = make_policy
        self._client_connections: dict[str, list[Connection]] = defaultdict(list)
        # Those running, as with `computers`.
        self.dispatchers = {node: self._new_dispatcher(node) for node in scenario.dispatchers}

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
        # Each sample also visits every connection, which costs about a fifth as much as a row.
        pairs = sum(map(len, self._known_to.values()))
        samples = max(samples, pairs * scenario.duration / 5)
        Ticker(clock, max(1, math.ceil(samples / _MOST_SAMPLES)), self._sample).start()
        Clients(scenario, clock, self._connect_client, self._results).start(0.0, self._finish)
        clock.run()
        if clock.now > self._sampled_at:
            self._sample()

    def _connect_client(self, node: str) -> Connection:
        dispatcher = self.scenario.dispatcher_of[node]
        connection = Connection(self.network, node, dispatcher, self._front(dispatcher))
        self._client_connections[dispatcher].append(connection)
        return connection

    def _front(self, node: str) -> Handler:
        """What takes the calls of a dispatcher's clients."""
        driven = {name: each for name, each in self.scenario.workflows.items() if each.in_fleet}
        dispatcher = self.dispatchers[node]
        return Driver(driven, dispatcher, self.clock.seconds) if driven else dispatcher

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
            case LinksChange():
                self.network.set_cut(event.cut)
                if self._placement:
                    self._placement.rerouted()
            case DispatcherDies():
                self._kill_dispatcher(event.dispatcher)
            case DispatcherReturns():
                self._restore_dispatcher(event.dispatcher)

    def _recorder(self, role: str, node: str, death: type[Event]) -> Recorder:
        if not any(isinstance(e, death) and getattr(e, role) == node for e in self.scenario.events):
            return self._results
        recorder = self._recorders[role, node] = _MortalRecorder(self._results)
        return recorder

    def _new_dispatcher(self, node: str) -> Dispatcher:
        return Dispatcher(
            node,
            self.clock,
            partial(self._make_policy, self, node),
            self._recorder("dispatcher", node, DispatcherDies),
            self.scenario.random("policy", node),
            Limits(bytes=_ANY_BYTES) if self.scenario.workflows else None,
        )

    def _kill_dispatcher(self, node: str) -> None:
        self._recorders["dispatcher", node].alive = False
        for connection in self._client_connections[node]:
            connection.lose_peer()
            self.clock.callLater(connection.back.latency, connection.close)
        outgoing = [each.pop(node) for each in self.connections.values() if node in each]
        for connection in outgoing:  # First, or what is sent again as it stops would be run.
            connection.lose_peer()
        self.dispatchers.pop(node).stop()
        for connection in outgoing:
            connection.close()

    def _restore_dispatcher(self, node: str) -> None:
        dispatcher = self.dispatchers[node] = self._new_dispatcher(node)
        for name in self.computers:
            if node in self._known_to[name]:
                self._join(name, dispatcher, at_once=True)
        if self._placement:
            self._placement.attach(node)
        front = self._front(node)
        for connection in self._client_connections[node]:
            self.clock.callLater(connection.back.latency, self._reopen, connection, node, front)

    def _reopen(self, connection: Connection, node: str, front: Handler) -> None:
        if node in self.dispatchers:  # It may have died again meanwhile.
            connection.reopen(front)

    def _start_computer(self, node: str, at_once: bool) -> None:
        config = self.scenario.computer_config(node)
        processor = Processor(config.processor, self.clock) if config.processor else None
        recorder = self._recorder("computer", node, ComputerDies)
        computer = Computer(node, self.clock, recorder)
        own = virtual_runners(config, processor)
        deployable = replace(config, lambdas=self.scenario.computers[node].deployed)
        kept = virtual_runners(deployable, processor)
        self.runners[node] = own | kept
        pools = self._placement.start(node, kept, recorder) if self._placement else {}
        meters = [processor.sample] if processor else []
        queue, written = config.queue, self.scenario.computers[node].table.get("queue", {})
        if self.scenario.workflows and "bytes" not in written:
            queue = replace(queue, bytes=_ANY_BYTES)
        computer.install(own | pools, meters, queue)
        computer.start()
        self.computers[node] = computer
        if processor:
            self.processors[node] = processor
        self._results.sink("events")((self.clock.now, node, "join", ""))
        self.connections[node] = {}
        self._offers[node] = {offer.name: offer for offer in computer.offers}
        for name in self._known_to[node]:
            if name in self.dispatchers:
                self._join(node, self.dispatchers[name], at_once)

    def _join(self, node: str, dispatcher: Dispatcher, at_once: bool) -> None:
        connection = Connection(self.network, dispatcher.name, node, self.computers[node])
        self.connections[node][dispatcher.name] = connection
        hops = self.scenario.topology.hops(dispatcher.name, node)
        arguments = (node, self._offers[node], connection, hops)
        if at_once:
            dispatcher.endpoints.join(*arguments)
        else:
            self.clock.callLater(connection.back.latency, dispatcher.endpoints.join, *arguments)

    def _kill_computer(self, node: str) -> None:
        self._recorders["computer", node].alive = False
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
