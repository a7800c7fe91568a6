"""One lambda: what is known of it, and which of its lanes is best for a call."""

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
        *("costs", "holding", "exploration"),
        *("candidates", "lanes", "last_seen", "offered_by", "refresh_at", "shortlist"),
    )

    def __init__(self, holding: Holding) -> None:
        self.costs = Costs()
        self.exploration = Exploration(self.costs)
        self.holding = holding
        self.offered_by = self.refresh_at = 0
        self.candidates: Candidates = ()
        self.last_seen: Candidates = ()
        self.lanes: Sequence[EndpointModel] = ()
        self.shortlist: Shortlist | None = None

    def earliest(
        self,
        lanes: Sequence[EndpointModel],
        size: int,
        log_size: float,
        kind: SizeClass,
        now: float,
    ) -> tuple[EndpointModel, Forecast]:
        """Queues are looked at only while a lane could win even if it were idle."""
        moved, factor = size + kind.output, kind.factor
        idle: list[tuple[float, int, float, float]] = []
        least = inf
        for place, lane in enumerate(lanes):
            # `Curve.time` and `Link.time`, written out: this loop is most of a decision's cost.
            curve, link = lane.curve, lane.machine.link
            away = log_size - curve.pivot
            time = factor * exp(curve.height + away * (curve.above if away > 0.0 else curve.below))
            if known := link.known_bytes:
                latency = link.fixed_time + link.byte_time * (moved if moved < known else known)
                idle.append((latency + link.jitter + time, place, latency, time))
            elif (forecast := self._guess(lane, size, log_size, time, now))[0] < least:
                least, best = forecast[0], (lane, forecast)
        idle.sort()
        for at_best, place, latency, time in idle:
            if at_best >= least:
                break
            forecast = lanes[place].forecast(size, latency, time, now)
            if forecast[0] < least:
                least, best = forecast[0], (lanes[place], forecast)
        return best

    def usual_score(self, lane: EndpointModel, now: float) -> float:
        log_size, link = self.costs.line.x, lane.machine.link
        size, time = exp(log_size), lane.curve.time(log_size)
        if not link.known_bytes:
            return self._guess(lane, size, log_size, time, now)[0]
        return lane.forecast(size, link.time(size), time, now)[0]

    def explore(
        self,
        lanes: Sequence[EndpointModel],
        best: tuple[EndpointModel, Forecast],
        size: int,
        log_size: float,
        now: float,
    ) -> tuple[EndpointModel, Forecast]:
        """`best`, or another lane from which there is something to learn."""
        overlooked = self.exploration.overlooked(lanes, log_size)
        if not overlooked:
            return best
        kind = self.costs.class_of(log_size)
        options = (
            self.earliest((lane,), size, log_size, kind, now)
            for lane in overlooked
            if lane is not best[0] and not (lane.refusals and now < lane.refusals.until)
        )
        return self.exploration.pick(options, best[1][0], log_size, self.offered_by) or best

    def _guess(
        self, lane: EndpointModel, size: float, log_size: float, time: float, now: float
    ) -> Forecast:
        """Small calls try a newcomer, one at a time while another computer will do."""
        machine = lane.machine
        score, _, _, lost, _ = lane.forecast(size, 0.0, time, now)
        if machine.calls:
            score += 2 * max(3 * time, self.exploration.tail) * (1.0 + machine.calls / lane.cores)
        else:
            score += -time if self.costs.is_small(log_size) else 3 * time
        return score, 0.0, time, lost, 0.0
