"""The paper's RR: rotate among the computers whose response times are near the best."""

from dataclasses import dataclass

from edged.calls import Response
from edged.policies.base import Call, Candidates, Computer, Host
from edged.policies.options import Duration, Ratio, Share
from edged.policies.rotation import Rotating


@dataclass(slots=True)
class _State:
    period: float
    delay: float = 0.0  # Smoothed; 0 before the first answer.
    retry_at: float = 0.0
    on_trial: bool = False


class RoundRobin(Rotating[_State]):
    def __init__(
        self,
        host: Host,
        smoothing: Share = 0.05,
        within: Ratio = 2.0,
        first_retry: Duration = 1.0,
        longest_retry: Duration = 60.0,
    ) -> None:
        super().__init__(host, lambda: _State(first_retry))
        self._smoothing, self._within = smoothing, within
        self._first_retry, self._longest_retry = first_retry, longest_retry

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        states = {computer: self._states[computer][call.name] for computer in candidates}
        limit = self._within * min((s.delay for s in states.values() if s.delay), default=0.0)
        active = {c: s.delay for c, s in states.items() if 0.0 < s.delay <= limit}
        for computer, state in states.items():
            if computer not in active and not state.on_trial and now >= state.retry_at:
                state.on_trial = True
                call.memo = limit
                return computer
        if not active:
            return min(candidates, key=lambda computer: computer.in_flight)
        return self._rotate(call.name, active)

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        state = self._states[computer][call.name]
        delay = max(delay, 1e-9)
        if call.memo is None and state.delay:
            state.delay += self._smoothing * (delay - state.delay)
            state.retry_at = now + state.period
        else:
            state.delay = delay  # What was known before a trial is out of date.
        if call.memo is not None:
            self._end_trial(state, passed=not call.memo or delay <= call.memo, now=now)

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if call.memo is not None:
            self._end_trial(self._states[computer][call.name], passed=False, now=now)

    def _end_trial(self, state: _State, passed: bool, now: float) -> None:
        longer = min(2 * state.period, self._longest_retry)
        state.period = self._first_retry if passed else longer
        state.retry_at = now + state.period
        state.on_trial = False
