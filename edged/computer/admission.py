"""Admission control: decides whether a computer accepts a call, or drops another for it."""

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

    def evict(self, queue: ClientQueue | None) -> bool:
        """Refuse the newest call that waits in a client's queue, if there is one."""


def make_room(host: Queues, stats: LambdaStats, request: Request) -> str:
    """Why there is no room for a call, or nothing. It may drop another client's call."""
    queue = host.queue
    # A stream lasts as long as it likes, which says nothing of when the next can begin.
    has_place = stats.present < (stats.workers if stats.streams else stats.queue.ahead)
    if stats.present > stats.cores and not has_place:
        stats.queue.expect(request.client)
        passed = stats.queue.parked and stats.queue.passed_by(request.client)
        wait = stats.expected_wait(passed)
        time_left = stats.time_left(request, host.timeout)
        own = 0.0 if stats.streams and request.soft else stats.service_time
        if request.chain and stats.runner.makes_calls:
            wait = own = 0.0  # Its queue may be waiting for this call, which then goes first.
        if wait + own > _DEADLINE_MARGIN * time_left:
            return f"the call would wait {wait:.3f} s, and has {time_left:.3f} s left"
        is_long = wait > queue.wait and stats.present - passed >= stats.cores + ALWAYS_QUEUED
        # A queue that a model's load has caused is no overload, and a retry would load it again.
        if is_long and not stats.runner.is_catching_up:
            return f"the call would wait {wait:.3f} s"
    full = stats.present >= queue.calls * (2 if request.chain else 1) + stats.cores
    if full and not host.evict(stats.queue.greediest(request.client)):
        return f"{stats.present} calls of this lambda are there"
    while host.bytes_present + request.size > queue.bytes:
        if not host.evict(_bulkiest(host, request)):
            return f"{host.bytes_present} bytes of input are there"
    return ""


def _bulkiest(host: Queues, request: Request) -> ClientQueue | None:
    """The client's queue with most bytes, if that is clearly more than the caller would have."""
    fair = [stats.queue for stats in host.lambdas.values() if stats.queue.clients]
    own = sum(t.clients[request.client].bytes for t in fair if request.client in t.clients)
    queues = (queue for t in fair for queue in t.clients.values())
    largest = max(queues, key=lambda queue: queue.bytes, default=None)
    least = max(2 * (own + request.size), host.queue.bytes // 16)
    return largest if largest and largest.bytes > least else None
