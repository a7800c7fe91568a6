"""One version of a deployed lambda on one computer: its queue and its instances."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

from edged.calls import DEFAULT_TIMEOUT, OK, Code, Response
from edged.computer.instances.spec import Instance, InstanceSpec, Job, Outcome
from edged.placement.scheme import Resident
from edged.placement.settings import too_large
from edged.placement.updates import USUAL_FOOTPRINT, USUAL_START_UP

QUICKEST_START_UP = 0.001
FIRST_BACKOFF = 0.5
LONGEST_BACKOFF = 30.0
LONG_CALL = 1.0
_SMOOTHING = 0.3


class Host(Protocol):
    """The keeper, as a slot sees it."""

    memory: int
    used: int

    def seconds(self) -> float: ...

    def called(self, pool: "InstancePool") -> None: ...

    def attend(self, pool: "InstancePool") -> None:
        """The slot may want an instance, or have one to spare."""

    def changed(self, pool: "InstancePool", event: str = "", detail: str = "") -> None:
        """What the slot holds is no longer what it was."""

    def vacate(self, pool: "InstancePool", size: int) -> Callable[[], None]:
        """An instance is stopping. The result is to be called when it has."""


class _Worker:
    __slots__ = ("idle_since", "instance", "ready", "running", "size", "stale")

    def __init__(self, instance: Instance, size: int) -> None:
        self.instance = instance
        self.size = size
        self.ready = False
        self.running = 0
        self.idle_since = 0.0
        self.stale = False  # It has worked since it was measured.


class InstancePool:
    """A `Runner`. The keeper decides when it gains and loses instances."""

    def __init__(self, spec: InstanceSpec, host: Host) -> None:
        terms = spec.terms
        self.spec = spec
        self.resident = Resident(
            spec.offer.name,
            terms.footprint or spec.footprint or min(USUAL_FOOTPRINT, host.memory),
            terms.start_up or spec.start_up or USUAL_START_UP,
        )
        resident, timeout = self.resident, spec.offer.timeout
        if resident.start_up > DEFAULT_TIMEOUT / 3:  # Or no call would outlast a cold start.
            timeout = (timeout or DEFAULT_TIMEOUT) + 2 * resident.start_up
        self.offer = replace(
            spec.offer, footprint=resident.footprint, start_up=resident.start_up, timeout=timeout
        )
        self.workers: list[_Worker] = []
        self.waiting: OrderedDict[Job, None] = OrderedDict()
        self.running: dict[Job, float] = {}  # Since when.
        self.watchers: list[Outcome] = []  # Of the next start.
        self.warm = False
        self.warm_since = self.used_at = -math.inf
        self.closed = False  # It starts no call, so that its memory can go to another.
        self.service_time = 0.0
        self.leaving = 0  # Instances that are stopping.
        self._host = host
        self._each = math.ceil(self.offer.workers / spec.instances)
        self._problem = ""  # Why the last start failed.
        self._backoff = 0.0
        self._retry_at = -math.inf
        self._starts = 0
        self._filling = False

    @property
    def size(self) -> int:
        return sum(worker.size for worker in self.workers)

    @property
    def idle(self) -> bool:
        return self.warm and not self.running

    def may_start(self, now: float) -> bool:
        return now >= self._retry_at

    def submit(self, job: Job) -> None:
        self._host.called(self)
        self.waiting[job] = None
        if not self.workers and not self.may_start(self._host.seconds()):
            self.refuse(Code.UNAVAILABLE, self._problem)
        self.fill()

    def withdraw(self, job: Job) -> None:
        del self.waiting[job]
        self._host.attend(self)

    def predict(self, size: int) -> float | None:
        if self.warm:
            return None
        ahead = len(self.waiting) // self.offer.workers
        return self.resident.start_up + (1 + ahead) * self.service_time

    def warm_up(self, done: Outcome) -> None:
        """Start an instance as a call would, unless there is one."""
        if self.warm:
            done("")
        else:
            self.watchers.append(done)
            self._host.attend(self)

    def cool(self) -> None:
        """Stop the instances that have no call."""
        self.shrink(0, "it was not needed")

    def time_left(self, now: float) -> float:
        """A guess at when its running calls end. One that is overdue may take as long again."""
        ages = (now - since for since in self.running.values())
        return max((max(self.service_time - age, age / 2) for age in ages), default=0.0)

    def has_straggler(self, now: float, least: float) -> bool:
        """Whether its one instance has a call that has run for far longer than is usual."""
        age = now - next(iter(self.running.values()), now)
        return len(self.workers) == 1 and age > max(least, 4 * self.service_time)

    def set_closed(self, closed: bool) -> None:
        self.closed = closed
        self._host.changed(self)
        self.fill()

    def grow_at(self) -> float:
        """When the queue will have cost as much waiting as a further instance takes to start."""
        workers = self.workers
        if self.closed or len(workers) >= self.spec.instances or not self.warm:
            return math.inf
        unserved = len(self.waiting) - self._each * sum(not worker.ready for worker in workers)
        if unserved <= 0:
            return math.inf
        since = max(next(iter(self.waiting)).arrival, self.warm_since)
        start_up = self.resident.start_up
        queue = unserved * self.service_time / (self._each * len(workers))
        return max(self._retry_at, since + max(0.0, start_up / 4 - queue))

    def grow(self, reason: str) -> None:
        worker = _Worker(self.spec.make(), self.resident.footprint)
        self.workers.append(worker)
        self._host.used += worker.size
        self._host.changed(self, "start", reason)
        worker.instance.start(partial(self._started, worker, self._host.seconds()))

    def shrink(self, keep: int, reason: str, idle_since: float = math.inf) -> None:
        """Stop instances that have been idle since then, until `keep` are left."""
        for worker in self.workers[::-1]:
            idle = worker.ready and not worker.running and worker.idle_since <= idle_since
            if idle and len(self.workers) > keep:
                self._stop(worker, reason)

    def stop(self, reason: str) -> None:
        self.refuse(Code.UNAVAILABLE, reason)
        for worker in self.workers[::-1]:
            self._stop(worker, reason)

    def refuse(self, code: Code, cause: str) -> None:
        """Answer all who wait for a start."""
        watchers, self.watchers = self.watchers, []
        message = f"{self.offer.name} cannot start: {cause}"
        for job in list(self.waiting):
            if job in self.waiting:
                del self.waiting[job]
                job.finish(Response(code, message=message))
        for watcher in watchers:
            watcher(cause)

    def measure(self) -> bool:
        """Weigh the instances that have worked. Returns whether there were any."""
        stale = [worker for worker in self.workers if worker.stale]
        for worker in stale:
            worker.stale = bool(worker.running)
            self._weigh(worker)
        return bool(stale) and self.spec.terms.footprint is None

    def fill(self) -> None:
        if self._filling:  # An instance that answers at once must not deepen the stack.
            return
        self._filling = True
        try:
            while self.waiting and not self.closed and (worker := self._free_worker()):
                job, _ = self.waiting.popitem(last=False)
                job.started = worker.stale = True
                job.cold_start = max(0.0, self.warm_since - job.arrival)
                worker.running += 1
                self.running[job] = self._host.seconds()
                job.work = worker.instance.execute(job.request, partial(self._done, worker, job))
        finally:
            self._filling = False
        self._host.attend(self)

    def _free_worker(self) -> _Worker | None:
        """The first of the least busy, so that the last ones go idle when the load falls."""
        best = None
        for worker in self.workers:
            if worker.ready and worker.running < (best.running if best else self._each):
                best = worker
        return best

    def _done(self, worker: _Worker, job: Job, response: Response) -> None:
        now = self.used_at = worker.idle_since = self._host.seconds()
        took = now - self.running.pop(job)
        worker.running -= 1
        response.size = response.size or len(response.output)
        response.service_time = response.service_time or took
        if response.code is OK:
            weight = _SMOOTHING if self.service_time else 1.0
            self.service_time += weight * (took - self.service_time)
        if job.cold_start and not self.running:  # A model is often loaded by the first call.
            self._weigh(worker)
        response.cold_start = job.cold_start
        if took > LONG_CALL:
            self._host.changed(self)
        job.finish(response)
        self.fill()

    def _started(self, worker: _Worker, began: float, cause: str) -> None:
        if worker not in self.workers:
            return
        now, resident = self._host.seconds(), self.resident
        if not cause and self._weigh(worker) > self._host.memory:
            cause = too_large(worker.size, self._host.memory)
        if cause:
            self._problem = cause
            self._backoff = min(max(2 * self._backoff, FIRST_BACKOFF), LONGEST_BACKOFF)
            self._retry_at = now + self._backoff
            resident.order = None
            self._stop(worker, f"it failed to start: {cause}")
            if not self.workers:
                self.refuse(Code.UNAVAILABLE, cause)
            self._host.attend(self)
            return
        self._backoff = 0.0
        self._starts += 1
        took = max(now - began, self.spec.terms.start_up, QUICKEST_START_UP)
        resident.start_up += (took - resident.start_up) * max(1 / self._starts, _SMOOTHING)
        worker.ready, worker.stale, worker.idle_since = True, True, now
        if not self.warm:
            self.warm, self.warm_since, self.used_at = True, now, now
        self._host.changed(self)
        watchers, self.watchers = self.watchers, []
        self.fill()
        for watcher in watchers:
            watcher("")

    def _weigh(self, worker: _Worker) -> int:
        if self.spec.terms.footprint is None and worker in self.workers:
            size = worker.instance.memory() or worker.size
            self._host.used += size - worker.size
            worker.size = size
            # An instance that has swollen may be small again after a restart.
            self.resident.footprint = min(max(w.size for w in self.workers), self._host.memory)
        return worker.size

    def _stop(self, worker: _Worker, reason: str) -> None:
        self.workers.remove(worker)
        self.warm = any(other.ready for other in self.workers)
        vacated = self._host.vacate(self, worker.size)
        self._host.changed(self, "stop", reason)
        worker.instance.stop(vacated)
