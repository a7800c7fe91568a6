"""A computer's deployed lambdas: their versions, their idle instances, and the news of them."""

import math
from collections.abc import Callable, Iterable

from edged.computer.instances.memory import MemoryAllocator
from edged.computer.instances.pool import LONG_CALL, InstancePool
from edged.computer.instances.spec import InstanceSpec
from edged.placement.scheme import Scheme
from edged.placement.settings import Capacity
from edged.placement.updates import Held, Order, Warmth
from edged.system.clock import Cancellable, Clock
from edged.telemetry.recorder import Recorder

UPKEEP = 2.0  # Between looks at what is warm, while anything is in use.
SPARE_STAY = 10.0  # For a further instance with no call, besides ten times its start-up.


class InstanceManager(MemoryAllocator):
    def __init__(self, name: str, capacity: Capacity, clock: Clock, recorder: Recorder) -> None:
        super().__init__(capacity.memory)
        self.name = name
        self.capacity = capacity
        self.pools: dict[str, InstancePool] = {}  # Those that serve.
        self.on_change: Callable[[Warmth], object] = lambda warmth: None
        self.seconds = clock.seconds
        self._clock = clock
        self._record = recorder.sink("events")
        self._record_warmth = recorder.sink("warmth")
        self._recorded: dict[str, tuple[int, int]] = {}  # Instances and bytes.
        self._removed: dict[InstancePool, Callable[[], object]] = {}
        self._told: Warmth | None = None
        self._timer: Cancellable | None = None
        self._due = self._upkeep_at = math.inf
        self._unsettled = self._settling = self._stopped = False

    def add(self, spec: InstanceSpec) -> InstancePool:
        """A runner for a version. It costs no process until it is called or warmed up."""
        return InstancePool(spec, self)

    def serve(self, pool: InstancePool) -> None:
        """Make this the version that the fleet hears of. It inherits the calls' history."""
        new, former = pool.resident, self.pools.get(pool.offer.name)
        if former is not None and former is not pool:
            old = former.resident
            new.calls, new.last_call, new.memo = old.calls, old.last_call, old.memo
            new.order, old.order = old.order, None
        self.pools[new.name] = pool
        self.changed(pool)

    def remove(self, pool: InstancePool, gone: Callable[[], object] = lambda: None) -> None:
        """Stop a version once it has answered the calls that it has. Give it no new ones."""
        if self.pools.get(pool.offer.name) is pool:
            del self.pools[pool.offer.name]
        pool.resident.order = None
        self._removed[pool] = gone
        self.changed(pool)

    def configure(self, capacity: Capacity) -> None:
        self.capacity, self.memory = capacity, capacity.memory
        self._upkeep_at = self.seconds()
        self._wake_by(self._upkeep_at)

    def use(self, scheme: Scheme) -> None:
        if scheme is self.scheme:
            return
        self.scheme = scheme
        for pool in (*self.pools.values(), *self._holding, *self._wanting):
            pool.resident.memo = None
        self._upkeep_soon(self.seconds())

    def obey(self, orders: Iterable[Order]) -> None:
        for order in orders:
            pool = self.pools.get(order.name)
            if pool is not None:
                pool.resident.order = order
                if order.hold and not pool.workers and pool.may_start(self.seconds()):
                    self._wanting.setdefault(pool, self.seconds())
                self.changed(pool)

    def forget_orders(self) -> None:
        """With the controller gone its forecasts grow stale, but what is pinned stays."""
        for pool in self.pools.values():
            if not self._pinned(pool):
                pool.resident.order = None
        self._upkeep_soon(self.seconds())

    def stop(self, done: Callable[[], object] = lambda: None) -> None:
        """End every instance, busy or not."""
        self._stopped, self._on_stopped = True, done
        self._wake_by(-math.inf)
        for pool in {**self._holding, **self._wanting}:
            pool.stop(f"{self.name} stopped")
        self._end_stopping()

    def warmth(self) -> Warmth:
        now = self.seconds()
        held = tuple(
            Held(
                pool.offer.name,
                pool.resident.footprint,
                pool.resident.start_up,
                self._worth(pool, now),
                pool.warm and not pool.closed,
                bool(pool.running) and pool.time_left(now) > LONG_CALL,
                pool.resident.order,
            )
            for pool in {**self._holding, **self._wanting}
            if self.pools.get(pool.offer.name) is pool
        )
        return Warmth(self.name, self.memory, self.capacity.labels, held)

    def called(self, pool: InstancePool) -> None:
        resident = pool.resident
        resident.calls += 1
        resident.last_call = self.seconds()
        self.scheme.called(resident, resident.last_call)
        if self._upkeep_at > resident.last_call + UPKEEP:
            self._upkeep_soon(resident.last_call)
        if pool.service_time > LONG_CALL and not pool.running:
            self.changed(pool)

    def attend(self, pool: InstancePool) -> None:
        if (pool.waiting or pool.watchers) and (not pool.workers or pool.grow_at() < math.inf):
            self._wanting.setdefault(pool, self.seconds())
            self._settle()
        elif (pool.closed or not pool.running) and (
            self._wanting or self._removed or self.used > self.memory
        ):
            self._settle()

    def changed(self, pool: InstancePool, event: str = "", detail: str = "") -> None:
        now = self.seconds()
        if pool.workers:
            self._holding[pool] = None
            self._upkeep_soon(now)
        elif pool in self._holding:
            del self._holding[pool]
            pool.resident.order = None
        if event:
            self._record((now, self.name, event, f"{pool.offer.name}: {detail}"))
            self._record_size(pool.offer.name, now)
        self._wake_by(now)

    def vacate(self, pool: InstancePool, size: int) -> Callable[[], None]:
        def vacated() -> None:
            pool.leaving -= 1
            self._leaving -= size
            self.used -= size
            self._unsettled = True
            self._wake_by(self.seconds())
            self._end_stopping()

        pool.leaving += 1
        self._leaving += size
        return vacated

    def _record_size(self, name: str, now: float) -> None:
        versions = [pool for pool in self._holding if pool.offer.name == name]
        count, size = sum(len(s.workers) for s in versions), sum(s.size for s in versions)
        old_count, old_size = self._recorded.pop(name, (0, 0))
        if count == old_count and abs(size - old_size) <= old_size / 50:
            size = old_size
        else:
            self._record_warmth((now, self.name, name, count, size))
        if count:
            self._recorded[name] = count, size

    def _end_stopping(self) -> None:
        if self._stopped and not self._holding and not self._leaving:
            done, self._on_stopped = self._on_stopped, lambda: None
            done()

    def _wake_by(self, due: float) -> None:
        if due < self._due:
            if self._timer is not None:
                self._timer.cancel()
            self._due, self._timer = due, None
            if not self._stopped:
                self._timer = self._clock.callLater(max(0.0, due - self.seconds()), self._wake)

    def _wake(self) -> None:
        self._timer, self._due = None, -math.inf  # What changes meanwhile is told below.
        now = self.seconds()
        if now + 1e-6 >= self._upkeep_at:
            self._upkeep(now)
        due = self._settle()
        self._due = math.inf
        self._wake_by(min(due, self._upkeep_at))
        warmth = self.warmth()
        if warmth != self._told:
            self._told = warmth
            self.on_change(warmth)

    def _upkeep_soon(self, now: float) -> None:
        self._upkeep_at = min(self._upkeep_at, now + min(UPKEEP, self.capacity.idle or UPKEEP))
        self._wake_by(self._upkeep_at)

    def _upkeep(self, now: float) -> None:
        """Weigh what has worked, and stop what has been idle for long enough."""
        due = math.inf
        for pool in list(self._holding):
            if pool.measure():
                self._record_size(pool.offer.name, now)
            resident, order = pool.resident, pool.resident.order
            if len(pool.workers) > 1:
                spare = self.capacity.idle or SPARE_STAY + 10 * resident.start_up
                pool.shrink(1, "its load fell", now - spare)
            if not pool.idle or pool.waiting or len(pool.workers) > 1:
                due = min(due, now + UPKEEP)
            elif not (order and order.hold):
                stay = self.capacity.idle or (order and order.stay) or self.scheme.stay(resident)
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
                self._drop_removed()
                due = self._share_out(self.seconds() + 1e-6)
        finally:
            self._settling = False
        self._wake_by(due)
        return due

    def _drop_removed(self) -> None:
        for pool in list(self._removed):
            if not (pool.waiting or pool.running):
                pool.stop("its version was replaced or removed")
                if not pool.leaving:
                    self._removed.pop(pool)()
