"""What one dispatcher has seen of one lambda on one computer."""

from enum import IntEnum
from math import inf
from typing import Any

from edged.calls import Offer

STRIKES = 3
FIRST_EJECTION = 1.0
LONGEST_EJECTION = 16.0
# A trial after a refusal or a hang can cost a call, so these are counted in the others' successes.
SIT_OUTS = (2, 16, 128)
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
        "answered_at",
        "back_after",
        "delay",
        "ejected_until",
        "level",
        "offer",
        "period",
        "ranked",
        "refusals",
        "sat_out_at",
        "stalled",
        "strikes",
        "trusted",
        "waiting",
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
        self.strikes = self.refusals = 0  # Since its last success.
        self.ejected_until = self.sat_out_at = -inf
        self.period = FIRST_EJECTION
        self.level = -1  # Its place in SIT_OUTS.
        self.back_after = 0  # The pool's count of successes at which it has sat out.

    @property
    def proven(self) -> bool:
        return self.answered_at > -inf

    def strike(self, now: float) -> bool:
        """Whether this sets it aside."""
        self.trusted = False
        self.strikes += 1
        # The strikes stay, so one more failure sets it aside again.
        if self.strikes < STRIKES or now < self.ejected_until:
            return False
        self.ejected_until = now + self.period
        self.period = min(2 * self.period, LONGEST_EJECTION)
        return True

    def sit_out(self, level: int, successes: int, now: float) -> None:
        self.trusted = False
        self.level = min(level, len(SIT_OUTS) - 1)
        self.back_after = successes + SIT_OUTS[self.level]
        self.sat_out_at = now

    def is_ejected(self, successes: int, now: float) -> bool:
        return now < self.ejected_until or (self.level > 0 and successes < self.back_after)

    def rank(self, successes: int, now: float) -> Rank:
        if not self.offer.ready:
            return Rank.UNREADY
        if self.trusted:
            return Rank.FIT
        if self.stalled and self.waiting:
            return Rank.UNFIT
        if self.level >= 0 or self.strikes >= STRIKES:
            # A trial is one call at a time.
            if self.waiting or successes < self.back_after or now < self.ejected_until:
                return Rank.UNFIT if self.level > 0 else Rank.DOUBTED
        elif not (self.proven or self.offer.revision) and len(self.waiting) >= _UNPROVEN_CALLS:
            return Rank.UNTRIED  # A deployed lambda has shown that it can start.
        return Rank.FIT
