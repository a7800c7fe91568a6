"""One lambda on one computer: which calls are in the way there, and how long a new one takes."""

from bisect import bisect, bisect_left, insort
from math import exp, inf, sqrt

from edged.calls import Offer, Response
from edged.policies.base import Computer
from edged.policies.queue_aware.costs import Costs, Factor
from edged.policies.queue_aware.link import Link

# A wait counts double: it varies more than a call's own time, and it delays later calls too.
CONGESTION = 2.0
_PACKING = 0.02  # Of a call's time on a full computer. It spreads calls over equal ones.
_SMOOTHING = 0.04
_FRESH_FOR = 2.0  # Service times, for which a report on a short queue holds.
_FADES_AFTER = 1000  # Calls sent elsewhere, which halve what was learnt of others' calls.
_LONG_NEGLECT = 200  # Calls sent elsewhere.
_LONGEST_HIDDEN_WAIT = 4.0  # Service times, so that one stall is not held against a computer.
_SHUNNED = 1e4  # Seconds: worse than any queue, but shunned computers still differ.
_FIRST_SHUN = 0.05
_LONGEST_SHUN = 10.0

# What is compared, and its parts in seconds: latency, service time and time lost to other calls.
Forecast = tuple[float, float, float, float]


class Machine:
    """What a computer's lanes share."""

    __slots__ = ("active", "calls", "cores", "lanes", "link", "overdue_at", "work")

    def __init__(self) -> None:
        self.lanes: dict[str, Lane] = {}
        self.link = Link()
        self.cores = 0.0
        self.calls = 0  # This dispatcher's, in flight.
        self.active = 0  # Those of them that have a worker.
        self.work = 0.0  # The sum of their expected service times.
        self.overdue_at = inf  # When some answer should surely have come.


class Lane:
    __slots__ = (
        "answers",
        "computer",
        "costs",
        "ends",
        "fresh_for",
        "heard_at",
        "hidden_wait",
        "learn_at",
        "luck",
        "machine",
        "neglect",
        "offer",
        "patience",
        "peers",
        "refused_size",
        "rival_time",
        "rivals",
        "shared",
        "shun_period",
        "shunned_until",
        "slowness",
        "used_at",
        "usual_peers",
        "usual_rivals",
        "work",
        "workers",
    )

    def __init__(
        self, computer: Computer, offer: Offer, machine: Machine, costs: Costs, luck: float
    ) -> None:
        self.computer, self.machine, self.costs = computer, machine, costs
        self.luck = luck  # From 0 to 1. Each dispatcher tries newcomers in an order of its own.
        self.slowness: Factor | None = None
        self.answers = 0
        self.learn_at = -inf
        self.used_at = self.neglect = self.patience = 0  # Counted in this lambda's calls.
        # This dispatcher's calls: when each should be answered, and their work.
        self.ends: list[float] = []
        self.work = 0.0
        # Other dispatchers' calls, of this lambda and of others: at the last answer, and usually.
        self.shared = False
        self.peers = self.rivals = 0
        self.usual_peers = self.usual_rivals = self.rival_time = 0.0
        self.heard_at, self.fresh_for = 0.0, 1.0
        self.hidden_wait = 0.0  # What calls waited when the lane looked free.
        self.refused_size, self.shunned_until, self.shun_period = inf, -inf, 0.0
        self.workers = 1
        self.set_offer(offer)

    def set_offer(self, offer: Offer) -> None:
        self.offer = offer
        self.machine.cores = max(each.cores for each in self.computer.offers.values())
        self._set_workers(offer.workers)

    def forecast(
        self, size: float, moved: float, work: float, turn: int, now: float, limit: float = inf
    ) -> Forecast | None:
        """For the lambda's call number `turn`, which moves so many bytes. None if above `limit`."""
        machine = self.machine
        if self.slowness is None:
            service = work * self.costs.usual_slowness
            score, latency, lost = self._score_untried(work, service), 0.0, 0.0
        else:
            service = work * self.slowness.value
            link = machine.link
            if moved > link.known_bytes:
                moved = link.known_bytes
            latency = link.fixed_time + link.byte_time * moved
            score = latency + link.jitter + service
            if score >= limit:
                return None
            if link.free_at > now:
                latency += link.free_at - now
                score += CONGESTION * (link.free_at - now)
            lost = 0.0
            if machine.calls or self.shared:
                lost = self._lost_time(service, self.slowness.value, turn, now, now + latency)
                score += CONGESTION * lost + _PACKING * service * machine.active / machine.cores
            if self.hidden_wait > 0.0:
                score += CONGESTION * self.hidden_wait
        if now > machine.overdue_at:
            score += CONGESTION * (now - machine.overdue_at)
        if now < self.shunned_until and size >= self.refused_size:
            score += _SHUNNED
        return (score, latency, service, lost) if score < limit else None

    def sent(self, work: float, forecast: Forecast, turn: int, now: float) -> float:
        """Count a call in, and return the mark by which `ended` finds it."""
        _, latency, service, lost = forecast
        self.neglect, self.used_at = turn - self.used_at, turn
        machine = self.machine
        if len(self.ends) < self.workers:
            machine.active += 1
        end = now + latency + service + lost
        insort(self.ends, end)
        self.work += work
        machine.calls += 1
        machine.work += service
        if machine.overdue_at == inf:
            machine.overdue_at = now + self._with_margin(latency + service + CONGESTION * lost)
        return end

    def ended(self, work: float, service: float, end: float) -> None:
        machine, ends = self.machine, self.ends
        del ends[bisect_left(ends, end)]
        if len(ends) < self.workers:
            machine.active -= 1
        self.work = self.work - work if ends else 0.0
        machine.calls -= 1
        if machine.calls:
            machine.work -= service
        else:
            machine.work, machine.overdue_at = 0.0, inf
            machine.link.free_at = 0.0  # Whatever was foreseen, nothing is on its way.

    def heard(self, response: Response, size: int, delay: float, now: float) -> None:
        """Take in what a successful answer says of the queues, after `ended`."""
        machine = self.machine
        self.answers += 1
        if machine.calls:
            machine.overdue_at = now + self._with_margin(delay + machine.work / machine.calls)
        if size >= self.refused_size:
            self.refused_size, self.shunned_until, self.shun_period = inf, -inf, 0.0
        if response.cores:
            machine.cores = response.cores
        if (workers := response.room or self.offer.workers) != self.workers:
            self._set_workers(workers)
        if self.shared or response.present > machine.calls or response.rivals:
            self._count_others(response, now)

    def learn_wait(self, unforeseen: float) -> None:
        assert self.slowness is not None
        most = _LONGEST_HIDDEN_WAIT * self.costs.usual_work * self.slowness.value
        self.hidden_wait += self._weight() * (min(unforeseen, most) - self.hidden_wait)

    def shun(self, size: int, at_least: float, now: float) -> None:
        """Keep calls of this size and above away, for longer each time until one succeeds."""
        self.refused_size = min(self.refused_size, size)
        if now >= self.shunned_until:
            self.shun_period = min(max(2 * self.shun_period, _FIRST_SHUN, at_least), _LONGEST_SHUN)
            self.shunned_until = now + self.shun_period

    def _score_untried(self, work: float, service: float) -> float:
        """Small calls try a newcomer, one at a time while another computer will do."""
        machine, costs = self.machine, self.costs
        if not machine.calls:
            return 1e-9 * self.luck + (0.0 if is_small(work, costs) else service)
        guess = max(service, self.computer.recent_delay, costs.usual_delay)
        return CONGESTION * guess * (1.0 + machine.calls / machine.cores)

    def _lost_time(
        self, service: float, slowness: float, turn: int, now: float, arrival: float
    ) -> float:
        """The expected wait for a worker, plus the slowing from sharing cores."""
        machine, workers, ends = self.machine, self.workers, self.ends
        own = len(ends)
        usual_service = self.costs.usual_work * slowness
        present: float = own
        if own and ends[0] < arrival and (leaving := bisect(ends, arrival) - bisect(ends, now)):
            # These are due to end during the trip, which is sure only if the trip is long.
            trip = arrival - now
            present -= leaving * trip / (trip + usual_service * sqrt(self.costs.noise))
        active_elsewhere = machine.active - (own if own < workers else workers)
        peers = rivals = peer_variance = variance = 0.0
        if self.shared:
            # The last report gives way to the usual numbers, which vary like Poisson counts.
            fresh = exp((self.heard_at - arrival) / self.fresh_for)
            faded = _FADES_AFTER / (_FADES_AFTER + turn - self.used_at)
            usual_peers, usual_rivals = faded * self.usual_peers, faded * self.usual_rivals
            peers = usual_peers + fresh * (self.peers - usual_peers)
            rivals = usual_rivals + fresh * (self.rivals - usual_rivals)
            peer_variance = usual_peers * (1.0 - fresh * fresh)
            variance = peer_variance + usual_rivals * (1.0 - fresh * fresh)
        beyond_workers = present + peers + 1 - workers
        queued = _expected_excess(beyond_workers, peer_variance)
        crowd = workers + active_elsewhere + rivals  # On the cores, when this lane is full.
        lost = 0.0
        if queued:
            others = own + peers
            ahead = (
                (self.work * slowness + peers * usual_service) / others if own else usual_service
            )
            lost = queued * ahead / workers * max(1.0, crowd / machine.cores)
        if crowd > machine.cores:
            excess = _expected_excess(beyond_workers + crowd - machine.cores, variance) - queued
            if excess > 0.0:
                total = machine.work + peers * usual_service + rivals * self.rival_time
                other = total / (machine.calls + peers + rivals) if total > 0.0 else usual_service
                # Two calls slow each other only while both last: about their harmonic mean.
                lost += excess / machine.cores * 2.0 * service * other / (service + other)
        return lost

    def _count_others(self, response: Response, now: float) -> None:
        machine, own = self.machine, len(self.ends)
        self.peers = max(0, response.peers - own)
        self.rivals = max(0, response.rivals - machine.active + min(own, self.workers))
        weight = max(1.0 / self.answers, self._weight())
        self.usual_peers += weight * (self.peers - self.usual_peers)
        self.usual_rivals += weight * (self.rivals - self.usual_rivals)
        self.shared = self.usual_peers + self.usual_rivals > _SMOOTHING / 4
        if response.present:
            self.rival_time = response.backlog / response.present
        slowness = self.slowness.value if self.slowness else self.costs.usual_slowness
        rounds = 1.0 + (self.peers + self.rivals) / min(self.workers, machine.cores)
        self.heard_at, self.fresh_for = now, _FRESH_FOR * self.costs.usual_work * slowness * rounds

    def _weight(self) -> float:
        """Of the newest answer in an average. After long neglect, the past counts for little."""
        return max(_SMOOTHING, self.neglect / (self.neglect + _LONG_NEGLECT))

    def _set_workers(self, workers: int) -> None:
        own = len(self.ends)
        self.machine.active += min(own, workers) - min(own, self.workers)
        self.workers = workers

    def _with_margin(self, delay: float) -> float:
        return delay * (1.5 + 4.0 * self.costs.noise)


def is_small(work: float, costs: Costs) -> bool:
    """Whether a call is cheap enough to risk on a doubtful computer."""
    return work <= 1.1 * costs.usual_work


def _expected_excess(mean: float, variance: float) -> float:
    """The mean of max(0, x), for x spread evenly over two standard deviations each way."""
    reach = 2.0 * sqrt(variance) if variance > 0.0 else 0.0
    if mean >= reach:
        return mean
    return (mean + reach) ** 2 / (4.0 * reach) if mean > -reach else 0.0
