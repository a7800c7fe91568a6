"""One deployed lambda, as one dispatcher knows it."""

import math
import zlib
from collections import Counter
from dataclasses import dataclass, field

from edged.calls import Response
from edged.placement.distances import Distances
from edged.placement.updates import USUAL_FOOTPRINT, USUAL_START_UP
from edged.placement.warm_index import Site, WarmIndex
from edged.policies.base import Call, Candidates, Computer

LOAD_TIME = 5.0  # Over which the load is averaged, unless calls are long.
_SMOOTHING = 0.2
_FIRST_GUESS = 0.01  # The service time that is assumed before any answer, as the policy does.
_UNHEARD = Site("")


@dataclass(slots=True)
class _Queue:
    """The lambda's calls at one computer."""

    ours: dict[Call, float] = field(default_factory=dict)  # Since when, the oldest first.
    others: int = 0  # Other dispatchers', as of `answered_at`.
    answered_at: float = -math.inf


class Route:
    """What a scheme is shown to route a call."""

    def __init__(
        self, name: str, index: WarmIndex, distances: Distances, running: Counter[Computer]
    ) -> None:
        self.name = name
        self.footprint = USUAL_FOOTPRINT
        self.start_up = USUAL_START_UP
        self.candidates: Candidates = ()
        self.warm: Candidates = ()
        self.starting: Candidates = ()  # Or waiting for room.
        self.service_time = 0.0
        self.stale = True
        self.load = self.load_at = self.called_at = 0.0
        self.calls = 0  # Since the last report.
        self.held: dict[Call, Candidates] = {}  # At the dispatcher, the oldest first.
        self._index = index
        self._distances = distances
        self._running = running
        self._queues: dict[Computer, _Queue] = {}
        self._warm_since: dict[Computer, float] = {}
        self._measured = False

    def distance(self, computer: Computer) -> float:
        """The round trip. One that has not been measured is taken to be the longest."""
        return self._distances.to(computer.name)

    def in_flight(self, computer: Computer) -> int:
        """This dispatcher's unanswered calls of the lambda there."""
        return len(self._queues[computer].ours) if computer in self._queues else 0

    def wait(self, computer: Computer, now: float) -> float:
        """For how long a call would queue there, once the lambda is warm."""
        queue = self._queues.get(computer)
        if queue is None:
            return 0.0
        cores, service_time = computer.offers[self.name].cores, self.service_time
        if not service_time and queue.ours:  # The oldest call has taken at least so long.
            began = max(next(iter(queue.ours.values())), self._warm_since.get(computer, now))
            service_time = max(now - began, _FIRST_GUESS)
        held = len(self.held) / (len(self.warm) + len(self.starting) or 1)
        work = (len(queue.ours) + held + 1 - cores) * service_time / cores
        if queue.others:
            work += max(0.0, queue.others * service_time / cores - (now - queue.answered_at))
        return work if work > 0.0 else 0.0

    def is_worth_holding(self, chosen: Candidates) -> bool:
        """Whether a call would queue on these, while another computer has memory free for it."""
        return all(
            self.in_flight(each) >= each.offers[self.name].workers for each in chosen
        ) and any(
            self.name not in (site := self.site(each)).held and site.free >= self.footprint
            for each in self.candidates
        )

    def site(self, computer: Computer) -> Site:
        return self._index.sites.get(computer.name, _UNHEARD)

    def running(self, computer: Computer) -> int:
        """The bytes of the lambdas for which this dispatcher has calls there."""
        return self._running[computer]

    def lot(self, computer: Computer) -> int:
        """An arbitrary rank, on which all dispatchers agree."""
        return zlib.crc32(self.name.encode()) * (zlib.crc32(computer.name.encode()) | 1) % 2**32

    def refresh(self, candidates: Candidates, now: float) -> None:
        if candidates is not self.candidates:
            self.candidates = candidates
            if not self._measured and not self._queues:
                offer = candidates[0].offers[self.name]
                self.footprint = offer.footprint or self.footprint
                self.start_up = offer.start_up or self.start_up
        where = self._index.where(self.name)
        warm, starting = [], []
        for computer in candidates:
            site = where.get(computer.name)
            held = site and site.held[self.name]
            if held and held.ready:
                warm.append(computer)
                self.start_up, self._measured = held.start_up, True
                if not self._queues:  # What `running` counted must not change under it.
                    self.footprint = held.footprint
            elif held or (computer in self._queues and self._queues[computer].ours):
                starting.append(computer)
            elif not computer.offers[self.name].revision:  # Its own lambda, of the same name.
                warm.append(computer)
        if tuple(warm) != self.warm:  # A policy keeps what it derived from the same tuple.
            self.warm = tuple(warm)
            self._warm_since = {each: self._warm_since.get(each, now) for each in warm}
        self.starting = tuple(starting)
        self.stale = False

    def sent(self, call: Call, computer: Computer, now: float) -> None:
        queue = self._queues.get(computer)
        if queue is None:
            queue = self._queues[computer] = _Queue()
        if not queue.ours:
            self._running[computer] += self.footprint
        queue.ours[call] = now

    def ended(self, call: Call, computer: Computer, answer: Response | None, now: float) -> None:
        if answer is not None:
            took, usual = answer.service_time or 1e-9, self.service_time
            self.service_time = usual = usual + (took - usual) * _SMOOTHING if usual else took
            if offer := computer.offers.get(self.name):
                span = 4 * usual if 4 * usual > LOAD_TIME else LOAD_TIME
                faded = self.load * math.exp((self.load_at - now) / span)
                self.load, self.load_at = faded + took / offer.cores / span, now
        queue = self._queues.get(computer)
        if queue is None or queue.ours.pop(call, None) is None:
            return
        if answer is not None:
            queue.others, queue.answered_at = max(0, answer.peers - len(queue.ours)), now
        if not queue.ours:
            self._running[computer] -= self.footprint
            if self._running[computer] <= 0:
                del self._running[computer]
            self.stale |= computer not in self._warm_since
            if not queue.others:
                del self._queues[computer]

    def forget(self, computer: Computer) -> None:
        self._queues.pop(computer, None)

    def load_now(self, now: float) -> float:
        return self.load * math.exp((self.load_at - now) / max(LOAD_TIME, 4 * self.service_time))
