"""Defines a parsed scenario, with every default and pattern resolved, for the backends.

Times are seconds from the start of the run, sizes are bytes and rates are bits a second.
Everything here can be pickled, so a backend may hand a scenario to another process.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import tomli_w

from edged.computer.config import ComputerConfig, LambdaConfig
from edged.lab.mobility.paths import Mobility
from edged.lab.task_graph import Workflow
from edged.lab.topology import Link, Topology
from edged.lab.traces.base import Trace, TraceSummary
from edged.placement.loading import DEFAULT_SCHEME
from edged.placement.settings import Terms


@dataclass(frozen=True, slots=True)
class Sizes:
    """Input sizes: one of `choices`, or else any whole number within `span`."""

    choices: tuple[int, ...] = ()
    weights: tuple[float, ...] | None = None
    span: tuple[int, int] = (0, 0)
    pictures: tuple[Path, ...] = ()  # If there are any, `choices` holds their sizes.
    per_client: bool = False  # Drawn once for each client or session, not for each call.


@dataclass(frozen=True, slots=True)
class Bursts:
    on: float
    off: float
    random: bool = False  # Exponential periods with those means.
    together: bool = True  # All the workload's clients share the periods.


@dataclass(frozen=True, slots=True)
class Sessions:
    rates: Mapping[str, float]  # New sessions a second, at each node.
    length: tuple[float, float]
    steady: bool = False  # Begin with the sessions that would already be under way.


@dataclass(frozen=True, slots=True)
class FollowUp:
    """Calls sent all at once when a call is answered, such as eyes after a face."""

    lambda_name: str
    count: int = 1
    sizes: Sizes | None = None  # None: a crop of each face that was found in the real picture.


@dataclass(frozen=True, slots=True)
class Workload:
    name: str
    nodes: tuple[str, ...]
    lambda_name: str
    arrivals: str  # "poisson", "uniform", "periodic" or "closed".
    interval: float  # The mean gap between one client's calls; the pause in a closed loop.
    sizes: Sizes
    clients: int = 1  # On each node, or in all if they roam.
    start: float = 0.0
    stop: float = math.inf
    timeout: float = 0.0  # 0 means the dispatcher's default.
    tagged: bool = False
    roam: float | None = None  # The mean stay at a node; 0 is a new node for each call.
    bursts: Bursts | None = None
    sessions: Sessions | None = None
    then: FollowUp | None = None
    workflow: Workflow | None = None  # In place of `sizes`.
    # Saved campaigns hold a digest of the repr, which must stay as it is.
    mobility: Mobility | None = field(default=None, repr=False)


# When it is due, its client, node, lambda and size, and its operations if they were recorded.
RecordedCall = tuple[float, str, str, str, int, float | None]


@dataclass(frozen=True, slots=True)
class Replay:
    """The calls of a trace from `begin` to before `end`, which are on the trace's own clock."""

    name: str
    nodes: tuple[str, ...]
    trace: Trace
    digests: tuple[str, ...]  # Of its files, so that a campaign can tell when they change.
    begin: float
    end: float
    summary: TraceSummary  # Of those calls.
    speed_up: float
    lambda_name: str | None  # In place of the recorded names.
    size: int  # Of a call that has none recorded.
    start: float = 0.0
    timeout: float = 0.0
    tagged: bool = False
    dropped: int = 0  # Calls of its window that would be due after the run.

    def due(self, time: float) -> float:
        return self.start + (time - self.begin) / self.speed_up


@dataclass(frozen=True, slots=True)
class Background:
    """TCP connections that carry nothing useful from one node to another."""

    name: str
    source: str
    target: str
    rate: float | None = None  # Of payload, on each connection. None is as fast as TCP can.
    connections: int = 1
    on: float = math.inf
    off: float = 0.0
    start: float = 0.0
    stop: float = math.inf

    def periods(self, duration: float) -> Iterator[tuple[float, float]]:
        """When each burst begins and ends."""
        begin, end = self.start, min(self.stop, duration)
        while begin < end:
            yield begin, min(begin + self.on, end)
            begin += self.on + self.off


@dataclass(frozen=True, slots=True)
class ComputerDies:
    """As if by SIGKILL: its connections close, and the calls that it held are lost."""

    at: float
    computer: str


@dataclass(frozen=True, slots=True)
class ComputerReturns:
    """It starts afresh, at its configured speed."""

    at: float
    computer: str


@dataclass(frozen=True, slots=True)
class SpeedChanges:
    at: float
    computer: str
    factor: float  # Of the configured speed of its simulated processor.


@dataclass(frozen=True, slots=True)
class BandwidthChanges:
    """In both directions."""

    at: float
    source: str  # In the order of the link's own ends.
    target: str
    bandwidth: float


@dataclass(frozen=True, slots=True)
class LinksChange:
    """A link is cut or mended, and routes are found anew."""

    at: float
    cut: frozenset[Link]  # All that are cut from now on.


@dataclass(frozen=True, slots=True)
class DispatcherDies:
    """As if by SIGKILL. Its clients' calls fail until it returns."""

    at: float
    dispatcher: str


@dataclass(frozen=True, slots=True)
class DispatcherReturns:
    """It starts afresh, with nothing that it had learned."""

    at: float
    dispatcher: str


DaemonEvent = ComputerDies | ComputerReturns | SpeedChanges | DispatcherDies | DispatcherReturns
Event = DaemonEvent | BandwidthChanges | LinksChange


class DeployedLambda(NamedTuple):
    terms: Terms
    table: Mapping[str, Any]  # As in edged.toml.
    traced: bool  # It is one of a trace's functions.


@dataclass(frozen=True, slots=True)
class ComputerSettings:
    config: ComputerConfig
    table: Mapping[str, Any]  # The same as TOML data, with absolute paths.
    deployed: Mapping[str, LambdaConfig] = field(default_factory=dict)  # Those that it can run.


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    description: str
    text: str  # TOML, after overrides.
    folder: Path  # Where its relative paths start and its Python modules are looked for.
    duration: float  # No call is due later. It includes the warm-up.
    warm_up: float
    seed: int
    policy: str
    policy_options: Mapping[str, object]  # Those of `policy` alone.
    topology: Topology
    controller: str
    dispatchers: tuple[str, ...]
    computers: Mapping[str, ComputerSettings]
    dispatcher_of: Mapping[str, str]  # For each node that has clients.
    workloads: tuple[Workload | Replay, ...]
    background: tuple[Background, ...]
    events: tuple[Event, ...]  # In order of time.
    notes: tuple[str, ...] = ()  # What was assumed in reading its files.
    warnings: tuple[str, ...] = ()
    deployed: Mapping[str, DeployedLambda] = field(default_factory=dict)
    placement: str = DEFAULT_SCHEME
    reach: int | None = None  # How many computers of each lambda a dispatcher knows, if not all.

    @property
    def tagged(self) -> str | None:
        """The name of the workload under study."""
        return next((workload.name for workload in self.workloads if workload.tagged), None)

    @property
    def workflows(self) -> dict[str, Workflow]:
        """By workload."""
        generated = (each for each in self.workloads if isinstance(each, Workload))
        return {each.name: each.workflow for each in generated if each.workflow}

    def roles(self, node: str) -> list[str]:
        holders = {
            "controller": (self.controller,),
            "dispatcher": self.dispatchers,
            "computer": self.computers,
            "client": self.dispatcher_of,
        }
        return [role for role, nodes in holders.items() if node in nodes]

    def random(self, *purpose: object) -> Random:
        """A stream of its own for each purpose, so that no draw disturbs another."""
        return Random("/".join(map(str, (self.seed, *purpose))))

    def computer_config(self, node: str) -> ComputerConfig:
        """With noise that depends on the run's seed, so that a call costs the same on any node."""
        config = self.computers[node].config
        return replace(config, seed=self.random("computer", config.seed).getrandbits(48))

    def computer_toml(self, node: str, speed_factor: float = 1.0) -> str:
        """`computer_config`, as a file for the daemon."""
        table, config = dict(self.computers[node].table), self.computer_config(node)
        table["queue"] = {**table.get("queue", {}), "fair": config.queue.fair}
        if config.processor is not None:
            speed = config.processor.speed * speed_factor
            table["processor"] = {**table["processor"], "speed": speed, "seed": config.seed}
        return tomli_w.dumps(table)
