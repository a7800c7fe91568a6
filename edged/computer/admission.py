"""Whether a computer has room for a call, and whose call gives way if it has none."""

from typing import Protocol

from edged.calls import Request
from edged.computer.config import QueueConfig
from edged.computer.fair_queue import ClientQueue
from edged.computer.lambda_stats import LambdaStats

ALWAYS_QUEUED = 32  # A few calls may wait behind a long one, however long it is.
_DEADLINE_MARGIN = 0.8  # A call that would only just make it often does not, and wastes a core.


class Queues(Protocol):
    lambdas: dict[str, LambdaStats]
    queue: QueueConfig
    timeout: float
    bytes_present: int

    def evict(self, share: ClientQueue | None) -> bool:
        """Refuse the newest call that waits in a share, if there is one."""


def make_room(host: Queues, stats: LambdaStats, request: Request) -> str:
    """Why there is no room for a call, or nothing if there is, or another call gave way."""
    queue = host.queue
    # A stream lasts as long as it likes, which says nothing of when the next can begin.
    has_place = stats.present < (stats.workers if stats.streams else stats.queue.ahead)
    if stats.present > stats.cores and not has_place:
        stats.queue.expect(request.client)
        passed = stats.queue.parked and stats.queue.passed_by(request.client)
        wait = stats.expected_wait(passed)
        time_left = stats.time_left(request, host.timeout)
        own = 0.0 if stats.streams and request.soft else stats.service_time
        if wait + own > _DEADLINE_MARGIN * time_left:
            return f"the call would wait {wait:.3f} s, and has {time_left:.3f} s left"
        if wait > queue.wait and stats.present - passed >= stats.cores + ALWAYS_QUEUED:
            return f"the call would wait {wait:.3f} s"
    full = stats.present >= queue.calls + stats.cores
    if full and not host.evict(stats.queue.greediest(request.client)):
        return f"{stats.present} calls of this lambda are there"
    while host.bytes_present + request.size > queue.bytes:
        if not host.evict(_bulkiest(host, request)):
            return f"{host.bytes_present} bytes of input are there"
    return ""


def _bulkiest(host: Queues, request: Request) -> ClientQueue | None:
    """The share with most bytes, if that is clearly more than the caller would have."""
    fair = [stats.queue for stats in host.lambdas.values() if stats.queue.clients]
    own = sum(t.clients[request.client].bytes for t in fair if request.client in t.clients)
    shares = (share for t in fair for share in t.clients.values())
    share = max(shares, key=lambda share: share.bytes, default=None)
    least = max(2 * (own + request.size), host.queue.bytes // 16)
    return share if share and share.bytes > least else None
