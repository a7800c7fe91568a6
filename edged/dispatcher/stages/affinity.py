"""Sends calls with equal affinity to one computer, unless another would be much quicker.

Each value ranks the computers, in an order on which all dispatchers agree. A call goes to the first
whose predicted delay is near the least. The prediction counts what a cache saves, because calls
whose value a computer has served before are measured apart from those that are new to it.
"""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from math import inf
from statistics import median_low
from typing import NamedTuple

from edged.calls import Response
from edged.calls.affinity import preference
from edged.dispatcher.forwarding import Forwarding
from edged.dispatcher.pool import Pool
from edged.dispatcher.stages.base import Stage, StageHost
from edged.placement.router import Router
from edged.policies.base import Call, Candidates, Computer, Policy

MAX_VISITS = 20_000  # Pairs of a value and a computer that are remembered.
# A computer is kept up to so many times the least delay, and the more if it has served the value.
_NEW_MARGIN, _KNOWN_MARGIN = 1.5, 2.0
_NEGLIGIBLE = 0.02  # Seconds.
_COMPARED = 8  # The first of a value's ranking.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2, 7
_SHORTEST_TRUST, _TRUST = 5.0, 30.0  # In seconds, and in calls' durations. Then it is tried again.


class _Times(NamedTuple):
    """Of a call that has a core to itself."""

    answer: float  # Until its first token, or else its end.
    duration: float
    size: float


_GUESS = _Times(_NEGLIGIBLE, _NEGLIGIBLE, inf)


@dataclass(slots=True)
class _Samples:
    latest: deque[_Times] = field(default_factory=lambda: deque(maxlen=_MOST_SAMPLES))
    usual: _Times | None = None
    trusted_until: float = -inf

    def add(self, times: _Times, now: float) -> None:
        self.latest.append(times)
        if len(self.latest) >= _FEWEST_SAMPLES:
            # Of two samples the lower counts, since a first call is often slow.
            self.usual = _Times(*(median_low(each) for each in zip(*self.latest, strict=True)))
            self.trusted_until = now + max(_SHORTEST_TRUST, _TRUST * self.usual.duration)


class Affinity(Stage):
    """It narrows the choice after placement has, so that a value never causes a cold start."""

    def __init__(self, host: StageHost) -> None:
        super().__init__(host)
        self._policy = _Narrowing(host)

    def apply_to(self, pool: Pool) -> None:
        """Called for a call with an affinity, so that other lambdas pay nothing."""
        if isinstance(pool.policy, Router):
            pool.policy.inner = self._policy
        else:
            pool.policy = self._policy

    def pool_changed(self, name: str, pool: Pool) -> None:
        if not pool.members:
            self._policy.samples.pop(name, None)

    def computer_removed(self, computer: Computer, now: float) -> None:
        for samples in self._policy.samples.values():
            samples.pop((computer, False), None)
            samples.pop((computer, True), None)


class _Narrowing(Policy):
    """Leaves the dispatcher's policy one candidate, so that it still counts every call."""

    def __init__(self, host: StageHost) -> None:
        super().__init__(host)
        # By lambda, and then by computer and whether that had served the call's value.
        self.samples: dict[str, dict[tuple[Computer, bool], _Samples]] = {}
        self._inner = host.policy
        self._visits: OrderedDict[tuple[int, str, str], None] = OrderedDict()
        self._sent: dict[Call, tuple[bool, float]] = {}  # Whether it was known, and its crowd.

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        if not call.request.affinity:
            return self._inner.choose(call, candidates, now)
        computer = self._pick(call, candidates, now)
        self._sent[call] = self._knows(computer, call), _crowd(computer, call)
        self._visits[visit := (call.request.affinity, call.name, computer.name)] = None
        self._visits.move_to_end(visit)
        if len(self._visits) > MAX_VISITS:
            self._visits.popitem(last=False)
        return self._inner.choose(call, (computer,) if len(candidates) > 1 else candidates, now)

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        if call.request.affinity:
            candidates = (self._pick(call, candidates, now),)
        return self._inner.estimate(call, candidates, now)

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if (sent := self._sent.pop(call, None)) and call.name in computer.offers:
            assert isinstance(call, Forwarding)
            (known, crowd), first = sent, call.reader and call.reader.first_token
            samples = self.samples.setdefault(call.name, {})
            times = _Times(min(first or delay, delay) / crowd, delay / crowd, call.size or 1)
            samples.setdefault((computer, known), _Samples()).add(times, now)
        self._inner.succeeded(call, computer, response, delay, now)

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        self._sent.pop(call, None)
        self._inner.failed(call, computer, response, delay, now)

    def _knows(self, computer: Computer, call: Call) -> bool:
        return (call.request.affinity, call.name, computer.name) in self._visits

    def _pick(self, call: Call, candidates: Candidates, now: float) -> Computer:
        if len(candidates) == 1:
            return candidates[0]
        affinity = call.request.affinity
        ranked = sorted(candidates, key=lambda each: preference(affinity, each.name))
        # A hot value spreads as far down its ranking as it must to find a free core.
        free = next((i for i, each in enumerate(ranked) if _crowd(each, call) == 1.0), 0)
        ranked = ranked[: max(_COMPARED, free + 1)]
        known = {each: self._knows(each, call) for each in ranked}
        measured = self._measured(call.name, ranked, now)
        offer = ranked[0].offers.get(call.name)
        is_conversation = bool(offer and offer.models) and any(known.values())
        delays = {}
        for each in ranked:
            # One that has not been measured is taken to be as good as the best that has.
            alike = [times for (_, kind), times in measured.items() if kind == known[each]]
            times = measured.get((each, known[each])) or min(
                alike or measured.values(), default=_GUESS
            )
            delays[each] = times.answer + (_crowd(each, call) - 1.0) * times.duration
            if is_conversation and not known[each]:  # It would have to read all the turns so far.
                delays[each] += times.answer * max(0.0, call.size / times.size - 1.0)
        least = min(delays.values())
        return next(
            each
            for each in ranked
            if delays[each] <= _NEGLIGIBLE + least * (_KNOWN_MARGIN if known[each] else _NEW_MARGIN)
        )

    def _measured(
        self, name: str, computers: list[Computer], now: float
    ) -> dict[tuple[Computer, bool], _Times]:
        samples = self.samples.get(name, {})
        keys = ((computer, known) for computer in computers for known in (False, True))
        return {
            key: each.usual
            for key in keys
            if (each := samples.get(key)) and each.usual and now < each.trusted_until
        }


def _crowd(computer: Computer, call: Call) -> float:
    """How many calls would share each core there, with this one."""
    offer = computer.offers.get(call.name)
    return max(1.0, (computer.in_flight + 1) / max(1.0, offer.cores if offer else 1.0))
