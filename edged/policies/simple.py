"""Policies that learn nothing."""

from collections.abc import Sequence
from random import Random

from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.options import Weights


def lowest(candidates: Candidates, scores: Sequence[float], random: Random) -> Computer:
    """The candidate with the lowest score. Ties go by chance, so that dispatchers do not herd."""
    best = min(scores)
    if scores.count(best) == 1:
        return candidates[scores.index(best)]
    return random.choice([c for c, score in zip(candidates, scores, strict=True) if score == best])


class RandomChoice(Policy):
    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        return self.host.random.choice(candidates)


class LeastOutstanding(Policy):
    """The computer with the fewest unanswered calls of this dispatcher."""

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        return lowest(candidates, [c.in_flight for c in candidates], self.host.random)


class Legacy(Policy):
    """The nearest computer in hops, and the first by name among equally near ones."""

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        return min(candidates, key=lambda computer: (computer.hops, computer.name))

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        nearest = self.choose(call, candidates, now)
        return nearest, nearest.recent_delay


class ShortestExpectedDelay(Policy):
    """As in Linux's IPVS: the least (calls in flight + 1) / weight, by default its cores."""

    def __init__(self, host: Host, weights: Weights | None = None) -> None:
        super().__init__(host)
        self._weights = weights or {}

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        weights = self._weights
        delays = [
            (c.in_flight + 1) / (weights.get(c.name) or c.offers[call.name].cores)
            for c in candidates
        ]
        return lowest(candidates, delays, self.host.random)
