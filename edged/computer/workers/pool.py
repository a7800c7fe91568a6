"""Keeps a lambda's worker processes warm, and gives the calls that wait to a free one."""

from dataclasses import replace
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, succeed
from twisted.logger import Logger
from twisted.python.failure import Failure

from edged.calls import Code, Offer, Response
from edged.calls.deadlines import Deadlines
from edged.calls.http_headers import is_whole
from edged.computer.capacity import Capacity
from edged.computer.pooled import STARTING, STOPPED, RealRunner
from edged.computer.runner import Job
from edged.computer.workers.home import Home
from edged.computer.workers.messages import one_line
from edged.computer.workers.printing import Printing
from edged.computer.workers.program import Program
from edged.computer.workers.worker import Call, Worker
from edged.errors import EdgedError
from edged.system.clock import Cancellable, Clock
from edged.worker import pipe

FIRST_BACKOFF = 0.1
MAX_BACKOFF = 10.0
# Waking a worker costs as much as a very short call, so several of those share one write.
_GROUP_TIME = 0.0005
_GROUP_CALLS = 32
_GROUP_BYTES = 32 * 1024
_BATCH_BYTES = 64 * 2**20

log = Logger()


class WorkerPool(RealRunner):
    """`offer.workers` is the most processes. Loading one shows how many calls each can take."""

    def __init__(self, offer: Offer, program: Program, home: Home, reactor: Any, clock: Clock):
        self._most = offer.workers
        self._each = program.batch or 1
        capacity = Capacity(self._most * self._each, home.cores.usable)
        super().__init__(replace(offer, workers=capacity.slots), capacity, clock)
        self.program = program
        self.deadlines: Deadlines[Call] = Deadlines(clock)
        self.size = 0
        self._home = home
        self._reactor = reactor
        self._printing = partial(Printing, offer.name, program.environment, clock, home.on_line)
        self.tracebacks = self._printing()  # With a bound that no printing uses up.
        self._processes: set[Worker] = set()  # Those that are ending too.
        self._loading: dict[Worker, Cancellable] = {}
        self._live: set[Worker] = set()
        self._free: dict[Worker, None] = {}
        self._usual = _GROUP_TIME  # Seconds that a call takes, quick to rise and slow to fall.
        self._backoff = 0.0
        self._restart: Cancellable | None = None
        self._started: Deferred[None] | None = None
        self._cause = ""  # Why the latest worker did not start.

    @property
    def pids(self) -> list[int]:
        return [worker.pid for worker in self._processes]

    def start(self, workers: int | None = None) -> Deferred[None]:
        started = self._started = Deferred[None]()
        self.resize(workers or self._most)
        return started

    def submit(self, job: Job) -> None:
        self._waiting[job] = None
        if not (self.program.batch and self._free):
            self._assign()
        elif len(self._waiting) == 1:
            # Calls that are read in this same turn of the reactor are waiting too.
            self.clock.callLater(0, self._assign)

    def resize(self, workers: int) -> None:
        """A worker that is no longer wanted finishes its calls first."""
        self.size = max(0, min(workers, self._most))
        self._adjust()

    def stop(self) -> Deferred[Any]:
        self.size = 0
        self._become(False, STOPPED)
        if self._restart is not None:
            self._restart.cancel()
            self._restart = None
        self._conclude(STOPPED, succeed(None))
        workers = list(self._processes)
        for worker in workers:
            worker.told_to_end = True
            worker.kill(STOPPED)
        self.deadlines.stop()
        return DeferredList([worker.exited for worker in workers])

    def loading(self, worker: Worker, message: pipe.Message) -> None:
        kind, _, head, body = message[:4]
        traits = head.split()
        if kind != pipe.READY or len(traits) != 3 or not all(map(bytes.isdigit, traits)):
            worker.read_printed()
            if (cause := head.decode(errors="replace")) and self._shown(cause) != self._cause:
                self.tracebacks.feed(body.partition(b"\0")[2] + b"\n")
            worker.kill(cause)
            return
        self._loading.pop(worker).cancel()
        worker.own_pid, worker.loaded = int(traits[0]), True
        worker.takes_requests, worker.overlaps = traits[1] == b"1", traits[2] == b"1"
        if worker.overlaps and self._each != self.program.concurrency:
            self._each = self.program.concurrency
            self.capacity.resize(self._most * self._each, self._most)
        if worker.takes_requests and not self.offer.http:
            # A dispatcher that took it for a plain function has left out parts of these.
            for job in list(self._waiting):
                if (http := job.request.http) and not is_whole(http) and job in self._waiting:
                    self.withdraw(job)
                    job.finish(Response(Code.UNAVAILABLE, message=STARTING))
        self.offer = replace(self.offer, workers=self.capacity.slots, http=worker.takes_requests)
        if not self._live:
            now = self.clock.seconds()
            for job in self._waiting:
                job.cold_start = now - job.arrival
        self._live.add(worker)
        self._cause = ""
        self._become(True)
        self.freed(worker)
        if not self._loading:
            self._conclude("", succeed(None))

    def answered(self, job: Job, response: Response, seconds: float) -> None:
        self.running -= 1
        usual = self._usual + 0.1 * (seconds - self._usual)
        self._usual = usual if usual < 100 * _GROUP_TIME else 100 * _GROUP_TIME
        job.finish(response)

    def take_back(self, job: Job, most: int = 0) -> None:
        self.running -= 1
        job.started, job.work, job.task = False, None, most or job.task
        self._waiting[job] = None
        self._waiting.move_to_end(job, last=False)

    def freed(self, worker: Worker) -> None:
        if worker.retiring:
            self._dismiss(worker)
            self._adjust()
        elif worker.alive and len(worker.calls) < (self._each if worker.overlaps else 1):
            self._free[worker] = None
        self._assign()

    def lost(self, worker: Worker, cause: str) -> None:
        self._free.pop(worker, None)
        self._live.discard(worker)
        if (timer := self._loading.pop(worker, None)) is not None:
            timer.cancel()
        if worker.retiring or not self.size:
            return
        if not worker.loaded:
            self._failed_to_start(cause, worker.exited)
            return
        log.warn("{name}: {cause}; replacing it", name=self.offer.name, cause=cause)
        self._become(bool(self._live))
        # One that died with no call to blame is likely to do so again.
        self._put_off(at_once=worker.mark(pipe.BEGUN) > 0)

    def _assign(self) -> None:
        waiting, free = self._waiting, self._free
        while waiting and free:
            worker = free.popitem()[0]
            if worker.overlaps:
                free[worker] = None
                worker = min(free, key=lambda other: len(other.calls))
                if len(worker.calls) + 1 >= self._each:
                    del free[worker]
            jobs = [waiting.popitem(last=False)[0]]
            if waiting and not worker.overlaps:
                self._add_company(jobs)
            self.running += len(jobs)
            worker.run(jobs)
        if self.problem or self._on_idle:
            self._settle()

    def _add_company(self, jobs: list[Job]) -> None:
        """A job's `task` bounds its batch, once a larger one has failed."""
        waiting = self._waiting
        if self.program.batch:
            most, room = self.program.batch, _BATCH_BYTES
        else:
            most, room = min(_GROUP_CALLS, int(_GROUP_TIME / (self._usual + 1e-6))), _GROUP_BYTES
            self.capacity.ahead = max(0, most - 1) * self._most
        most = min(most, -(-(len(waiting) + 1) // (len(self._free) + 1)))  # Others are free too.
        first = jobs[0]
        if isinstance(first.task, int):
            most = min(most, first.task)
        room -= first.request.size
        for job in waiting:
            room -= job.request.size
            if len(jobs) >= most or room < 0 or job.task != first.task:
                break
            jobs.append(job)
        for job in jobs[1:]:
            del waiting[job]

    def _adjust(self) -> None:
        while len(self._loading) + len(self._live) > self.size:
            self._dismiss(min([*self._loading, *self._live], key=lambda other: len(other.calls)))
        while len(self._loading) + len(self._live) < self.size and self._restart is None:
            self._spawn()
        if self.ready and not self._live:
            self._become(False)

    def _dismiss(self, worker: Worker) -> None:
        worker.retiring = True
        self._live.discard(worker)
        self._free.pop(worker, None)
        if not worker.calls:
            worker.kill(STOPPED)

    def _spawn(self) -> None:
        worker = Worker(self, self._reactor, self._printing())
        try:
            worker.spawn(self.program, self._home)
        except OSError as error:
            self._failed_to_start(f"cannot start a worker: {error}", succeed(None))
            return
        self._processes.add(worker)
        worker.exited.addCallback(lambda _: self._processes.remove(worker))
        self._loading[worker] = self.clock.callLater(self.program.start_timeout, self._late, worker)

    def _late(self, worker: Worker) -> None:
        del self._loading[worker]
        worker.kill(self.program.too_slow_to_load())

    def _failed_to_start(self, cause: str, exited: Deferred[None]) -> None:
        if (cause := self._shown(cause)) != self._cause:
            log.error("{name}: {cause}", name=self.offer.name, cause=cause)
        self._cause = cause
        self._put_off()
        if not self._live:
            told = f": {cause}" if self.program.error_text else "; the computer's log has the cause"
            self._become(False, f"no worker can start{told}")
        # By its exit, all that it printed has been passed on.
        self._conclude(cause, exited)

    def _put_off(self, at_once: bool = False) -> None:
        def restart() -> None:
            self._restart = None
            self._adjust()

        if self._restart is None:
            longer = min(MAX_BACKOFF, max(FIRST_BACKOFF, 2 * self._backoff))
            self._backoff = 0.0 if at_once else longer
            self._restart = self.clock.callLater(self._backoff, restart)

    def _conclude(self, cause: str, when: Deferred[None]) -> None:
        started, self._started = self._started, None
        if started is not None:
            failure = Failure(EdgedError(cause)) if cause else None
            when.addCallback(lambda _: started.callback(failure))

    def _shown(self, cause: str) -> str:
        return one_line(self.program.environment.redact(cause))
