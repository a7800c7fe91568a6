"""Which failures may be tried elsewhere, how often, and which of several a caller is told."""

from edged.calls import Code, Loss, Response

MAX_ATTEMPTS = 10
RETRY_RESERVE = 200.0
_PASSING = {Code.FAILED, Code.OVERLOADED, Code.UNAVAILABLE, Code.UNKNOWN_LAMBDA}


def may_succeed_elsewhere(failure: Response) -> bool:
    return failure.code in _PASSING and not failure.final


def may_have_run(failure: Response) -> bool:
    """A lambda's own 429 or 503 is no promise that the request had no effect."""
    return failure.code is Code.FAILED or failure.loss is Loss.SENT or bool(failure.status)


def weight(failure: Response) -> int:
    """How much a failure tells. At 0 it says only that a computer was not there to be asked."""
    if failure.status or failure.code is Code.FAILED:
        return 2
    return 1 if failure.code is Code.OVERLOADED else 0


class Budget:
    """Limits retries or hedges to a share of the calls, so that they cannot feed an overload."""

    __slots__ = ("_left", "_reserve", "_share", "calls")

    def __init__(self, share: float, reserve: float, left: float) -> None:
        self.calls = 0  # Since it was last topped up.
        self._share, self._reserve, self._left = share, reserve, left

    def allows(self) -> bool:
        self._left, self.calls = min(self._reserve, self._left + self.calls * self._share), 0
        return self._left >= 1.0

    def spend(self) -> bool:
        allowed = self.allows()
        self._left -= allowed
        return allowed
