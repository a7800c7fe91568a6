"""Scales the pools of deployed lambdas, counts their memory, and reports what is warm."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from edged.calls import DEFAULT_TIMEOUT
from edged.computer.instances.memory import MemoryAllocator, grow_at, needs_start, time_left
from edged.computer.instances.monitor import BUSY, MemoryMonitor, Sampler, Sizes, sample_now
from edged.computer.instances.pool import LONG_CALL, InstancePool
from edged.computer.instances.spec import Instance, InstanceSpec
from edged.computer.runner import Job
from edged.placement.scheme import Scheme
from edged.placement.settings import Capacity, too_large
from edged.placement.updates import PINNED, USUAL_FOOTPRINT, USUAL_START_UP, Held, Order, Warmth
from edged.system.clock import Clock, Timer
from edged.telemetry.recorder import Recorder

UPKEEP = 2.0  # Between looks at what is warm, while anything is in use.
SPARE_STAY = 10.0  # For a further instance with no call, besides ten times its start-up.
QUICKEST_START_UP = 0.001
_SMOOTHING = 0.3
_BRIEF_PEAK = "if it needs that only while it loads, set its `footprint` to what it keeps"


class InstanceManager(MemoryAllocator):
    def __init__(
        self,
        name: str,
        capacity: Capacity,
        clock: Clock,
        recorder: Recorder,
        sampler: Sampler = sample_now,
    ) -> None:
        super().__init__(capacity.memory)
        self.name = name
        self.capacity = capacity
        self.pools: dict[str, InstancePool] = {}  # Those that serve.
        self.on_change: Callable[[Warmth], object] = lambda warmth: None
        self.clock = clock
        self._seconds = clock.seconds
        self._record = recorder.sink("events")
        self._record_warmth = recorder.sink("warmth")
        self._recorded: dict[str, tuple[int, int]] = {}  # Instances and bytes.
        self._all: dict[InstancePool, None] = {}  # Those on trial, and those finishing, too.
        self._reported: Warmth | None = None
        self._timer = Timer(clock)
        self._upkeep_at = math.inf
        self._sampler = sampler
        self._monitor = MemoryMonitor(clock, sampler)
        self._unsettled = self._settling = self._stopped = False

    def add(self, spec: InstanceSpec) -> InstancePool:
        """The pool of a version. It costs no process until it is called or warmed up."""
        terms, offer = spec.terms, spec.offer
        former = self.pools.get(offer.name)
        # Until it is measured, a version is taken to be as large as the one before it.
        guess = min(former.resident.footprint if former else USUAL_FOOTPRINT, self.memory)
        footprint = terms.footprint or offer.footprint or guess
        start_up = terms.start_up or offer.start_up or USUAL_START_UP
        offer = replace(offer, footprint=footprint, start_up=start_up)
        pool = InstancePool(replace(spec, offer=offer, least=0), self.clock, self)
        self._all[pool] = None
        return pool

    def serve(self, pool: InstancePool) -> None:
        """Make this the version that the fleet hears of. It inherits the calls' history."""
        new, former = pool.resident, self.pools.get(pool.offer.name)
        if former is not None and former is not pool:
            old = former.resident
            new.calls, new.last_call, new.memo = old.calls, old.last_call, old.memo
            new.order, old.order = old.order, None
        timeout = pool.spec.offer.timeout
        if new.start_up > DEFAULT_TIMEOUT / 3:  # Or no call would outlast a cold start.
            timeout = (timeout or DEFAULT_TIMEOUT) + 2 * new.start_up
        offer = replace(pool.offer, footprint=new.footprint, start_up=new.start_up)
        pool.offer = replace(offer, timeout=timeout)
        self.pools[new.name] = pool
        self.changed(pool)

    def remove(self, pool: InstancePool, gone: Callable[[], object] = lambda: None) -> None:
        """Stop a version once it has answered the calls that it has. Give it no new ones."""
        serving = self.pools.get(pool.offer.name)
        if serving is pool:
            del self.pools[pool.offer.name]
        elif serving and (pool.paused or not pool.warm) and serving.offer.http == pool.offer.http:
            pool.hand_over(serving)  # It would have to start again, and perhaps evict the other.
        pool.resident.order = None
        pool.retire("its version was replaced or removed", partial(self._forget, pool, gone))
        self.changed(pool)

    def busy_before(self, pool: InstancePool) -> list[InstancePool]:
        """If a lambda waits for memory, those whose running calls may be the reason."""
        waits = pool in self._wanting and not pool.instances
        return [other for other in self._holding if other.running] if waits else []

    def configure(self, capacity: Capacity) -> None:
        self.capacity, self.memory = capacity, capacity.memory
        self._upkeep_at = self._seconds()
        self._wake_by(self._upkeep_at)

    def use(self, scheme: Scheme) -> None:
        if scheme is not self.scheme:
            self.scheme = scheme
            for pool in self._all:
                pool.resident.memo = None
            self._upkeep_soon(self._seconds())

    def obey(self, orders: Iterable[Order]) -> None:
        for order in orders:
            pool = self.pools.get(order.name)
            # A lambda's own `idle` overrides the controller's forecasts.
            if pool is not None and (order.worth == PINNED or not pool.spec.terms.idle):
                pool.resident.order = order
                if order.hold and not pool.instances and pool.may_grow:
                    self._wanting.setdefault(pool, self._seconds())
                self.changed(pool)

    def forget_orders(self) -> None:
        """With the controller gone its forecasts grow stale, but what is pinned stays."""
        for pool in self.pools.values():
            if not self._pinned(pool):
                pool.resident.order = None
        self._upkeep_soon(self._seconds())

    def stop(self, done: Callable[[], object] = lambda: None) -> None:
        """End every instance, busy or not."""
        self._stopped = True
        self._timer.cancel()
        left: set[InstancePool | None] = {None, *self._all}

        def stopped(pool: InstancePool | None) -> None:
            left.remove(pool)
            if not left:
                done()

        for pool in list(self._all):
            pool.stop(f"{self.name} stopped", partial(stopped, pool))
        stopped(None)

    def warmth(self) -> Warmth:
        now = self._seconds()
        held = tuple(
            Held(
                pool.offer.name,
                pool.resident.footprint,
                pool.resident.start_up,
                self._worth(pool, now),
                pool.warm and not pool.paused,
                bool(pool.running) and time_left(pool, now) > LONG_CALL,
                pool.resident.order,
            )
            for pool in {**self._holding, **self._wanting}
            if self.pools.get(pool.offer.name) is pool and not pool.problem
        )
        return Warmth(self.name, self.memory, self.capacity.labels, held)

    def called(self, pool: InstancePool, job: Job) -> None:
        resident = pool.resident
        resident.calls += 1
        now = resident.last_call = self._seconds()
        self.scheme.called(resident, now)
        if self._upkeep_at > now + UPKEEP:
            self._upkeep_soon(now)
        if now > pool.used_at + BUSY and not pool.running:
            for instance in pool.instances:
                self._monitor.hurry(instance)
        if pool.service_time > LONG_CALL and not pool.running:
            self.changed(pool)

    def review(self, pool: InstancePool) -> None:
        if needs_start(pool):
            if pool.waiting or pool.watchers or pool.recovering:
                self._wanting.setdefault(pool, self._seconds())
                self._settle()
        elif pool.waiting and (due := grow_at(pool)) < math.inf:
            now = self._seconds()
            self._wanting.setdefault(pool, now)
            if due <= now:
                self._settle()
            else:
                self._wake_by(due)
        elif (pool.paused or not pool.running) and (self._wanting or self.used > self.memory):
            self._settle()

    def blocked(self, pool: InstancePool) -> None:
        if self._wanting:
            self._settle()

    def changed(self, pool: InstancePool) -> None:
        now = self._seconds()
        if pool.instances:
            self._upkeep_soon(now, pool.spec.terms.idle)
        self._wake_by(now)

    def adding(self, pool: InstancePool, instance: Instance, reason: str) -> None:
        instance.size = pool.resident.footprint
        self.used += instance.size
        self._holding[pool] = None
        self._record_event(pool, "start", reason)
        if pool.spec.terms.footprint is None and pool.spec.measured:
            self._monitor.watch(instance, partial(self._measured, pool, instance))

    def started(self, pool: InstancePool, instance: Instance, go_on: Callable[[], None]) -> None:
        took = max(self._seconds() - instance.created_at, pool.spec.terms.start_up)

        def sampled(sizes: Sizes) -> None:
            if sizes[0] and instance in pool.instances:
                self._measured(pool, instance, sizes[0], loaded=True)
            if instance in pool.instances:
                resident, pool.starts = pool.resident, pool.starts + 1
                weight = max(1 / pool.starts, _SMOOTHING)
                resident.start_up += weight * (max(took, QUICKEST_START_UP) - resident.start_up)
                go_on()
                self._monitor.hurry(instance)

        if pool.spec.terms.footprint is None and pool.spec.measured:
            self._sampler([instance], sampled)
        else:
            sampled([None])

    def removing(self, pool: InstancePool, instance: Instance, reason: str) -> None:
        self._monitor.forget(instance)
        self._leaving += instance.size
        if not pool.instances:
            del self._holding[pool]
            if not pool.recovering:
                pool.resident.order = None
        self._record_event(pool, "stop", reason)

    def removed(self, instance: Instance) -> None:
        self._leaving -= instance.size
        self.used -= instance.size
        self._unsettled = True
        self._wake_by(self._seconds())

    def _forget(self, pool: InstancePool, gone: Callable[[], object]) -> None:
        del self._all[pool]
        gone()

    def _measured(
        self, pool: InstancePool, instance: Instance, held: int, loaded: bool = False
    ) -> None:
        resident, starting = pool.resident, instance.ready_at is None
        growth, instance.held = max(0, held - (instance.held or held)), held
        size = held
        if loaded or not starting:
            instance.peak = max(instance.peak, held)
            # Only a first call shows what it needs, and instances share pages with each other.
            sure = len(pool.instances) == 1 and (instance.answers or (loaded and not pool.starts))
            before = 0 if sure else resident.footprint
            resident.footprint = min(max(before, instance.peak), self.memory)
        if not instance.answers:  # What it may reach by the next sample.
            size = max(held, min(held + (0 if loaded else growth), self.memory), resident.footprint)
        self.used += size - instance.size
        instance.size = size
        if starting and held > self.memory:
            resident.footprint = self.memory
            pool.lost(instance, f"{too_large(held, self.memory)}; {_BRIEF_PEAK}")
            pool.recovering = False  # Only a call is worth another try.
            instance.stop()
            return
        if self.used > self.memory or self._wanting:
            self._settle()
        over = self.used - self._leaving - size + held > self.memory
        if over and starting and held > resident.footprint and instance in pool.instances:
            resident.footprint = held  # So the next start waits until busy lambdas have made way.
            pool.abort(instance, "it outgrew the free memory, and will start again")
        elif self._record_size(resident.name, self._seconds()):
            self.changed(pool)

    def _record_event(self, pool: InstancePool, event: str, detail: str) -> None:
        self._record((self._seconds(), self.name, event, f"{pool.offer.name}: {detail}"))
        self._record_size(pool.offer.name, self._seconds())
        self.changed(pool)

    def _record_size(self, name: str, now: float) -> bool:
        """Returns whether it has changed enough to be recorded."""
        versions = [pool for pool in self._holding if pool.offer.name == name]
        count, size = sum(len(p.instances) for p in versions), sum(p.size for p in versions)
        old_count, old_size = self._recorded.pop(name, (0, 0))
        if changed := count != old_count or abs(size - old_size) > old_size / 50:
            self._record_warmth((now, self.name, name, count, size))
        if count:
            self._recorded[name] = count, size if changed else old_size
        return changed

    def _wake_by(self, due: float) -> None:
        if not self._stopped:
            self._timer.set_by(due, self._wake)

    def _wake(self) -> None:
        now = self._seconds()
        if now + 1e-6 >= self._upkeep_at:
            self._upkeep(now)
        due = self._settle()
        self._timer.cancel()  # What has changed meanwhile is reported below.
        self._wake_by(min(due, self._upkeep_at))
        warmth = self.warmth()
        if warmth != self._reported:
            self._reported = warmth
            self.on_change(warmth)

    def _upkeep_soon(self, now: float, idle: float | None = None) -> None:
        self._upkeep_at = min(
            self._upkeep_at, now + min(UPKEEP, idle or self.capacity.idle or UPKEEP)
        )
        self._wake_by(self._upkeep_at)

    def _upkeep(self, now: float) -> None:
        """Stop the instances that have been idle for long."""
        due = math.inf
        for pool in list(self._holding):
            resident, order = pool.resident, pool.resident.order
            idle = pool.spec.terms.idle or self.capacity.idle
            if len(pool.instances) > 1:
                spare = idle or SPARE_STAY + 10 * resident.start_up
                pool.shrink(1, "its load fell", now - spare)
            if not pool.idle or pool.waiting or len(pool.instances) > 1:
                due = min(due, now + min(UPKEEP, idle or UPKEEP))
            elif not (order and order.hold):
                stay = idle or (order and order.stay) or self.scheme.stay(resident)
                if now + 1e-6 >= pool.used_at + stay:
                    pool.shrink(0, f"it was idle for {now - pool.used_at:.0f} s")
                else:
                    due = min(due, pool.used_at + stay)
        self._upkeep_at = min(due, now + UPKEEP) if self.used > self.memory else due

    def _settle(self) -> float:
        """Start and stop what can be. Returns when it should be tried again."""
        self._unsettled = True
        due = math.inf
        if self._settling or self._stopped:
            return due
        self._settling = True
        try:
            while self._unsettled:
                self._unsettled = False
                due = self._allocate(self._seconds() + 1e-6)
        finally:
            self._settling = False
        self._wake_by(due)
        return due
