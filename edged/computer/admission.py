"""Whether a computer has room for a call, and whose call gives way if it has none."""

from typing import Protocol

from edged.calls import Request
from edged.computer.config import QueueConfig
from edged.computer.fair_queue import Share
from edged.computer.lambda_stats import LambdaStats

ALWAYS_QUEUED = 32  # A few calls may wait behind a long one, however long it is.
_DEADLINE_MARGIN = 0.8  # A call that would only just make it often does not, and wastes a core.


class Host(Protocol):
    lanes: dict[str, LambdaStats]
    queue: QueueConfig
    timeout: float
    bytes_present: int

    def evict(self, share: Share | None) -> bool:
        """Refuse the newest call that waits in a share, if there is one."""


def make_room(host: Host, lane: LambdaStats, request: Request) -> str:
    """Why there is no room for a call, or nothing if there is, or another call gave way."""
    queue = host.queue
    # A stream lasts as long as it likes, which says nothing of when the next can begin.
    has_place = lane.present < (lane.workers if lane.streams else lane.turns.ahead)
    if lane.present > lane.cores and not has_place:
        lane.turns.expect(request.client)
        passed = lane.turns.parked and lane.turns.passed_by(request.client)
        wait = lane.expected_wait(passed)
        time_left = lane.time_left(request, host.timeout)
        own = 0.0 if lane.streams and request.soft else lane.service_time
        if wait + own > _DEADLINE_MARGIN * time_left:
            return f"the call would wait {wait:.3f} s, and has {time_left:.3f} s left"
        if wait > queue.wait and lane.present - passed >= lane.cores + ALWAYS_QUEUED:
            return f"the call would wait {wait:.3f} s"
    full = lane.present >= queue.calls + lane.cores
    if full and not host.evict(lane.turns.greediest(request.client)):
        return f"{lane.present} calls of this lambda are there"
    while host.bytes_present + request.size > queue.bytes:
        if not host.evict(_bulkiest(host, request)):
            return f"{host.bytes_present} bytes of input are there"
    return ""


def _bulkiest(host: Host, request: Request) -> Share | None:
    """The share with most bytes, if that is clearly more than the caller would have."""
    turns = [lane.turns for lane in host.lanes.values() if lane.turns.shares]
    own = sum(t.shares[request.client].bytes for t in turns if request.client in t.shares)
    shares = (share for t in turns for share in t.shares.values())
    share = max(shares, key=lambda share: share.bytes, default=None)
    least = max(2 * (own + request.size), host.queue.bytes // 16)
    return share if share and share.bytes > least else None
