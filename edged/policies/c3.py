"""C3's ranking (Suresh et al., NSDI 2015), without its rate control, as Elasticsearch has it."""

from collections import defaultdict
from dataclasses import dataclass

from edged.calls import Response
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.options import Count, Share
from edged.policies.simple import lowest

_UNMEASURED = 1e9  # Keeps a computer to one call at a time until its first answer.


@dataclass(slots=True)
class _Averages:
    response: float
    service: float
    queue: float


class C3(Policy):
    """The least R - S + q^3 S. The paper's servers are alike; here q is counted for each core."""

    def __init__(self, host: Host, dispatchers: Count = 1, smoothing: Share = 0.1) -> None:
        super().__init__(host)
        self._dispatchers, self._smoothing = dispatchers, smoothing
        self._averages: defaultdict[Computer, dict[str, _Averages]] = defaultdict(dict)

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        return lowest(candidates, [self._score(call.name, c) for c in candidates], self.host.random)

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        service = response.service_time or response.processing_time or delay
        first = _Averages(delay, service, response.present)
        known = self._averages[computer].setdefault(call.name, first)
        known.response += self._smoothing * (delay - known.response)
        known.service += self._smoothing * (service - known.service)
        known.queue += self._smoothing * (response.present - known.queue)

    def removed(self, computer: Computer, now: float) -> None:
        self._averages.pop(computer, None)

    def _score(self, name: str, computer: Computer) -> float:
        known = self._averages[computer].get(name)
        if known is None:
            return _UNMEASURED * computer.in_flight
        cores = computer.offers[name].cores
        queue = 1.0 + (computer.in_flight * self._dispatchers + known.queue) / cores
        return known.response - known.service + queue**3 * known.service
