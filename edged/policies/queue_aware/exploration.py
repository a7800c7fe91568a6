"""Trying computers that have been passed over, without letting that reach the tail."""

from collections.abc import Iterable, Sequence
from math import exp, log

from edged.policies.queue_aware.costs import Costs
from edged.policies.queue_aware.endpoint_model import EndpointModel, Forecast

# All counted in the lambda's calls, so that exploration takes a small share of them at any rate.
GAP = 250  # Between trial calls that are sure to land in the tail.
_LOOK_GAP = 10  # Between looks for an endpoint that wants a small call.
FIRST_PATIENCE = 16
PATIENCE_A_COMPUTER = 100

PROMISE = 1.5  # How many times better a computer might be, to be worth a large call.
_BLOCK = 20  # Answers. The longest delay among so many is about where the tail begins.


class Exploration:
    """Of one lambda. The gap between trial calls is short after a surprise, and then triples."""

    __slots__ = (
        *("_answers", "_longest", "_longest_before", "tail"),
        *("_costs", "_large_at", "_paid_until", "_small_at", "due_at"),
    )

    def __init__(self, costs: Costs) -> None:
        self._costs = costs
        self.tail = self._longest = self._longest_before = 0.0
        self._answers = 0
        self.due_at = self._small_at = self._large_at = 0
        self._paid_until = 0.0

    def note(self, delay: float) -> None:
        self._answers += 1
        if delay > self._longest:
            self._longest = delay
        if not self._answers % _BLOCK:  # Of two blocks the lower, since one may hold a trial.
            self.tail = min(self._longest, self._longest_before) or self.tail
            self._longest, self._longest_before = 0.0, self._longest
        elif self._answers < _BLOCK:
            self.tail = min(self.tail or delay, delay)

    def heard_from(self, model: EndpointModel, surprise: bool) -> None:
        if surprise or not model.patience:
            model.patience = FIRST_PATIENCE

    def overlooked(self, models: Sequence[EndpointModel], log_size: float) -> list[EndpointModel]:
        """Small calls go where the estimate is old, and large ones where none has been tried."""
        calls, small = self._costs.calls, self._costs.is_small(log_size)
        found = []
        if small and calls >= self._small_at:
            self._small_at = calls + _LOOK_GAP + len(models) // 2
            found = [each for each in models if each.patience < calls - each.used_at]
        elif not small and calls >= self._large_at:
            self._large_at = calls + max(_LOOK_GAP, min(calls // 8, GAP))
            found = [each for each in models if each.curve.hope(log_size) * PROMISE < 1.0]
        # Calls of one kind may never come, and looking for them in each call would be dear.
        self.due_at = max(min(self._small_at, self._large_at), calls + 4)
        return [each for each in found if each.patience and not each.ends]

    def pick(
        self,
        options: Iterable[tuple[EndpointModel, Forecast]],
        best: float,
        log_size: float,
        models: int,
    ) -> tuple[EndpointModel, Forecast] | None:
        """The most promising that can be afforded, against a best score of `best`."""
        costs = self._costs
        most, found, paid, small = 0.0, None, 0.0, costs.is_small(log_size)
        for model, forecast in options:
            score = forecast[0] + 1e-9
            # It pays for about its chance of landing in the tail.
            odds = log(score / (self.tail + 1e-9)) / (0.6 * costs.spread + 0.1)
            price = GAP / (1.0 + exp(min(-odds, 30.0)))
            if small:
                worth = (costs.calls - model.used_at) / model.patience * min(1.0, best / score)
            else:
                worth = best / (score + forecast[2] * (model.curve.hope(log_size) - 1.0)) - PROMISE
            if worth > most and price <= costs.calls - self._paid_until:
                most, found, paid = worth, (model, forecast), price
        if found:
            self._paid_until = max(self._paid_until, costs.calls - 2 * GAP) + paid
            if small:
                found[0].patience = min(3 * found[0].patience, PATIENCE_A_COMPUTER * (models + 3))
        return found
