"""The health of one lambda on one computer, as one dispatcher has seen it."""

from enum import IntEnum
from math import inf
from typing import Any

from edged.calls import Offer
from edged.system.backoff import Backoff

FAILURES_TO_EJECT = 3
FIRST_EJECTION = 1.0
LONGEST_EJECTION = 16.0
# After a refusal or a hang a trial can cost a call, so the next one waits for so many successes
# on other computers. From the second level on, the computer counts as ejected.
DIVERTED_CALLS = (2, 16, 128)
_UNPROVEN_CALLS = 2


class Rank(IntEnum):
    """A call goes to the computers of the lowest rank that there is."""

    FIT = 0
    UNTRIED = 1  # It has never succeeded, and has calls enough to show whether it can.
    DOUBTED = 2
    UNFIT = 3
    UNREADY = 4
    UNREACHABLE = 5


class EndpointHealth:
    __slots__ = (
        *("answered_at", "delay", "offer", "ranked", "stalled", "trusted", "waiting"),
        *("_backoff", "ejected_until", "failures"),
        *("back_after", "diverted_at", "level", "refusals"),
    )

    def __init__(self, offer: Offer) -> None:
        self.offer = offer
        self.waiting: dict[Any, None] = {}  # Calls with no sign of an answer, the oldest first.
        self.answered_at = -inf
        self.delay = 0.0  # Of its slower successes.
        self.ranked = Rank.FIT  # When the candidates were last chosen.
        self.clear()
        self.trusted = False  # Until its first success, and after any failure.

    def clear(self) -> None:
        self.trusted = True
        self.stalled = False
        self.failures = self.refusals = 0  # Since its last success.
        self.ejected_until = self.diverted_at = -inf
        self._backoff: Backoff | None = None  # Made when needed, since a fleet has very many.
        self.level = -1  # Its place in DIVERTED_CALLS.
        self.back_after = 0  # The pool's count of successes at which it is due a trial.

    @property
    def proven(self) -> bool:
        return self.answered_at > -inf

    def count_failure(self, now: float) -> bool:
        """Whether this failure ejects it."""
        self.trusted = False
        self.failures += 1
        # The count stays, so one more failure ejects it again.
        if self.failures < FAILURES_TO_EJECT or now < self.ejected_until:
            return False
        self._backoff = self._backoff or Backoff(FIRST_EJECTION, LONGEST_EJECTION)
        self.ejected_until = now + self._backoff.next()
        return True

    def divert(self, level: int, successes: int, now: float) -> None:
        self.trusted = False
        self.level = min(level, len(DIVERTED_CALLS) - 1)
        self.back_after = successes + DIVERTED_CALLS[self.level]
        self.diverted_at = now

    def is_ejected(self, successes: int, now: float) -> bool:
        return now < self.ejected_until or (self.level > 0 and successes < self.back_after)

    def rank(self, successes: int, now: float) -> Rank:
        if not self.offer.ready:
            return Rank.UNREADY
        if self.trusted:
            return Rank.FIT
        if self.stalled and self.waiting:
            return Rank.UNFIT
        if self.level >= 0 or self.failures >= FAILURES_TO_EJECT:
            # A trial is one call at a time.
            if self.waiting or successes < self.back_after or now < self.ejected_until:
                return Rank.UNFIT if self.level > 0 else Rank.DOUBTED
        elif not (self.proven or self.offer.revision) and len(self.waiting) >= _UNPROVEN_CALLS:
            return Rank.UNTRIED  # A deployed lambda has shown that it can start.
        return Rank.FIT
