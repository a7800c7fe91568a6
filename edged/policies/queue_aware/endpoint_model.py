"""One lambda on one computer: which calls are in the way there, and how long a new one takes."""

from bisect import bisect, bisect_left, insort
from math import inf

from edged.calls import Offer, Response
from edged.policies.base import Computer
from edged.policies.queue_aware.costs import Costs, Curve
from edged.policies.queue_aware.machine import Machine
from edged.policies.queue_aware.others import Others, expected_excess
from edged.policies.queue_aware.refusals import Refusals

CONGESTION = 1.5  # Time lost to other calls weighs more, since it delays later calls too.
HERD = 0.75  # Calls of others, who see what this dispatcher sees, for each of its own.
BLUR = 1.5  # Times the spread of costs: how far the expected ends of calls are distrusted.
OVERDUE = 1.5  # Times the expected delay, and more for noisy costs.
_SHUNNED = 1e4  # Seconds: worse than any queue, but shunned computers still differ.

# What is compared, then in seconds the latency, the service time and the time lost to other calls,
# and last how many calls of other dispatchers should be running.
Forecast = tuple[float, float, float, float, float]


class EndpointModel:
    __slots__ = (
        *("computer", "costs", "curve", "machine", "offer", "refusals"),
        *("_shared_cores", "cores", "workers"),
        *("_shift", "_work", "ends", "held", "usual_time"),
        *("_others", "hidden_wait"),
        *("answers", "learn_at", "patience", "used_at"),
    )

    def __init__(self, computer: Computer, offer: Offer, machine: Machine, costs: Costs) -> None:
        self.computer, self.machine, self.costs = computer, machine, costs
        self.curve = Curve(costs, machine.speed)
        self.refusals: Refusals | None = None
        # This dispatcher's calls: when each should be answered, less `_shift`, and their work.
        self.ends: list[float] = []
        self._shift = self._work = self.usual_time = 0.0
        self.held = 0  # Those of them that are still at the dispatcher.
        self._others = Others()
        self.hidden_wait = 0.0  # What calls waited when the endpoint looked free.
        self.answers = 0
        self.learn_at = -inf
        self.used_at = self.patience = 0  # For exploration, in calls of the lambda.
        self.workers = 0
        self.set_offer(offer, 0.0)

    def set_offer(self, offer: Offer, now: float) -> None:
        self.offer = offer
        self._set_room(offer.workers, self.machine.cores, now)

    def forecast(self, size: float, latency: float, service: float, now: float) -> Forecast:
        """For a call that would have this latency and service time if it were alone."""
        machine = self.machine
        score = latency + machine.link.jitter + service
        lost = foreign = 0.0
        if machine.calls:
            if (queued := machine.link.free_at - now) > 0.0:
                latency += queued
                score += CONGESTION * queued
            if now > machine.overdue_at:
                score += CONGESTION * (now - machine.overdue_at)
        if machine.shared or len(self.ends) >= self.workers or machine.active + 1 > self.cores:
            lost, foreign = self._lost_time(service, now, now + latency)
            score += CONGESTION * lost
        if self.hidden_wait > 0.0:
            score += CONGESTION * self.hidden_wait
        if self.refusals and now < self.refusals.until and size >= self.refusals.size:
            score += _SHUNNED
        return score, latency, service, lost, foreign

    def book(self, forecast: Forecast, now: float) -> tuple[float, float]:
        """Count a call in. Returns the mark for `unbook`, and the machine's integral."""
        _, latency, service, lost, _ = forecast
        machine = self.machine
        self.used_at = self.costs.calls
        busy = machine.activate(len(self.ends) < self.workers, now)
        end = now + latency + service + lost - self._shift
        insort(self.ends, end)
        self._work += service
        self.usual_time += (service - self.usual_time) * (0.1 if self.answers > 2 else 1.0)
        machine.calls += 1
        machine.work += service
        if machine.overdue_at == inf:
            machine.overdue_at = now + (latency + service + lost) * (OVERDUE + 4 * self.costs.noise)
        return end, busy

    def unbook(self, service: float, end: float, now: float) -> float:
        machine, ends = self.machine, self.ends
        del ends[bisect_left(ends, end)]
        if ends:
            self._work -= service
        else:
            self._work = self._shift = 0.0
        machine.calls -= 1
        if machine.calls:
            machine.work -= service
        else:
            machine.work, machine.overdue_at = 0.0, inf
            machine.link.free_at = 0.0  # Whatever was foreseen, nothing is on its way.
        return machine.activate(-(len(ends) < self.workers), now)

    def heard(
        self, response: Response, size: int, end: float, delay: float, turn: int, now: float
    ) -> None:
        """Take in what a successful answer says of the queues, after `unbook`."""
        machine, own = self.machine, len(self.ends)
        self.answers += 1
        if own >= self.workers:  # Those that wait are as late as this one was, between them.
            self._shift += (now - end - self._shift) / self.workers
        if machine.calls:
            expected = delay + machine.work / machine.calls
            machine.overdue_at = now + expected * (OVERDUE + 4 * self.costs.noise)
        if self.refusals and size >= self.refusals.size:
            self.refusals = None
        workers, cores = response.room or self.offer.workers, response.cores or machine.cores
        if workers != self.workers or cores != self._shared_cores:
            self._set_room(workers, cores, now)
        peers = response.peers
        foreign = response.rivals + (peers if peers < workers else workers) - machine.active
        peers -= own - self.held
        if peers > 0 or foreign > 0 or machine.shared:
            if response.backlog and response.present:
                machine.other_time = response.backlog / response.present
                if response.peers == response.present:
                    self.usual_time = machine.other_time
            machine.others.hear(foreign, machine.other_time or self.usual_time, cores, turn, now)
            self._others.hear(peers, self.usual_time, self.offer.cores, turn, now)
            machine.shared = bool(machine.others.usual or self._others.usual)

    def _lost_time(self, service: float, now: float, arrival: float) -> tuple[float, float]:
        """The wait for a worker plus the slowing from sharing cores, and the others' calls."""
        machine, workers, ends = self.machine, self.workers, self.ends
        own, cores, then = len(ends), self.cores, arrival - self._shift
        staying = float(own)  # Python is slower on mixed types.
        if own and ends[0] < then and arrival - now > 0.05 * service:
            # Some are due to end during the trip, which is sure only if the trip is long.
            leaving, trip = bisect(ends, then) - bisect(ends, now - self._shift), arrival - now
            staying -= leaving * trip / (trip + self.usual_time * self.costs.spread + 1e-9)
        peers = foreign = variance = queued = 0.0
        if machine.shared:
            neglect = self.costs.calls - self.used_at
            usual = machine.others.usual
            herd = HERD * usual / cores if usual < cores else HERD
            if staying + herd * own + self._others.most + 1.0 > workers:
                peers, variance = self._others.expect(arrival, neglect)
                peers += herd * own
                queued = expected_excess(staying + peers + 1.0 - workers, variance)
            if machine.workers > cores:
                foreign, variance = machine.others.expect(arrival, neglect)
                foreign += herd * machine.active
        elif staying + 1.0 > workers:
            queued = staying + 1.0 - workers

        lost, stretch = 0.0, 1.0
        if machine.workers > cores:
            crowd = foreign + machine.active + (1.0 - queued if queued < 1.0 else 0.0)
            if staying < own and staying < workers:
                crowd -= (own if own < workers else workers) - staying
            if crowd > machine.workers:
                crowd = machine.workers
            if excess := expected_excess(crowd - cores, variance):
                work = machine.work + foreign * (machine.other_time or service)
                other = work / (foreign + machine.calls) if work > 0.0 else service
                # Two calls slow each other only while both last: about their harmonic mean.
                lost = excess / cores * 2.0 * service * other / (service + other)
                stretch = crowd / cores if crowd > cores else 1.0
        if queued:
            usual = self.usual_time or service
            each = (self._work + peers * usual) / (own + peers) if own else usual
            wait = queued * each / workers * stretch
            if own >= workers and not peers and (trust := 1.0 - BLUR * self.costs.spread) > 0.0:
                # Steady costs tell when a worker will be free. If that is past, it is as far off.
                until = ends[own - workers] - then
                wait += trust * ((until if until > 0.0 else max(0.0, now - arrival - until)) - wait)
            lost += wait
        return lost, foreign

    def _set_room(self, workers: int, shared_cores: float, now: float) -> None:
        own, offer = len(self.ends), self.offer
        if change := min(own, workers) - min(own, self.workers):
            self.machine.activate(change, now)
        self.workers = workers
        self.machine.cores = self._shared_cores = shared_cores
        # Calls that only wait for I/O have more cores than the machine has.
        waits_for_io = offer.workers <= offer.cores
        self.cores = float(max(offer.cores, shared_cores) if waits_for_io else offer.cores)
