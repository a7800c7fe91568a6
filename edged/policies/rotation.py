"""Weighted round robin, for the policies that rotate."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from edged.policies.base import Computer, Host, Policy

T = TypeVar("T")


class Rotating(Policy, Generic[T]):
    """Keeps a state for each computer and lambda, and a rotation for each lambda."""

    def __init__(self, host: Host, new_state: Callable[[], T]) -> None:
        super().__init__(host)
        self._states = defaultdict[Computer, dict[str, T]](lambda: defaultdict(new_state))
        self._credits = defaultdict[str, dict[Computer, float]](dict)

    def removed(self, computer: Computer, now: float) -> None:
        for name in self._states.pop(computer, ()):
            self._credits[name].pop(computer, None)

    def _rotate(self, name: str, times: Mapping[Computer, float]) -> Computer:
        """Chooses each computer in inverse proportion to its time, evenly spread."""
        rates = {computer: 1.0 / max(time, 1e-9) for computer, time in times.items()}
        total, credits = sum(rates.values()), self._credits[name]
        for computer, rate in rates.items():
            credits[computer] = credits.get(computer, 0.0) + rate / total
        chosen = max(rates, key=credits.__getitem__)
        credits[chosen] -= 1.0
        return chosen
