"""The default scheme. A copy is worth the seconds of waiting that it saves in each second."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from edged.placement.demand import Demand
from edged.placement.distances import NEGLIGIBLE
from edged.placement.gaps import Gaps
from edged.placement.route import Route
from edged.placement.scheme import Resident, Scheme, Wish
from edged.placement.territory import Territory
from edged.policies.base import Computer

LEAD = 4.0  # Beyond its start-up, by which a start is early: reports and rounds take time.
MARGIN = 2.0  # By which a start must be worth more than what it evicts.
FULL = 0.7  # The load of a copy from which another is added.
SHORTEST_STAY = 30.0
LONGEST_STAY = 4 * 3600.0
STAY_PER_START_UP = 600.0
STAY_PER_GAP = 6.0
TRIAL_STAY = 100.0  # Start-ups, for one that has never been called.
BUSY = 0.5  # Calls a second, above which their count says more than their gaps.


def stay(start_up: float, longest_gap: float = 0.0) -> float:
    """Longer for one that is slow to start, or that has come back after long gaps."""
    return min(
        max(SHORTEST_STAY, STAY_PER_START_UP * start_up, STAY_PER_GAP * longest_gap), LONGEST_STAY
    )


class Foresight(Scheme):
    caution = 1.0  # By which a call that is only forecast counts less, when it would cause a start.

    def called(self, resident: Resident, now: float) -> None:
        if resident.memo is None:
            resident.memo = Gaps(now)
        resident.memo.note(now)

    def worth(self, resident: Resident, now: float) -> float:
        gaps: Gaps | None = resident.memo
        rate = 0.0 if gaps is None else gaps.best_rate(now, resident.start_up + LEAD)
        return rate * resident.start_up / resident.footprint

    def stay(self, resident: Resident) -> float:
        if resident.memo is None:
            return min(TRIAL_STAY * resident.start_up, LONGEST_STAY)
        return stay(resident.start_up, resident.memo.longest)

    def price(self, route: Route, computer: Computer) -> float:
        return route.site(computer).loss(route.footprint)

    def plan(self, demand: Demand, territory: Territory, now: float) -> Iterator[Wish]:
        gaps = demand.gaps
        if gaps is None:
            return
        lead, age = demand.start_up + LEAD, now - gaps.last
        rate, due = gaps.forecast(now, lead)
        rates = {name: caller.rate(now) for name, caller in demand.callers.items()}
        steady = sum(rates.values())
        if steady > BUSY:
            rate = max(rate, steady)
        staying = stay(demand.start_up, gaps.longest)
        expected = due >= 2 and rate * stay(demand.start_up) >= 1.0
        copies = [*territory.where(demand.name), *demand.ordered]
        if copies or not gaps.is_over(now):
            demand.review_at = now + gaps.steady_for(now, lead)
        if copies:
            rate = max(rate, gaps.best_rate(now, lead))
        plan = _Plan(demand, territory, rates, rate * demand.start_up, now)
        if not copies:
            if expected:
                reason = f"a call is due: it has been {age:.0f} s, and {due} gaps ended about now"
                yield from plan.start(plan.value, reason, staying, self.caution)
            return
        load = sum(caller.load(now) for caller in demand.callers.values())
        needed = max(1, math.ceil(load / FULL))
        values = plan.values(list(dict.fromkeys(copies)), needed)
        for rank, (computer, value) in enumerate(values.items()):
            stays = staying if value else min(staying, SHORTEST_STAY)
            yield Wish(computer, value / demand.footprint, expected and not rank, "", stays)
        if needed > len(values):
            reason = f"it is hot: its calls keep {load:.1f} computers busy"
            yield from plan.start(plan.value / needed, reason, staying)
        else:
            yield from plan.bring_near(staying)


class Frugal(Foresight):
    """For where starts are dear: a forecast starts a lambda only in memory that is spare."""

    caution = 1e9


@dataclass
class _Plan:
    """One look at one lambda. Values are seconds of waiting saved in each second."""

    demand: Demand
    territory: Territory
    rates: Mapping[str, float]
    value: float  # Of its being warm anywhere.
    now: float
    reach: dict[str, float] = field(default_factory=dict)  # From each dispatcher to a nearest copy.

    def values(self, copies: list[str], needed: int) -> dict[str, float]:
        """What would be lost with each copy, the most used first."""
        distance = self.territory.distance
        if len(copies) == 1:
            self.reach = {each: distance(each, copies[0]) for each in self.rates}
            return {copies[0]: self.value}
        served, saved = dict.fromkeys(copies, 0.0), dict.fromkeys(copies, 0.0)
        for dispatcher, rate in self.rates.items():
            trips = [distance(dispatcher, copy) for copy in copies]
            least = self.reach[dispatcher] = min(trips)
            # The oldest of those that are about as near, so that noise does not swap them.
            nearest = next(i for i, trip in enumerate(trips) if trip <= least + NEGLIGIBLE)
            del trips[nearest]
            served[copies[nearest]] += rate
            if (detour := min(trips) - least) > NEGLIGIBLE:
                saved[copies[nearest]] += rate * detour
        ranked = sorted(copies, key=lambda copy: -served[copy])
        return {
            copy: saved[copy] + (self.value / (1 + rank) if rank < needed else 0.0)
            for rank, copy in enumerate(ranked)
        }

    def start(self, value: float, reason: str, stay: float, caution: float = 1.0) -> Iterator[Wish]:
        """A copy anywhere, but best near the busiest dispatcher."""
        dispatcher = max(self.rates, key=self.rates.__getitem__)
        distance, rate = self.territory.distance, self.rates[dispatcher]
        best, least = None, math.inf
        for site in self.territory.shortlist(self.demand, dispatcher, self.now):
            price = MARGIN * site.price(self.demand.footprint)
            if caution * price >= value:
                continue
            trip = distance(dispatcher, site.name)
            cost = price + rate * (trip if trip > NEGLIGIBLE else 0.0)
            if cost < least or (best and cost == least and site.free > best.free):
                best, least = site, cost
        if best is not None:
            yield Wish(best.name, value / self.demand.footprint, True, reason, stay)

    def bring_near(self, stay: float) -> Iterator[Wish]:
        """A copy for the dispatcher that loses most on the way, if it soon repays its start."""
        demand, territory, rates = self.demand, self.territory, self.rates
        best, most = None, 0.0
        for dispatcher, reach in self.reach.items():
            if reach <= NEGLIGIBLE or rates[dispatcher] * reach <= most:
                continue
            for site in territory.shortlist(demand, dispatcher, self.now):
                trip = territory.distance(dispatcher, site.name)
                value = rates[dispatcher] * (reach - trip)
                worthwhile = reach - trip > max(NEGLIGIBLE, reach / 4) and value > most
                if not worthwhile or value * stay <= demand.start_up:
                    break  # The rest are further still.
                if (gain := value - MARGIN * site.price(demand.footprint)) > most:
                    best, most = (site, dispatcher, value, reach - trip), gain
        if best is not None:
            site, dispatcher, value, saving = best
            reason = (
                f"it is {saving * 1e3:.0f} ms nearer to {dispatcher},"
                f" which has {rates[dispatcher]:.2g} calls a second"
            )
            yield Wish(site.name, value / demand.footprint, True, reason, stay)
