"""Whether a lambda's calls are all failing, for a daemon's readiness."""

from collections.abc import Mapping
from math import inf

_FAILURES = 3
_WITHOUT_SUCCESS = 2.0
# A load balancer sends nothing to a daemon that is not ready, so no success could clear a verdict.
VERDICT_TIME = 10.0


class FailureTracker:
    """Tell it only of failures that are not plainly the caller's own doing."""

    __slots__ = ("_cause", "_failed_at", "_failing", "_failures", "served", "served_at")

    def __init__(self) -> None:
        # A success is two stores, which the call's path makes itself.
        self.served = 0  # The client of the latest success.
        self.served_at = -inf
        self._failed_at = -inf
        self._failures = 0
        self._failing: int | None = None  # The one client that has had all of them.
        self._cause = ""

    def failed(self, client: int, cause: str, now: float) -> None:
        if self.served_at >= self._failed_at:
            self._failures, self._failing = 0, client
        elif client != self._failing:
            self._failing = None
        self._failures += 1
        self._failed_at, self._cause = now, cause

    def problem(self, now: float) -> str:
        if self._failures < _FAILURES or not self.served_at < self._failed_at > now - VERDICT_TIME:
            return ""
        # One client's inputs may be at fault, while another's go through.
        lone = self._failing not in (None, self.served)
        if now - self.served_at < (VERDICT_TIME if lone else _WITHOUT_SUCCESS):
            return ""
        return f"the last {self._failures} calls failed, the latest as {self._cause}"


def all_failing(trackers: Mapping[str, FailureTracker], now: float) -> str:
    """Why every call fails, or nothing. A lambda that nobody calls shows nothing either way."""
    causes = {name: cause for name, each in trackers.items() if (cause := each.problem(now))}
    others = (each for name, each in trackers.items() if name not in causes)
    return "" if any(each.served_at > now - VERDICT_TIME for each in others) else listed(causes)


def listed(causes: Mapping[str, str]) -> str:
    return "; ".join(f"{name}: {cause}" for name, cause in list(causes.items())[:3])
