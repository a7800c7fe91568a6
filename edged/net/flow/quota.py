"""One client's part of a daemon's room for calls."""

from collections.abc import Callable

from edged.calls import Request, Response

# Clients that ask for more than their share count as this one for a while, so that however many
# they are, they get one share.
GREEDY = 1
GREEDY_TIME = 1.0

# A refusal, given the calls and bytes that a client has in flight, and one more call.
QuotaCheck = Callable[[int, int, Request], Response | None]


class ClientQuota:
    def __init__(self, client: int, check_quota: QuotaCheck, seconds: Callable[[], float]) -> None:
        self.client = client
        self.calls = self.bytes = 0
        self._check_quota = check_quota
        self._seconds = seconds
        self._greedy_until = 0.0

    def enter(self, request: Request) -> Response | None:
        """A refusal, if the client has its share. Even then `leave` must follow."""
        refusal = self._check_quota(self.calls, self.bytes, request) if self.calls else None
        self.calls += 1
        self.bytes += request.size
        if refusal:
            self._greedy_until = self._seconds() + GREEDY_TIME
        greedy = self._greedy_until and self._seconds() < self._greedy_until
        request.client = GREEDY if greedy else self.client
        return refusal

    def leave(self, size: int) -> None:
        self.calls -= 1
        self.bytes -= size
