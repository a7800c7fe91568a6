"""The hybrid histogram policy of Shahrad et al., "Serverless in the Wild", USENIX ATC 2020."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from edged.placement.demand import Demand
from edged.placement.scheme import Resident, Scheme, Wish
from edged.placement.territory import Territory

BIN = 60.0
MARGIN = 0.1  # By which the head is shortened and the tail lengthened.
FORECAST_MARGIN = 0.15
FEWEST = 5  # Idle times, below which a histogram says nothing. The paper gives no number.
_AT_ONCE = 0.001  # A stay of 0 would leave the choice to the computer.


@dataclass(slots=True)
class _History:
    last: float
    bins: Counter[int] = field(default_factory=Counter)
    too_long: int = 0
    latest: deque[float] = field(default_factory=lambda: deque(maxlen=16))


class Histogram(Scheme):
    """Unloads a lambda after a call, and loads it for the time in which the next is likely.

    The settings are the paper's. It has no limit on memory, so eviction is as in OpenWhisk, on
    which its authors built it: the least recently used goes first.
    """

    span = 4 * 3600.0
    head = 0.05
    tail = 0.99
    least_variation = 2.0  # The coefficient of variation of the bins' counts.
    unloads = True

    def worth(self, resident: Resident, now: float) -> float:
        return _recency(now - resident.last_call)

    def stay(self, resident: Resident) -> float:
        return self.span

    def plan(self, demand: Demand, territory: Territory, now: float) -> Iterator[Wish]:
        if demand.gaps is None:
            return
        history = self._history(demand, demand.gaps.last)
        load_at, unload_at = self._window(history)
        age, copies = now - history.last, [*territory.where(demand.name), *demand.ordered]
        if not load_at <= age < unload_at:
            if age < load_at:
                demand.review_at = history.last + load_at
            yield from (Wish(copy, 0.0, stay=_AT_ONCE) for copy in copies)
            return
        # An order's worth is a fixed number, so it is renewed as the lambda ages.
        worth = _recency(age - load_at)
        if copies:
            demand.review_at = min(now + 1.0 + (age - load_at) / 2, history.last + unload_at)
            yield from (Wish(copy, worth, load_at > 0, stay=unload_at) for copy in copies)
        elif load_at and age < load_at * (1 + MARGIN):  # One that is evicted later stays cold.
            caller = max(demand.callers, key=lambda name: demand.callers[name].last)
            sites = territory.shortlist(demand, caller, now)
            if site := min(sites, key=lambda each: each.dearest(demand.footprint), default=None):
                reason = f"its pre-warming window of {load_at:.0f} s has passed"
                yield Wish(site.name, worth, True, reason, unload_at)

    def _history(self, demand: Demand, last_call: float) -> _History:
        if not isinstance(demand.memo, _History):
            demand.memo = _History(last_call)
        history: _History = demand.memo
        if (idle := last_call - history.last) > 0:
            history.last = last_call
            history.latest.append(idle)
            if idle < self.span:
                history.bins[int(idle / BIN)] += 1
            else:
                history.too_long += 1
        return history

    def _window(self, history: _History) -> tuple[float, float]:
        """From when until when, after a call, the lambda is to be warm."""
        bins, total = history.bins, history.bins.total()
        if history.too_long > max(total, 1):
            # The paper fits ARIMA. A day has under six such times, which determine only a mean.
            forecast = sum(history.latest) / len(history.latest)
            begin, end = (1 - FORECAST_MARGIN) * forecast, (1 + FORECAST_MARGIN) * forecast
        elif total < FEWEST or _variation(bins, self.span / BIN) < self.least_variation:
            begin, end = 0.0, self.span
        else:
            begin = (1 - MARGIN) * BIN * _quantile(bins, self.head)
            end = (1 + MARGIN) * BIN * (_quantile(bins, self.tail) + 1)
        return begin if self.unloads else 0.0, end


def _recency(age: float) -> float:
    return 1.0 / (1.0 + max(0.0, age))


def _variation(bins: Counter[int], width: float) -> float:
    """The coefficient of variation of the counts of `width` bins, the empty ones included."""
    squares = sum(count * count for count in bins.values())
    return math.sqrt(max(0.0, width * squares / bins.total() ** 2 - 1))


def _quantile(bins: Counter[int], share: float) -> int:
    left = share * bins.total()
    for number in sorted(bins):
        left -= bins[number]
        if left <= 0:
            break
    return number
