"""A policy that sees the true queues and links of a simulation, and picks the earliest finish.

It knows what is left of every task, each computer's present speed, the rate that each link would
give, and the true cost of all dispatchers' calls that are still on their way. Of the call in hand
it knows the mean cost.
"""

import math
from bisect import insort
from collections import defaultdict
from operator import itemgetter

from edged.calls import Request
from edged.computer.simulated import SimulatedRunner
from edged.lab.sim.simulation import Simulation
from edged.policies import Call, Candidates, Computer, Host, Policy
from edged.policies.simple import lowest

# For each computer, in order: when a call will arrive, and the call.
Inbound = defaultdict[str, list[tuple[float, Request]]]


class Oracle(Policy):
    def __init__(self, inbound: Inbound, simulation: Simulation, node: str, host: Host) -> None:
        super().__init__(host)
        self._simulation = simulation
        self._node = node
        self._inbound = inbound

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        forecasts, least = [], math.inf
        for computer in candidates:
            forecasts.append(self._forecast(call, computer.name, now, least + 1e-6))
            least = min(least, sum(forecasts[-1]))
        # Rounded, so that equal computers tie.
        best = lowest(candidates, [round(sum(times), 9) for times in forecasts], self.host.random)
        there, processing, back = forecasts[candidates.index(best)]
        if processing < math.inf:
            call.estimated_latency, call.estimated_processing_time = there + back, processing
            insort(self._inbound[best.name], (now + there, call.request), key=itemgetter(0))
        return best

    def _forecast(
        self, call: Call, name: str, now: float, limit: float
    ) -> tuple[float, float, float]:
        """The times to get there, to be processed and to get back, if they may beat `limit`."""
        simulation = self._simulation
        if name not in simulation.computers:
            return 0.0, math.inf, 0.0
        inbound = self._inbound[name]
        while inbound and inbound[0][0] < now:
            del inbound[0]
        runners = simulation.runners[name]
        runner, connection = runners[call.name], simulation.connections[name][self._node]
        if not isinstance(runner, SimulatedRunner):
            return connection.out.predict(call.size), 0.0, connection.back.predict(call.size)
        task, processor = runner.task(call.size, call.request.input), simulation.processors[name]
        if task.memory > processor.config.memory:
            return 0.0, math.inf, 0.0
        there, back = connection.out.predict(call.size), connection.back.predict(task.output)
        if there + task.operations / processor.speed + back > limit:
            return there, math.inf, back
        schedule = processor.snapshot()
        for arrival, request in inbound:
            other = runners[request.name]
            if arrival <= now + there and isinstance(other, SimulatedRunner):
                schedule.advance(arrival)
                schedule.add(other.task(request.size, request.input, request.call_id))
        schedule.advance(now + there)
        return there, schedule.completion_of(task) - now - there, back
