"""The placement `oracle`, which knows when each call will come and through which dispatcher.

It evicts as Belady's rule would, the lambda whose next call is furthest off, and it starts each
lambda near its caller just in time. What is left are the waits that memory itself forces.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping

from edged.computer.instances.memory import LONGEST_LINGER
from edged.lab.model import DeployedLambda
from edged.lab.sim.loop import Loop
from edged.lab.sim.placement import SimulatedPlacement
from edged.placement.baselines import Everywhere
from edged.placement.distances import NEGLIGIBLE
from edged.placement.route import Route
from edged.placement.scheme import Resident, Scheme
from edged.placement.warm_index import WarmIndex
from edged.policies.base import Candidates

Future = list[tuple[float, str, str]]  # When each call comes, its lambda and its dispatcher.
_EARLY = 2 * LONGEST_LINGER + 0.1  # For making room, and for the update to reach the dispatcher.


class CallLogger(Everywhere):
    """Notes the calls of a first pass, in which nothing is cold."""

    def __init__(self, future: Future, node: str) -> None:
        self._future = future
        self._node = node

    def route(self, route: Route, now: float) -> Candidates:
        self._future.append((now, route.name, self._node))
        return super().route(route, now)


class PlacementOracle:
    def __init__(self, future: Future, clock: Loop) -> None:
        self._future = future
        self._clock = clock
        self._times: defaultdict[str, defaultdict[str, list[float]]]
        self._times = defaultdict(lambda: defaultdict(list))  # By lambda and dispatcher.
        for time, name, dispatcher in future:
            self._times[name][dispatcher].append(time)

    def begin(self, placement: SimulatedPlacement, lambdas: Mapping[str, DeployedLambda]) -> None:
        self._placement = placement
        leads = {name: each.terms.start_up + _EARLY for name, each in lambdas.items()}
        self._coming = iter(sorted((call[0] - leads[call[1]], call) for call in self._future))
        self._await_next()

    def next_call(self, name: str, computer: str, now: float) -> float:
        """Of those for which no other copy is nearer."""
        rivals = [node for node in self._holders(name) if node != computer]
        soonest, latency = math.inf, self._placement.latency
        for dispatcher, times in self._times[name].items():
            way = latency(dispatcher, computer)
            index = bisect_left(times, now - way - NEGLIGIBLE)
            nearest = min((latency(dispatcher, node) for node in rivals), default=way)
            if index < len(times) and way <= nearest + NEGLIGIBLE / 2:
                soonest = min(soonest, times[index])
        return soonest

    def _holders(self, name: str) -> list[str]:
        pools = ((node, each.pools.get(name)) for node, each in self._placement.managers.items())
        return [node for node, pool in pools if pool and (pool.instances or pool.watchers)]

    def _await_next(self) -> None:
        if coming := next(self._coming, None):
            self._clock.call_at(max(coming[0], self._clock.now), self._start, *coming[1])

    def _start(self, time: float, name: str, dispatcher: str) -> None:
        """On the nearest computer that has only later calls to lose by it."""
        self._await_next()
        placement, index, options = self._placement, WarmIndex(), []
        ways = (placement.latency(dispatcher, node) for node in self._holders(name))
        reach = min(ways, default=math.inf) - NEGLIGIBLE / 2
        for node, manager in placement.managers.items():
            way = placement.latency(dispatcher, node)
            if way < reach and name in manager.pools:
                index.update(manager.warmth())
                dearest = index.sites[node].dearest(manager.pools[name].resident.footprint)
                if dearest < _worth(time):
                    options.append((way // NEGLIGIBLE, dearest, node))
        if options:
            placement.managers[min(options)[2]].pools[name].warm_up(lambda cause: None)


class OracleScheme(Scheme):
    def __init__(self, oracle: PlacementOracle, node: str) -> None:
        self._oracle = oracle
        self._node = node

    def worth(self, resident: Resident, now: float) -> float:
        return _worth(self._oracle.next_call(resident.name, self._node, now))

    def stay(self, resident: Resident) -> float:
        return math.inf


def _worth(next_call: float) -> float:
    return 1.0 / (1.0 + next_call)
