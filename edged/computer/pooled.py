"""Real lambdas: the queue in front of their workers, and the echo that needs none."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred

from edged.calls import OK, Code, Offer, Response
from edged.computer.capacity import Capacity
from edged.computer.runner import Executor, Job
from edged.system.clock import Clock

STARTING = "the lambda is still starting"
STOPPED = "the lambda was stopped"


class RealRunner:
    """Its offer changes as it starts, fails and is measured. It then calls `on_change`."""

    def __init__(self, offer: Offer, capacity: Capacity, clock: Clock) -> None:
        self.offer = replace(offer, cores=capacity.shown, ready=False)
        self.capacity = capacity
        self.clock = clock
        self.running = 0
        self.problem = ""  # Why calls are refused. Without it they wait, even if it is not ready.
        self.on_change: Callable[[], object] = lambda: None
        self._waiting: OrderedDict[Job, None] = OrderedDict()
        self._on_idle: Callable[[RealRunner], object] | None = None
        capacity.on_change = lambda: self._become(self.ready, self.problem)

    @property
    def ready(self) -> bool:
        return self.offer.ready

    @property
    def pids(self) -> Sequence[int]:
        """The roots of its process trees."""
        raise NotImplementedError

    def start(self, workers: int | None = None) -> Deferred[None]:
        """Fires when it is warm, or fails with EdgedError. It keeps trying until it is stopped."""
        raise NotImplementedError

    def stop(self) -> Deferred[Any]:
        """Answer the calls that are here. Fires when its processes are gone."""
        raise NotImplementedError

    def submit(self, job: Job) -> None:
        self._waiting[job] = None
        self._assign()

    def withdraw(self, job: Job) -> None:
        del self._waiting[job]
        if self._on_idle is not None:
            self.clock.callLater(0, self._settle)  # The job may be on its way back here.

    def predict(self, size: int) -> None:
        return None

    def when_idle(self, callback: Callable[["RealRunner"], object]) -> None:
        self._on_idle = callback
        self._settle()

    def refuse_until_ready(self) -> None:
        if not (self.ready or self.problem):
            self._become(False, STARTING)

    def _assign(self) -> None:
        """Start the jobs that can start, and `_settle`."""
        raise NotImplementedError

    def _become(self, ready: bool, problem: str = "") -> None:
        self.offer = replace(self.offer, ready=ready, cores=self.capacity.shown)
        self.problem = problem
        self.on_change()
        if problem:
            self._settle()

    def _settle(self) -> None:
        while self.problem and self._waiting:
            job, _ = self._waiting.popitem(last=False)
            job.finish(Response(Code.UNAVAILABLE, message=self.problem))
        if self._on_idle is not None and not (self.running or self._waiting):
            on_idle, self._on_idle = self._on_idle, None
            on_idle(self)


class PooledRunner(RealRunner):
    def __init__(self, offer: Offer, executor: Executor, clock: Clock) -> None:
        super().__init__(offer, Capacity(offer.workers), clock)
        self._executor = executor
        self._filling = False
        executor.on_change = self._follow
        self._follow()

    @property
    def pids(self) -> Sequence[int]:
        return self._executor.pids

    def start(self, workers: int | None = None) -> Deferred[None]:
        return maybeDeferred(self._executor.start).addCallback(lambda _: None)

    def stop(self) -> Deferred[Any]:
        self._become(False, STOPPED)
        return maybeDeferred(self._executor.stop)

    def _follow(self) -> None:
        if self.problem != STOPPED:
            self._become(self._executor.ready, self._executor.problem)

    def _assign(self) -> None:
        if self._filling:  # An executor that answers at once must not deepen the stack.
            return
        self._filling = True
        try:
            while self._waiting and self.running < self.offer.workers and not self.problem:
                job, _ = self._waiting.popitem(last=False)
                job.started = True
                self.running += 1
                now = self.clock.seconds()
                done = partial(self._done, job, now, self.capacity.enter(now), self.ready)
                job.work = self._executor.execute(job.request, done)
            self._settle()
        finally:
            self._filling = False

    def _done(
        self, job: Job, began: float, entry: tuple[float, int], was_ready: bool, response: Response
    ) -> None:
        now = self.clock.seconds()
        self.running -= 1
        response.size = len(response.output)
        response.service_time = response.service_time or now - began
        if response.code is OK and was_ready:
            self.capacity.learn(entry, began, now, response.service_time)
        self.capacity.leave(now)
        job.finish(response)
        self._assign()


class EchoRunner:
    def __init__(self, name: str, retry: bool = True) -> None:
        self.offer = Offer(name, retry=retry)

    def submit(self, job: Job) -> None:
        job.started = True
        job.finish(Response(OK, job.request.input, job.request.size))

    def withdraw(self, job: Job) -> None:
        raise AssertionError("an echo never waits")

    def predict(self, size: int) -> float:
        return 0.0
