"""One lambda: what is known of it, and which of its endpoints is best for a call."""

from collections.abc import Sequence
from math import exp, inf

from edged.policies.base import Candidates
from edged.policies.queue_aware.costs import Costs, SizeClass
from edged.policies.queue_aware.endpoint_model import EndpointModel, Forecast
from edged.policies.queue_aware.exploration import Exploration
from edged.policies.queue_aware.holding import Holding
from edged.policies.queue_aware.shortlist import Shortlist


class Function:
    __slots__ = (
        *("costs", "holding", "exploration", "cached", "cached_kb", "cached_until"),
        *("candidates", "models", "last_seen", "offered_by", "refresh_at", "shortlist"),
    )

    def __init__(self, holding: Holding) -> None:
        self.costs = Costs()
        self.exploration = Exploration(self.costs)
        self.holding = holding
        self.offered_by = self.refresh_at = 0
        self.cached = 0.0, 0.0  # The latency and processing time on its only computer.
        self.cached_kb, self.cached_until = 0, 0.0
        self.candidates: Candidates = ()
        self.last_seen: Candidates = ()
        self.models: Sequence[EndpointModel] = ()
        self.shortlist: Shortlist | None = None

    def earliest(
        self,
        models: Sequence[EndpointModel],
        size: int,
        log_size: float,
        kind: SizeClass,
        now: float,
    ) -> tuple[EndpointModel, Forecast]:
        """Queues are looked at only while an endpoint could win even if it were idle."""
        moved, factor = size + kind.output, kind.factor
        idle: list[tuple[float, int, float, float]] = []
        least = inf
        for place, model in enumerate(models):
            # `Curve.time` and `Link.time`, written out: this loop is most of a decision's cost.
            curve, link = model.curve, model.machine.link
            away = log_size - curve.pivot
            time = factor * exp(curve.height + away * (curve.above if away > 0.0 else curve.below))
            if known := link.known_bytes:
                latency = link.fixed_time + link.byte_time * (moved if moved < known else known)
                idle.append((latency + link.jitter + time, place, latency, time))
            elif (forecast := self._guess(model, size, log_size, time, now))[0] < least:
                least, best = forecast[0], (model, forecast)
        idle.sort()
        for at_best, place, latency, time in idle:
            if at_best >= least:
                break
            forecast = models[place].forecast(size, latency, time, now)
            if forecast[0] < least:
                least, best = forecast[0], (models[place], forecast)
        return best

    def usual_score(self, model: EndpointModel, now: float) -> float:
        log_size, link = self.costs.line.x, model.machine.link
        size, time = exp(log_size), model.curve.time(log_size)
        if not link.known_bytes:
            return self._guess(model, size, log_size, time, now)[0]
        return model.forecast(size, link.time(size), time, now)[0]

    def explore(
        self,
        models: Sequence[EndpointModel],
        best: tuple[EndpointModel, Forecast],
        size: int,
        log_size: float,
        now: float,
    ) -> tuple[EndpointModel, Forecast]:
        """`best`, or another endpoint from which there is something to learn."""
        overlooked = self.exploration.overlooked(models, log_size)
        if not overlooked:
            return best
        kind = self.costs.class_of(log_size)
        options = (
            self.earliest((model,), size, log_size, kind, now)
            for model in overlooked
            if model is not best[0] and not (model.refusals and now < model.refusals.until)
        )
        return self.exploration.pick(options, best[1][0], log_size, self.offered_by) or best

    def _guess(
        self, model: EndpointModel, size: float, log_size: float, time: float, now: float
    ) -> Forecast:
        """Small calls try a newcomer, one at a time while another computer will do."""
        machine = model.machine
        score, _, _, lost, _ = model.forecast(size, 0.0, time, now)
        if machine.calls:
            score += 2 * max(3 * time, self.exploration.tail) * (1.0 + machine.calls / model.cores)
        else:
            score += -time if self.costs.is_small(log_size) else 3 * time
        return score, 0.0, time, lost, 0.0
