"""Runs queued jobs while their lambdas have idle workers, and saves each outcome."""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from sqlite3 import Connection

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from edged.calls import OK, Code, Http, Offer, Request, Response, http_headers
from edged.calls.inflow import Inflow
from edged.daemon.database import Database, StoreError
from edged.daemon.spool import Replay
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.forwarding import Forwarding
from edged.dispatcher.jobs import store, uploads
from edged.dispatcher.jobs.store import Claimed
from edged.policies.base import Computer
from edged.system.backoff import Backoff, nth_pause
from edged.system.clock import Cancellable, Timer
from edged.system.throttled_log import ThrottledLog

MAX_HELD = 1024
FIRST_RETRY, LONGEST_RETRY = 1.0, 300.0
# Short jobs are claimed ahead, so that a worker does not wait for a commit between two of them.
_AHEAD_TIME, _MOST_AHEAD, _AHEAD_EXPIRY = 0.05, 64, 1.0
_POLL_BUSY, _POLL_IDLE = 0.02, 0.25  # While ordinary calls hold the workers, and otherwise.
_QUEUE_ALLOWANCE = 600.0  # At a computer, a job waits for every ordinary call.


@dataclass(slots=True, eq=False)
class _Held:
    job: Claimed
    since: float
    ticket: Cancellable | None = None
    inflow: Inflow | None = None


@dataclass(slots=True, eq=False)
class _Queue:
    """One lambda's jobs."""

    due: float = math.inf  # Of the first that is queued in the store.
    ready: deque[_Held] = field(default_factory=deque)
    running: dict[_Held, None] = field(default_factory=dict)
    usual: float = math.inf  # Seconds that a job takes.
    paused_until: float = 0.0
    backoff: Backoff = field(default_factory=lambda: Backoff(0.05, 2.0))


class Runner:
    def __init__(
        self,
        dispatcher: Dispatcher,
        database: Database,
        attempts: int,
        client_of: Callable[[str], int],
        on_end: Callable[[Claimed], object],
    ) -> None:
        self.active = False  # Whether this process runs the store's jobs, and has room for results.
        self.queues: dict[str, _Queue] = {}
        self.held: dict[int, _Held] = {}  # From the claim until the outcome is saved.
        self._dispatcher = dispatcher
        self._database = database
        self._attempts = attempts
        self._client_of = client_of
        self._on_end = on_end
        self._clock = dispatcher.clock
        self._timer = Timer(self._clock)
        self._log = ThrottledLog(self._clock, "edged.jobs")
        self._held_bytes = 0
        self._claiming = False

    def expect(self, name: str, due: float) -> None:
        """The store has a job of this lambda for that time."""
        queue = self.queues.get(name) or self.queues.setdefault(name, _Queue())
        if due < queue.due:
            queue.due = due
            self._wake_by(due)

    def drop(self, job: int) -> None:
        """It was cancelled."""
        if (held := self.held.get(job)) is None:
            return
        self._forget(held)
        queue = self.queues.get(held.job.request.name) or _Queue()
        if held in queue.ready:
            queue.ready.remove(held)
        elif queue.running.pop(held, False) is None and held.ticket is not None:
            held.ticket.cancel()

    def set_active(self, active: bool) -> None:
        self.active = active and not self._dispatcher.draining
        self.review()

    def stop(self) -> None:
        self.set_active(False)
        self._timer.cancel()

    def review(self) -> None:
        """Start the jobs that have room, and claim the next."""
        now, wanted = self._clock.seconds(), {}
        places = MAX_HELD - len(self.held)
        for name, queue in list(self.queues.items()):
            free = self._start_ready(name, queue, now)
            while queue.ready and (not self.active or now > queue.ready[0].since + _AHEAD_EXPIRY):
                self._put_back(queue.ready.popleft(), None)
            if queue.due == math.inf and not (queue.ready or queue.running):
                del self.queues[name]
            elif self.active and (start := max(queue.due, queue.paused_until)) > now:
                self._wake_by(start)
            elif self.active and (count := min(places, self._demand(name, queue, free))) > 0:
                wanted[name] = count, bool(self._dispatcher.endpoints.pools[name].no_retry)
                places -= count
        room = self._dispatcher.limits.bytes // 2 - self._held_bytes
        if wanted and room > 0 and not self._claiming:
            self._claiming = True
            claiming = self._database.run(lambda db: store.claim(db, wanted, room, now))
            claiming.addCallbacks(self._claimed, self._not_claimed)

    def _wake_by(self, when: float) -> None:
        if self.active:
            self._timer.set_by(when, self.review)

    def _demand(self, name: str, queue: _Queue, free: int) -> int:
        pool, ahead = self._dispatcher.endpoints.pools.get(name), 0
        if pool is None:
            return 0
        if not pool.no_retry:
            at_once = free + len(queue.running)
            ahead = min(_MOST_AHEAD, int(at_once * _AHEAD_TIME / queue.usual))
        return free + ahead - len(queue.ready) if len(queue.ready) <= ahead // 2 else 0

    def _spare(self, name: str, queue: _Queue, now: float) -> dict[Computer | None, int]:
        """The idle workers of each computer. None stands for a stage that relays the call."""
        pool = self._dispatcher.endpoints.pools.get(name)
        if pool is None:
            return {}
        if not pool.is_served:  # One at a time finds out whether anything can be reached.
            return {} if queue.running else {None: 1}
        # An endpoint's `waiting` leaves out the calls that wait for a start.
        calls = (held.ticket for held in queue.running if isinstance(held.ticket, Forwarding))
        unlisted = Counter(c.computer for c in calls if c.computer and c not in c.health.waiting)
        spare: dict[Computer | None, int] = {}
        for computer in pool.candidates if now < pool.stale_at else pool.refresh(now):
            health = pool.members[computer]
            if (idle := _slots(health.offer) - len(health.waiting) - unlisted[computer]) > 0:
                spare[computer] = idle
        return spare

    def _start_ready(self, name: str, queue: _Queue, now: float) -> int:
        """Returns how many workers are still idle."""
        if not self.active or now < queue.paused_until or not (queue.ready or queue.due <= now):
            return 0
        spare = self._spare(name, queue, now)
        while queue.ready and spare and now >= queue.paused_until:
            self._start(queue, held := queue.ready.popleft(), tuple(filter(None, spare)))
            chosen = held.ticket.computer if isinstance(held.ticket, Forwarding) else None
            chosen = chosen if chosen in spare else next(iter(spare))
            spare[chosen] -= 1
            if not spare[chosen]:
                del spare[chosen]
        if not spare:
            is_busy = name in self._dispatcher.endpoints.pools and not queue.running
            self._wake_by(now + (_POLL_BUSY if is_busy else _POLL_IDLE))
        return sum(spare.values())

    def _claimed(self, found: dict[str, tuple[list[Claimed], float]]) -> None:
        self._claiming, now = False, self._clock.seconds()
        for name, (jobs, due) in found.items():
            queue = self.queues.setdefault(name, _Queue())
            queue.due = due
            for job in jobs:
                self.drop(job.request.call_id)  # Another process has cancelled and retried it.
                self.held[job.request.call_id] = held = _Held(job, now)
                self._held_bytes += job.request.size
                queue.ready.append(held)
        self.review()

    def _not_claimed(self, failure: Failure) -> None:
        self._claiming = False
        failure.trap(StoreError)
        self._log.warn(failure.getErrorMessage())

    def _start(self, queue: _Queue, held: _Held, among: tuple[Computer, ...]) -> None:
        dispatcher, job = self._dispatcher, held.job
        pool = dispatcher.endpoints.pools[job.request.name]
        if pool.no_retry and not job.request.no_retry:  # It was deployed anew since the claim.
            return self._put_back(held, None)
        # The dispatcher must not repeat the call by itself, or attempts would go uncounted.
        request = replace(job.request, no_retry=True, background=True)
        request.client = self._client_of(job.owner or "jobs")
        # The computer enforces the lambda's `timeout`, from when the job begins to run.
        longest = max(pool.timeout, dispatcher.limits.timeout) + _QUEUE_ALLOWANCE
        request.timeout = request.timeout or longest
        if pool.takers:
            _add_call_id(request)
        queue.running[held], held.since = None, self._clock.seconds()
        reply = partial(self._answered, queue, held)
        if job.file_size:
            file = uploads.file_of(self._database.path, request.call_id)
            unreadable = partial(self._unreadable, queue, held)
            held.inflow = Replay(file, job.file_size, self._clock.seconds, unreadable).inflow
            request.inflow = held.inflow
        if among:
            among = pool.candidates if among == pool.candidates else among
            held.ticket = dispatcher.forward(request, reply, among)
        else:
            held.ticket = dispatcher.handle(request, reply)

    def _unreadable(self, queue: _Queue, held: _Held, cause: str) -> None:
        if held in queue.running and held.ticket is not None:
            held.ticket.cancel()
            self._answered(queue, held, Response(Code.FAILED, message=cause))

    def _answered(self, queue: _Queue, held: _Held, response: Response) -> None:
        del queue.running[held]
        job, now, cause = held.job, self._clock.seconds(), response.message
        self._wake_by(now)  # Not at once, since the dispatcher is halfway through a change.
        if _never_ran(response, held.ticket):
            queue.paused_until = max(queue.paused_until, now + queue.backoff.next())
            return self._put_back(held, cause)
        queue.backoff.reset()
        took = max(now - held.since, 1e-6)
        queue.usual = took if queue.usual == math.inf else max(took, 0.8 * queue.usual + 0.2 * took)
        may_repeat = response.code not in (OK, Code.BAD_INPUT) and not job.request.no_retry
        if may_repeat and self._dispatcher.draining and response.code is Code.UNAVAILABLE:
            self._save(held, lambda db: store.requeue(db, job, store.INTERRUPTED, True), now)
        elif may_repeat and job.failures + 1 < self._attempts:
            due = now + nth_pause(job.failures, FIRST_RETRY, LONGEST_RETRY)
            self._save(held, lambda db: store.requeue(db, job, cause, True, due), due)
        else:
            self._save(held, lambda db: store.finish(db, job, response, now), size=response.size)

    def _put_back(self, held: _Held, cause: str | None) -> None:
        self._save(
            held, lambda db: store.requeue(db, held.job, cause, False), self._clock.seconds()
        )

    def _save(
        self,
        held: _Held,
        work: Callable[[Connection], None],
        due: float | None = None,
        size: int = 0,
    ) -> None:
        """With no `due`, the job has ended. On a full disk, its outcome waits in memory."""

        def saved(_: object) -> None:
            self._held_bytes -= size
            self._forget(held)
            if due is None:
                self._on_end(held.job)
            else:
                self.expect(held.job.request.name, due)

        def attempt() -> None:
            saving: Deferred[None] = self._database.run(work, size)
            saving.addCallbacks(saved, failed)

        def failed(failure: Failure) -> None:
            failure.trap(StoreError)
            self._log.warn(failure.getErrorMessage())
            if not self._dispatcher.draining:
                self._clock.callLater(FIRST_RETRY, attempt)

        self._held_bytes += size
        attempt()

    def _forget(self, held: _Held) -> None:
        if held.inflow is not None:
            held.inflow.close()
        if self.held.get(held.job.request.call_id) is held:
            del self.held[held.job.request.call_id]
            self._held_bytes -= held.job.request.size
            self._wake_by(self._clock.seconds())


def _slots(offer: Offer) -> int:
    """A server's `cores` grow only once it has taken more calls at once, so it gets one more."""
    return min(offer.workers, math.ceil(offer.cores) + offer.http)


def _never_ran(response: Response, ticket: Cancellable | None) -> bool:
    if response.status or (isinstance(ticket, Forwarding) and ticket.runs):
        return False
    return response.not_run or response.code in (Code.OVERLOADED, Code.UNKNOWN_LAMBDA)


def _add_call_id(request: Request) -> None:
    """So that a lambda that reads headers can recognise a job that it has seen before."""
    http = request.http or Http(headers=b"Content-Type: application/octet-stream\r\n")
    http = http._replace(headers=b"%bX-Call-Id: %d\r\n" % (http.headers, request.call_id))
    if http_headers.is_sound(http):
        request.http = http
