"""Peak EWMA with two random choices, as in Finagle and Linkerd."""

import math
from collections import defaultdict
from dataclasses import dataclass

from edged.calls import Response
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.options import Duration

_UNMEASURED = 1e9  # Keeps a computer to one call at a time until its first answer.


@dataclass(slots=True)
class _Peak:
    """An average over time that jumps at once to any higher sample."""

    cost: float = 0.0
    stamp: float = 0.0

    def observe(self, delay: float, now: float, decay: float) -> None:
        if delay > self.cost:
            self.cost = delay
        else:
            self.cost = delay + (self.cost - delay) * math.exp((self.stamp - now) / decay)
        self.stamp = now


class PeakEwma(Policy):
    """Each lambda has its own averages, as each service has its own balancer in Finagle."""

    def __init__(self, host: Host, decay: Duration = 10.0) -> None:
        super().__init__(host)
        self._decay = decay
        self._peaks: dict[Computer, dict[str, _Peak]] = {}

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        if len(candidates) == 1:
            return candidates[0]
        pair = self.host.random.sample(candidates, 2)
        return min(pair, key=lambda computer: self._cost(call.name, computer, now))

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        self._peaks[computer][call.name].observe(delay, now, self._decay)

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        # A timeout is a peak like any other, but a quick refusal must not look like speed.
        if computer in self._peaks and delay > computer.recent_delay > 0.0:
            self.succeeded(call, computer, response, delay, now)

    def added(self, computer: Computer, now: float) -> None:
        self._peaks[computer] = defaultdict(_Peak)

    def removed(self, computer: Computer, now: float) -> None:
        del self._peaks[computer]

    def _cost(self, name: str, computer: Computer, now: float) -> float:
        peak = self._peaks[computer].get(name)
        if peak is None:
            return _UNMEASURED * computer.in_flight
        peak.observe(0.0, now, self._decay)  # So that a computer left alone is tried again.
        return peak.cost * (computer.in_flight + 1)
