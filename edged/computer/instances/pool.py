"""One lambda's queue and the instances that serve it.

The pool gives waiting calls to free instances, and replaces instances that fail. A lambda from the
computer's file has a fixed number of them. For a deployed one, a `Scaler` decides the number.

Instances that wait for nested calls could wait for each other for ever. So when all of them wait,
a call that is nested more deeply than any of theirs goes first, and gets a further instance. The
deepest call of a fleet can thus always run, and a pool grows by at most one instance a depth.
"""

import math
import shlex
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from twisted.logger import Logger

from edged.calls import OK, Code, Response
from edged.calls.affinity import preference
from edged.calls.http_headers import is_whole
from edged.computer.instances.spec import Instance, InstanceSpec
from edged.computer.runner import Job, Runner
from edged.errors import EdgedError
from edged.placement.scheme import Resident
from edged.placement.updates import USUAL_FOOTPRINT, USUAL_START_UP
from edged.system.backoff import Backoff
from edged.system.clock import Clock, Timer

STARTING = "the lambda is still starting"
STOPPED = "the lambda was stopped"
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 30.0  # Between failed starts.
STEADY = 10.0  # An instance that was ready for so long is replaced with no pause.
LONG_CALL = 1.0
SURPLUS_STAY = 30.0  # For an idle instance that only nested calls may use.
_SMOOTHING = 0.3
_OLDEST = 64  # Calls. Fair queueing keeps them only roughly in order.
_AFFINITY_SLACK = 4  # Calls.

Outcome = Callable[[str], object]  # Takes the cause of a failure, or "" for success.
log = Logger()


class Scaler:
    """Hears what happens in a pool, and may grow and shrink it. This one ends deadlocks."""

    def called(self, pool: "InstancePool", job: Job) -> None:
        pass

    def review(self, pool: "InstancePool") -> None:
        """The pool may need an instance, or have one to spare."""
        if pool.makes_calls and pool.urgent() and pool.may_grow:
            pool.grow("a nested call needs it")

    def blocked(self, pool: "InstancePool") -> None:
        """An instance will not give up its memory until its nested calls have run."""

    def changed(self, pool: "InstancePool") -> None:
        """What the fleet was told of it may be out of date."""

    def adding(self, pool: "InstancePool", instance: Instance, reason: str) -> None:
        pass

    def started(self, pool: "InstancePool", instance: Instance, go_on: Callable[[], None]) -> None:
        """The instance takes calls only after `go_on`."""
        go_on()

    def removing(self, pool: "InstancePool", instance: Instance, reason: str) -> None:
        pass

    def removed(self, instance: Instance) -> None:
        pass


class InstancePool(Runner):
    """Its offer changes as instances start, fail and are measured. It then calls `on_change`."""

    def __init__(self, spec: InstanceSpec, clock: Clock, scaler: Scaler | None = None) -> None:
        self.spec = spec
        self.capacity = spec.capacity
        self.large_inputs = spec.large_inputs
        self.offer = replace(spec.offer, ready=not spec.least)
        self.resident = Resident(
            self.offer.name,
            self.offer.footprint or USUAL_FOOTPRINT,
            self.offer.start_up or USUAL_START_UP,
        )
        self.on_change: Callable[[], object] = lambda: None
        self.instances: list[Instance] = []  # Those that are starting too.
        self.waiting: OrderedDict[Job, None] = OrderedDict()
        self._background: list[Job] = []  # Some have left `waiting` since.
        self.running: dict[Job, float] = {}  # Since when.
        self.watchers: list[Outcome] = []  # Of `warm_up`.
        self.warm = False  # Whether an instance is ready.
        self.warm_since = self.used_at = -math.inf
        self.service_time = 0.0
        self.starts = 0
        self.paused = False  # It starts no call, so that its memory can go to another lambda.
        self.recovering = False  # It has lost its last instance, and wants another.
        self._clock = clock
        self._scaler = scaler or Scaler()
        self._free: dict[Instance, None] = {}
        self._leaving: dict[Instance, list[Callable[[], object]]] = {}  # And who waits for that.
        self.busy_since = math.inf  # Since when no instance has been left free.
        self._backoff = Backoff(FIRST_PAUSE, LONGEST_PAUSE)
        self._restart = Timer(clock)
        self._trimming = Timer(clock)
        self._takes_nested = False  # Whether it has had a nested call.
        self._last_failure = ""
        self._successor: InstancePool | None = None
        self._on_idle: Callable[[], object] | None = None
        self._on_stopped: list[Callable[[], object]] = []
        self._assigning = self._stopped = False
        if self.capacity is not None:
            self.capacity.on_change = self._update_offer
            self._update_offer()

    @property
    def size(self) -> int:
        return sum(instance.size for instance in self.instances)

    @property
    def idle(self) -> bool:
        return self.warm and not self.running

    @property
    def is_cold(self) -> bool:
        return self._successor.is_cold if self._successor else self.paused or not self.warm

    @property
    def is_catching_up(self) -> bool:
        if not self.offer.models:
            return False
        calls = (job for job in chain(self.running, self.waiting) if not job.request.background)
        return self.is_cold or any(job.arrival < self.warm_since for job in islice(calls, _OLDEST))

    @property
    def may_grow(self) -> bool:
        has_room = len(self.instances) < self.spec.most or self.urgent() is not None
        return has_room and not (self._restart.pending or self._stopped)

    def urgent(self) -> Job | None:
        """The waiting call, if any, that needs a further instance to rule out a deadlock."""
        instances = self.instances
        if not (self._takes_nested and instances and all(each.awaits for each in instances)):
            return None
        return self._deepest()

    def blocked(self, instance: Instance) -> None:
        self.makes_calls = True
        if instance.halted:
            self._free.pop(instance, None)
        self.assign()
        self._scaler.blocked(self)

    def parked_nested(self) -> None:
        self._takes_nested = True
        self.assign()

    def submit(self, job: Job) -> None:
        if self._successor is not None:
            self._successor.submit(job)
            return
        self._scaler.called(self, job)
        self.waiting[job] = None
        if self._background or job.request.background:
            self._put_background_last(job)
        if job.request.chain:
            self._takes_nested = True
        # A call may still bring about a start that is due, but has found no free memory.
        if self.problem and (self.instances or not self.may_grow):
            self.refuse(Code.UNAVAILABLE, self.problem)
        elif not (self.spec.batch and self._free):
            self.assign()
        elif len(self.waiting) == 1:
            # Calls that are read in this same turn of the reactor belong in the batch.
            self._clock.callLater(0, self.assign)

    def _put_background_last(self, new: Job) -> None:
        if new.request.background:
            self._background.append(new)
        if not new.request.background or len(self._background) > len(self.waiting):
            self._background = [job for job in self._background if job in self.waiting]
            for job in self._background:
                self.waiting.move_to_end(job)

    def dequeue(self, job: Job) -> None:
        if self._successor is not None:
            self._successor.dequeue(job)
            return
        del self.waiting[job]
        if self._on_idle is not None:
            self._clock.callLater(0, self.assign)  # Fair queueing may be about to return the job.
        self._scaler.review(self)

    def predict(self, size: int) -> float | None:
        if self.warm or self.spec.least:
            return None
        ahead = len(self.waiting) // self.offer.workers
        return self.resident.start_up + (1 + ahead) * self.service_time

    def waiting_for(self) -> str:
        if self._successor is not None:
            return self._successor.waiting_for()
        if self.paused or not (self.instances or self._restart.pending):
            return "memory, which other lambdas or versions hold"
        return super().waiting_for() if self.warm else "the lambda to start"

    def assign(self) -> None:
        """Give waiting calls to free instances."""
        if self._assigning:  # An instance that answers at once must not deepen the stack.
            return
        waiting, free, running = self.waiting, self._free, self.running
        self._assigning = True
        nests = self.makes_calls
        try:
            if nests:
                self._unpark_deepest()
            while waiting and free and (nests or not self.paused):
                # The latest to be freed, or the least busy, so that spare ones stay idle.
                instance = next(reversed(free))
                if instance.concurrency > 1 and len(free) > 1:
                    instance = min(free, key=lambda other: other.running)
                if nests and len(self.instances) > self.spec.most:
                    instance = max(reversed(free), key=lambda other: other.running)
                if nests and (self.paused or self._is_surplus(instance)):
                    if (deepest := self._deepest()) is None:
                        break
                    jobs = [deepest]
                    del waiting[deepest]
                else:
                    jobs = [waiting.popitem(last=False)[0]]
                    if (
                        jobs[0].request.affinity
                        and len(free) > 1
                        and len(self.instances) <= self.spec.most
                    ):
                        instance = self._preferred(jobs[0].request.affinity)
                    if waiting and instance.group > 1:
                        self._fill_group(jobs, instance)
                instance.running += len(jobs)
                if instance.running >= instance.concurrency:
                    del free[instance]
                now = self._clock.seconds()
                if now < self.busy_since:
                    self.busy_since = now
                for job in jobs:
                    job.started, running[job] = True, now
                    if job.arrival < self.warm_since:
                        job.cold_start = self.warm_since - job.arrival
                instance.run(jobs, now)
        finally:
            self._assigning = False
        if free:
            self.busy_since = math.inf
        if (on_idle := self._on_idle) is not None and not (running or waiting):
            self._on_idle = None
            on_idle()
        self._scaler.review(self)

    def refuse(self, code: Code, cause: str, jobs: list[Job] | None = None) -> None:
        """Answer these waiting calls, or all."""
        for job in list(self.waiting) if jobs is None else jobs:
            if job in self.waiting:
                del self.waiting[job]
                job.finish(Response(code, message=cause, not_run=True))
        self.assign()

    def refuse_until_ready(self) -> None:
        if not (self.warm or self.problem):
            self._set_problem(STARTING)

    def warm_up(self, done: Outcome) -> None:
        """Have its least number of instances ready, or one. It keeps trying after a failure."""
        if self.warm:
            done("")
        else:
            self.watchers.append(done)
            self._replenish()

    def tell_watchers(self, cause: str) -> None:
        watchers, self.watchers = self.watchers, []
        for watcher in watchers:
            watcher(cause)

    def grow(self, reason: str) -> None:
        try:
            instance = self.spec.make(self)
        except (EdgedError, OSError) as error:
            self._pause_starts()
            self._failed_to_start(str(error), private=False)
            self.tell_watchers(str(error))
            return
        instance.created_at, self.recovering = self._clock.seconds(), False
        self.instances.append(instance)
        self._scaler.adding(self, instance, reason)
        if len(self.instances) > self.spec.most:
            self._trimming.set(SURPLUS_STAY, self._trim)
        instance.start()

    def shrink(self, keep: int, reason: str, idle_since: float = math.inf) -> None:
        """Stop instances that have been idle since then, until `keep` are left."""
        for instance in self.instances[::-1]:
            idle = instance.is_ready and not instance.running and instance.idle_since <= idle_since
            if idle and len(self.instances) > keep:
                self._remove(instance, reason)
                instance.stop()

    def abort(self, instance: Instance, reason: str) -> None:
        """End an instance now. Its running calls fail, and those in the queue go on waiting."""
        self._remove(instance, reason)
        instance.stop()
        self._scaler.review(self)

    def hand_over(self, successor: "InstancePool") -> None:
        """Another version runs the calls that wait here, and any that still come."""
        self._successor = successor
        while self.waiting:
            successor.submit(self.waiting.popitem(last=False)[0])

    def wind_down(self) -> None:
        for instance in self.instances:
            instance.wind_down()

    def retire(self, reason: str, done: Callable[[], object]) -> None:
        """`stop` once it has answered the calls that it has."""
        self._on_idle = partial(self.stop, reason, done)
        self.wind_down()
        self.assign()

    def stop(self, reason: str, done: Callable[[], object]) -> None:
        """End every instance, busy or not. `done` is called when their processes are gone."""
        self._stopped, self.recovering = True, False
        self._restart.cancel()
        self._trimming.cancel()
        for instance in self.instances[::-1]:
            self._remove(instance, reason)
        self._set_problem(STOPPED)
        self.tell_watchers(reason)
        for instance in list(self._leaving):
            instance.stop()
        self._on_stopped.append(done)
        self._end_stopping()

    def ready(self, instance: Instance) -> None:
        if instance not in self.instances:
            return
        if instance.ready_at is None:
            self._scaler.started(self, instance, partial(self._use, instance))
        else:
            self._use(instance)

    def _use(self, instance: Instance) -> None:
        now = instance.idle_since = self._clock.seconds()
        if instance.ready_at is None:
            instance.ready_at = now
            self._learn_traits(instance)
        instance.is_ready, self.problem, self._last_failure = True, "", ""
        if not self.warm:
            self.warm, self.warm_since, self.used_at = True, now, now
        self._update_offer()
        self._scaler.changed(self)
        self.freed(instance)
        if sum(other.is_ready for other in self.instances) >= self.spec.least:
            self.tell_watchers("")

    def unready(self, instance: Instance, cause: str) -> None:
        self._take_out(instance)
        if not self.warm:
            self._set_problem(cause)

    def answered(self, instance: Instance, job: Job, response: Response, now: float) -> None:
        took = now - self.running.pop(job)
        instance.running -= 1
        instance.answers += 1
        self.used_at = instance.idle_since = now
        if response.code is OK and job.request.inflow is None:
            usual = self.service_time
            self.service_time = usual + _SMOOTHING * (took - usual) if usual else took
        response.service_time = response.service_time or took
        response.cold_start = job.cold_start
        if took > LONG_CALL:
            self._scaler.changed(self)
        job.finish(response)

    def requeue(self, instance: Instance, job: Job, batch: int = 0) -> None:
        del self.running[job]
        instance.running -= 1
        job.started, job.work, job.task = False, None, batch or job.task
        self.waiting[job] = None
        self.waiting.move_to_end(job, last=False)

    def freed(self, instance: Instance) -> None:
        if instance.is_ready and instance.running < instance.concurrency and not instance.halted:
            self._free[instance] = None
        if self.problem and self.waiting and not self.may_grow:
            self.refuse(Code.UNAVAILABLE, self.problem)
        self.assign()

    def lost(self, instance: Instance, cause: str, private: bool = False) -> None:
        if instance not in self.instances:
            return
        summary = cause.partition("\n")[0]
        self.recovering = len(self.instances) == 1
        if instance.ready_at is None:
            self._pause_starts()
            self._remove(instance, f"it failed to start: {'see its log' if private else summary}")
            # Those who wait for the start also want all that it has printed.
            watchers, self.watchers = self.watchers, []
            self._leaving[instance] += [partial(watcher, cause) for watcher in watchers]
            self._failed_to_start(summary, private)
        else:
            self._log(f"{summary}; it is being replaced")
            self.restarts, self.last_restart = self.restarts + 1, summary
            self._pause_starts(at_once=self._was_healthy(instance))
            self.problem = ""  # Calls wait for the replacement.
            self._remove(instance, summary)
            if self.spec.least and self.spec.offer.http:
                self.unready(instance, summary)  # A server may load for minutes.

    def exited(self, instance: Instance) -> None:
        self._scaler.removed(instance)
        for waiter in self._leaving.pop(instance):
            waiter()
        self._end_stopping()

    def _preferred(self, affinity: int) -> Instance:
        """The first free instance in the value's order that is not far busier than another."""
        most = 2 * min(each.running for each in self._free) + _AFFINITY_SLACK
        fit = (each for each in self._free if each.running <= most)
        return min(fit, key=lambda each: preference(affinity, str(id(each))))

    def _is_surplus(self, instance: Instance) -> bool:
        """Whether it would be busy beyond the lambda's `workers`."""
        others = (each for each in self.instances if each.running and each is not instance)
        return sum(1 for _ in others) >= self.spec.most

    def _depth(self) -> float:
        """A call must be deeper than this to go first. An instance that works will end anyway."""
        busy = [each for each in self.instances if each.running]
        if not (busy and self._takes_nested and all(each.awaits for each in busy)):
            return math.inf
        return max(job.request.depth for job in self.running)

    def _deepest(self) -> Job | None:
        if (depth := self._depth()) == math.inf:
            return None
        job = max(self.waiting, key=lambda job: job.request.depth, default=None)
        return job if job is not None and job.request.depth > depth else None

    def _unpark_deepest(self) -> None:
        if self.unpark and (depth := self._depth()) < math.inf and not self._deepest():
            self.unpark(int(depth))

    def _trim(self) -> None:
        self.shrink(self.spec.most, "no nested call needs it", self._clock.seconds() - SURPLUS_STAY)
        if len(self.instances) > self.spec.most:
            self._trimming.set(SURPLUS_STAY, self._trim)

    def _fill_group(self, jobs: list[Job], instance: Instance) -> None:
        """Add waiting calls to the first. A job's `task` bounds its batch, once one has failed."""
        waiting, first = self.waiting, jobs[0]
        most = min(instance.group, -(-(len(waiting) + 1) // len(self._free)))
        if isinstance(first.task, int):
            most = min(most, first.task)
        room = instance.group_bytes - first.request.size
        for job in waiting:
            room -= job.request.size
            if len(jobs) >= most or room < 0 or job.task != first.task:
                break
            jobs.append(job)
        for job in jobs[1:]:
            del waiting[job]

    def _learn_traits(self, instance: Instance) -> None:
        """Only a worker that has loaded a function can tell if it is async, or takes requests."""
        slots = (self.spec.batch or instance.concurrency) * self.spec.most
        if self.capacity is not None and slots != self.capacity.slots:
            self.capacity.resize(slots, self.spec.most)
        if instance.takes_requests and not self.offer.http:
            # A dispatcher that took it for a plain function has left out parts of these.
            for job in list(self.waiting):
                if (http := job.request.http) and not is_whole(http) and job in self.waiting:
                    del self.waiting[job]
                    job.finish(Response(Code.UNAVAILABLE, message=STARTING))
        self.offer = replace(self.offer, http=instance.takes_requests)

    def _update_offer(self) -> None:
        ready = self.warm or not (self.spec.least or self.problem)
        self.offer = replace(self.offer, ready=ready)
        if (capacity := self.capacity) is not None:
            self.offer = replace(self.offer, cores=capacity.shown, workers=capacity.slots)
        self.on_change()

    def _set_problem(self, problem: str) -> None:
        self.problem = problem
        self._update_offer()
        self._scaler.changed(self)
        self.refuse(Code.UNAVAILABLE, problem)

    def _take_out(self, instance: Instance) -> None:
        instance.is_ready = False
        self._free.pop(instance, None)
        self.warm = any(other.is_ready for other in self.instances)

    def _remove(self, instance: Instance, reason: str) -> None:
        if self._was_healthy(instance):
            self._backoff.reset()
        self.instances.remove(instance)
        self._take_out(instance)
        self._leaving[instance] = []
        self._update_offer()
        self._scaler.removing(self, instance, reason)

    def _was_healthy(self, instance: Instance) -> bool:
        since = instance.ready_at
        return since is not None and (instance.has_worked or self._clock.seconds() > since + STEADY)

    def _failed_to_start(self, cause: str, private: bool) -> None:
        if cause != self._last_failure:
            self._log(cause)
        self._last_failure, self.resident.order = cause, None
        if not self.warm:
            self.recovering = not self.instances
            logs = f"`edged logs {shlex.quote(self.offer.name)}` shows why"
            where = logs if self.spec.on_line else "the computer's log says why"
            self._set_problem(f"{self.offer.name} cannot start: {where if private else cause}")

    def _pause_starts(self, at_once: bool = False) -> None:
        if not self._restart.pending:
            self._restart.set(0.0 if at_once else self._backoff.next(), self._replenish)

    def _replenish(self) -> None:
        while len(self.instances) < self.spec.least and self.may_grow:
            self.grow("it is always warm")
        self._scaler.review(self)

    def _end_stopping(self) -> None:
        while self._on_stopped and not self._leaving:
            self._on_stopped.pop(0)()

    def _log(self, line: str) -> None:
        log.warn("{name}: {line}", name=self.offer.name, line=line)
        if self.spec.on_line is not None:
            self.spec.on_line(f"edged: {line}")
