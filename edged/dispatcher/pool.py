"""The computers that offer one lambda, and which of them are fit to be called.

A refusal or a hang may be the input's fault, so one of them only diverts the next few calls. The
computer is ejected if those succeed elsewhere and it then fails again.
"""

from collections import Counter
from collections.abc import Callable, Collection
from math import inf, log

from edged.calls import Offer, Request
from edged.calls.failures import FailureTracker
from edged.dispatcher.endpoint_health import DIVERTED_CALLS, EndpointHealth, Rank
from edged.policies.base import Call, Candidates, Computer, Policy

_SLOW = 4.0  # Times its usual delay, for which a computer must be silent to be taken for hung.
_CHANCE = 1e-4  # That callers' bad inputs alone make a run of refusals which raises a doubt.
_MEMORY = 20  # Successes over which the share of bad inputs is taken.


class Pool:
    def __init__(self, unreachable: Collection[Computer], policy: Policy) -> None:
        self.policy = policy  # A stage may put its own in front, and hear of `Host.decide`.
        self.on_decided: Callable[[Call, Computer, float], None] | None = None
        self.members: dict[Computer, EndpointHealth] = {}
        self.takers: dict[Computer, None] = {}  # The members that take whole HTTP requests.
        self.ready = 0  # How many members have a live worker.
        self.no_retry = 0  # How many members opt out of retries.
        self.hedge = self.deployed = 0  # How many ask for hedging, and how many were deployed to.
        self.models = 0  # How many serve it as a model.
        self.timeout = 0.0  # The longest that a member allows a soft deadline.
        self.candidates: Candidates = ()
        self.stale_at = -inf  # When `refresh` is due.
        self.failures = FailureTracker()
        self._unreachable = unreachable
        self._timeouts: Counter[float] = Counter()
        self._best = Rank.FIT  # Of the candidates.
        self._successes = 0
        self._review_after = 0  # Successes, after which a diverted member is due a trial.
        self._last_served: EndpointHealth | None = None
        self._last_delay = 0.0
        self._bad_inputs = 0.0  # Lately, as of `_bad_inputs_after` successes.
        self._bad_inputs_after = 0

    def add(self, computer: Computer, offer: Offer) -> None:
        """A member keeps its record when its offer changes."""
        health = self.members.get(computer)
        if health is None:
            self.members[computer] = EndpointHealth(offer)
        else:
            self._count(health.offer, -1)
            health.offer = offer
        self._count(offer, 1)
        if offer.http:
            self.takers[computer] = None
        else:
            self.takers.pop(computer, None)

    def remove(self, computer: Computer) -> None:
        self._count(self.members.pop(computer).offer, -1)
        self.takers.pop(computer, None)

    def refresh(self, now: float) -> Candidates:
        fittest, self._best = self.fittest(now)
        if fittest != self.candidates:  # A policy keeps what it derived from the same tuple.
            self.candidates = fittest
        self.stale_at, self._review_after = inf, 0
        for health in self.members.values():
            health.ranked = health.rank(self._successes, now)
            if now < health.ejected_until < self.stale_at:
                self.stale_at = health.ejected_until
            if self._successes < health.back_after < (self._review_after or inf):
                self._review_after = health.back_after
        return self.candidates

    def review(self, health: EndpointHealth, now: float) -> None:
        """Call it after any change that may have moved a member's rank."""
        if health.rank(self._successes, now) is not health.ranked:
            self.stale_at = -inf

    def fittest(
        self, now: float, request: Request | None = None, tried: Collection[Computer] = ()
    ) -> tuple[Candidates, Rank]:
        """The best that can take a request, and their rank. A doubtful one is better than none."""
        ranks = {
            computer: Rank.UNREACHABLE
            if computer in self._unreachable
            else self.members[computer].rank(self._successes, now)
            for computer in self.able(request)
            if computer not in tried
        }
        best = min(ranks.values(), default=Rank.UNREACHABLE)
        if best is Rank.FIT and not any(
            self.members[computer].proven for computer, rank in ranks.items() if rank is best
        ):
            best = Rank.UNTRIED  # With nobody known to be better, the policy has a free choice.
        return tuple(computer for computer, rank in ranks.items() if rank <= best), best

    def may_take(
        self, computer: Computer, now: float, request: Request, tried: Collection[Computer]
    ) -> bool:
        """Whether a choice that was made a while ago still holds."""
        return computer in self.able(request) and (
            self.members[computer].trusted or computer in self.fittest(now, request, tried)[0]
        )

    def is_ejected(self, computer: Computer, now: float) -> bool:
        return len(self.members) > 1 and self.members[computer].is_ejected(self._successes, now)

    @property
    def is_served(self) -> bool:
        return any(s.offer.ready and c not in self._unreachable for c, s in self.members.items())

    def usual_delay(self, health: EndpointHealth) -> float:
        """A newcomer is measured by the latest member to answer."""
        return health.delay or (self._last_served.delay if self._last_served else 0.0)

    def patience(self, health: EndpointHealth) -> float:
        """For how long silence is ordinary."""
        usual = self.usual_delay(health)
        # What was warm may have been evicted while the call was on its way.
        return usual and _SLOW * (usual + health.offer.start_up)

    def succeeded(self, health: EndpointHealth, client: int, delay: float, now: float) -> None:
        usual = health.delay
        health.delay = delay if delay > usual else usual + 0.05 * (delay - usual)
        health.answered_at = self.failures.served_at = now
        self.failures.served = client
        self._last_served, self._last_delay = health, delay
        self._successes += 1
        if self._successes == self._review_after:
            self.stale_at = -inf
        if not health.trusted:
            self._restore(health)

    def showed_life(self, health: EndpointHealth, now: float) -> None:
        """A stream's first byte or a 4xx answer ends a stall, but clears no earlier failure."""
        health.answered_at, health.stalled = now, False
        self.review(health, now)

    def failed(self, health: EndpointHealth, now: float) -> None:
        if health.count_failure(now):
            self.stale_at = -inf

    def refused(self, health: EndpointHealth, now: float) -> None:
        """It called an input bad."""
        health.trusted = health.stalled = False
        health.refusals += 1
        excess = health.refusals - self._too_many(health)
        if excess >= 0 and self._successes >= health.back_after:
            health.divert(min(health.level + 1, excess), self._successes, now)
            self.stale_at = -inf

    def hung(self, health: EndpointHealth, sent_at: float, now: float, waited: float = inf) -> None:
        """An attempt was lost after so long a silence, or took its worker with it."""
        served = self._last_served
        if waited < self._last_delay:  # Another would not have answered in time either.
            level = max(0, health.level)
        elif health.level < 0:
            level = 0 if health.proven else 1
        elif served is not None and served.answered_at > min(sent_at, health.diverted_at):
            level = len(DIVERTED_CALLS) - 1
        else:
            level = health.level
        health.divert(level, self._successes, now)
        self.stale_at = -inf

    def stall(self, health: EndpointHealth, now: float) -> None:
        health.stalled, health.trusted = True, False
        self.review(health, now)

    def probe(self, computer: Computer, now: float) -> None:
        """Send the next call to this member, although the policy may be avoiding it."""
        if computer in self.refresh(now):
            self.candidates = (computer,)
            health = self.members[computer]
            health.trusted, health.ranked = False, Rank.DOUBTED  # So that call ends the probe.

    def able(self, request: Request | None) -> Collection[Computer]:
        """No part of an HTTP request may be lost on the way to a lambda that would read it."""
        http = request and request.http
        if http and (self.takers or http.method != b"POST" or http.target):
            return self.takers
        return self.members

    def _restore(self, health: EndpointHealth) -> None:
        if health.refusals:  # It can accept, so these were the callers' fault.
            run = min(health.refusals, self._too_many(health))
            self._bad_inputs = self._recent_bad_inputs() + run
            self._bad_inputs_after = self._successes
        if health.ranked is not Rank.FIT or self._best is not Rank.FIT:
            self.stale_at = -inf
        health.clear()

    def _recent_bad_inputs(self) -> float:
        return self._bad_inputs * (1 - 1 / _MEMORY) ** (self._successes - self._bad_inputs_after)

    def _too_many(self, health: EndpointHealth) -> int:
        """The length from which a run of refusals is hard to put down to the callers."""
        bad = self._recent_bad_inputs()
        share = bad / (bad + min(self._successes + 1, _MEMORY))
        return round(log(_CHANCE) / log(max(share, 0.1 if health.proven else 0.01)))

    def _count(self, offer: Offer, change: int) -> None:
        self.ready += change * offer.ready
        self.no_retry += change * (not offer.retry)
        self.hedge += change * offer.hedge
        self.models += change * bool(offer.models)
        self.deployed += change * bool(offer.revision)
        if offer.timeout:
            self._timeouts += Counter({offer.timeout: change})
            self.timeout = max(self._timeouts, default=0.0)
        self.stale_at = -inf
