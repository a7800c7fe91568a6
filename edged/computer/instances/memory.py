"""Divides a computer's memory among deployed lambdas: what starts, and what is evicted for it."""

import math

from edged.calls import Code
from edged.computer.instances.pool import InstancePool, Scaler
from edged.computer.runner import Job
from edged.placement.foresight import Foresight
from edged.placement.scheme import Scheme
from edged.placement.settings import megabytes, too_large
from edged.placement.updates import PINNED

LONGEST_LINGER = 0.25
SWITCH_WAIT = 5.0  # For a new version that is warm to take over, if the old one cannot fit too.
PASSING = 2.0  # For so long, lambdas that fit may start before one that waits for more memory.


def time_slice(pool: InstancePool) -> float:
    """For how long a busy lambda keeps memory that another waits for."""
    return min(max(3 * pool.resident.start_up, 0.5), 10.0)


def linger(pool: InstancePool) -> float:
    """A pause this short does not end its time slice, as a caller may be about to call again."""
    return min(pool.resident.start_up / 4, LONGEST_LINGER)


def time_left(pool: InstancePool, now: float) -> float:
    """A guess at when its running calls end. One that is overdue may take as long again."""
    ages = (now - since for since in pool.running.values())
    return max((max(pool.service_time - age, age / 2) for age in ages), default=0.0)


def needs_start(pool: InstancePool) -> bool:
    """Whether some call could never run on the instances that it has."""
    return not pool.instances or (pool.makes_calls and pool.urgent() is not None)


def _awaited(pool: InstancePool) -> list[Job]:
    """The nested calls that wait for it to start an instance."""
    if pool.instances:
        return [job] if (job := pool.urgent()) else []
    return [job for job in pool.waiting if job.request.chain]


def grow_at(pool: InstancePool) -> float:
    """When its queue will have cost as much waiting as a further instance takes to start."""
    instances, each = pool.instances, pool.offer.workers / pool.spec.most
    if pool.paused or len(instances) >= pool.spec.most or not (pool.warm and pool.may_grow):
        return math.inf
    unserved = len(pool.waiting) - each * sum(not other.is_ready for other in instances)
    if unserved <= 0:
        return math.inf
    since = max(next(iter(pool.waiting)).arrival, pool.warm_since)
    queue = unserved * pool.service_time / (each * len(instances))
    # A queue that is short but never ends is worth an instance too.
    busy_since = max(pool.busy_since, *(other.ready_at or math.inf for other in instances))
    start_up = pool.resident.start_up
    return min(since + max(0.0, start_up / 4 - queue), busy_since + start_up / 2)


class MemoryAllocator(Scaler):
    """The part of an `InstanceManager` that needs no timer."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.used = 0  # By instances that are starting, warm or stopping.
        self.scheme: Scheme = Foresight()
        self._leaving = 0  # The bytes of those that are stopping.
        self._holding: dict[InstancePool, None] = {}  # Those that have instances.
        self._wanting: dict[InstancePool, float] = {}  # Those that want one, and since when.
        self._paused: list[InstancePool] = []

    def _allocate(self, now: float) -> float:
        """Start and stop what can be. Returns when time alone may change the outcome."""
        pausing: list[InstancePool] = []
        due = self._reclaim(now, pausing)
        # Nested calls go first, since the others may be waiting for their callers' memory.
        for pool, since in sorted(self._wanting.items(), key=lambda item: not _awaited(item[0])):
            if needs_start(pool) and pool in self._wanting and (not pausing or _awaited(pool)):
                due = min(due, retry_at := self._start(pool, since, now, pausing))
                # What has been evicted for it is freed one instance at a time.
                waits = retry_at < math.inf or (self._leaving and pool in self._wanting)
                if waits and now > since + PASSING and not self._successor(pool, now):
                    break
        for pool in list(self._wanting):
            if not needs_start(pool):
                due = min(due, self._grow(pool, now))
        if pausing != self._paused:
            resumed = [pool for pool in self._paused if pool not in pausing]
            self._paused = pausing
            for pool in (*pausing, *resumed):
                pool.paused = pool in pausing
                self.changed(pool)
                pool.assign()
        return due

    def _reclaim(self, now: float, pausing: list[InstancePool]) -> float:
        """If instances have grown past the limit, evict idle lambdas and then pause busy ones."""
        if self.used - self._leaving > self.memory:
            self._evict(self._evictable(None, now, PINNED), 0, "instances had grown", now)
        # An instance that starts does so in memory that is free, or else it starts again.
        starting = (i for pool in self._holding for i in pool.instances if i.ready_at is None)
        if self.used - self._leaving <= self.memory or next(starting, None):
            return math.inf
        return self._preempt(None, 0, -math.inf, now, pausing)

    def _start(
        self, pool: InstancePool, since: float, now: float, pausing: list[InstancePool]
    ) -> float:
        """Give a cold lambda its first instance. If busy ones must make way, list them."""
        resident, order, size = pool.resident, pool.resident.order, pool.resident.footprint
        needed, ordered = bool(pool.waiting or pool.watchers), bool(order and order.hold)
        if not (pool.may_grow and (needed or ordered or pool.recovering)):
            del self._wanting[pool]
            return math.inf
        if not (needed or ordered):  # A replacement that no call waits for evicts nothing.
            if self.used + size <= self.memory:
                del self._wanting[pool]
                pool.grow("its last instance failed")
            return math.inf
        pinned = self.used - self._leaving - sum(self._rivals(pool).values())
        if size + pinned > self.memory and (awaited := _awaited(pool)) and self._callers():
            del self._wanting[pool]
            cause = (
                f"{resident.name} cannot start: {too_large(size, self.memory)}; {megabytes(pinned)}"
                f" of that cannot be freed while {self._callers()} waits for a nested call"
            )
            pool.refuse(Code.OVERLOADED, cause, awaited)
            return math.inf
        if size + pinned > self.memory:
            del self._wanting[pool]
            resident.order, pool.recovering = None, False
            cause = too_large(size, self.memory)
            if pinned:
                cause += f", of which lambdas that are always warm hold {megabytes(pinned)}"
            pool.tell_watchers(cause)
            pool.refuse(Code.OVERLOADED, f"{resident.name} cannot start: {cause}")
            return math.inf
        limit = PINNED if needed else self._worth(pool, now)
        evictable = self._evictable(pool, now, limit)
        if self._evict(evictable, size, f"{resident.name} needed the room", now):
            if self.used + size <= self.memory:
                del self._wanting[pool]
                reason = "a call needs it" if pool.waiting else "it was told to warm up"
                pool.grow(reason if needed else "the controller asked")
            return math.inf
        if successor := self._successor(pool, now):
            return successor.warm_since + SWITCH_WAIT if successor.warm else math.inf
        if limit < PINNED:
            del self._wanting[pool]
            resident.order = None
            return math.inf
        return self._preempt(pool, size, since, now, pausing)

    def _preempt(
        self,
        taker: InstancePool | None,
        size: int,
        since: float,
        now: float,
        pausing: list[InstancePool],
    ) -> float:
        """Pause enough of the busy lambdas whose time slice has ended."""
        due, over, rivals = math.inf, [], self._rivals(taker)
        arrival = next(iter(taker.waiting)).arrival if taker and taker.waiting else now
        for rival in (each for each in rivals if each.warm and rivals[each]):
            ends = max(since, rival.warm_since) + time_slice(rival)
            if taker and taker.waiting and rival.is_catching_up and not rival.paused:
                ends = max(ends, min(now + LONGEST_LINGER, _last_start(taker)))
            if ends > now and not (taker and _replaces(taker, rival)):
                lingers = rival.used_at + linger(rival)
                due = min(due, ends, lingers if rival.idle and lingers > now else math.inf)
            elif not _has_straggler(rival, arrival, now):  # Else pausing would starve both.
                over.append(rival)
        short = self.used - self._leaving + size - self.memory
        if sum(rivals[rival] for rival in over) >= short:
            chosen = []
            for rival in sorted(over, key=lambda each: (not each.paused, time_left(each, now))):
                if short > 0:
                    chosen.append(rival)
                    short -= rivals[rival]
            # Callers stop first, since they may need the others in order to finish.
            callers = [] if taker and _awaited(taker) else list(filter(_is_blocked, chosen))
            pausing += callers or chosen
        return due

    def _grow(self, pool: InstancePool, now: float) -> float:
        while (due := grow_at(pool)) <= now:
            size = pool.resident.footprint
            cold = any(not (other.instances or other.recovering) for other in self._wanting)
            # Against another lambda's only instance, the queue must outlast its time slice.
            waited = now - max(next(iter(pool.waiting)).arrival, pool.warm_since)
            spare = [p for p in self._evictable(pool, now, PINNED) if time_slice(p) <= waited]
            if pool.makes_calls:  # The lambdas that it calls need their memory first.
                spare = []
                cold |= not any(each.answers or each.awaits for each in pool.instances)
            reason = f"{pool.offer.name} needed a further instance"
            if cold or not self._evict(spare, size, reason, now) or self.used + size > self.memory:
                return math.inf
            pool.grow(f"{len(pool.waiting)} calls wait")
        if due == math.inf:
            self._wanting.pop(pool, None)
        return due

    def _evictable(
        self, taker: InstancePool | None, now: float, limit: float
    ) -> list[InstancePool]:
        """The lambdas that can go now and are worth less than `limit`, the least first."""
        ranks, spared = {}, (taker, taker and self._successor(taker, now))
        for pool in self._holding:
            quiet = pool.paused or pool.used_at + linger(pool) <= now
            if pool.idle and quiet and pool not in spared and not self._keeps_out(pool, taker):
                worth = self._worth(pool, now)
                if worth < limit or limit == PINNED:
                    ranks[pool] = worth, pool.used_at
        return sorted(ranks, key=ranks.__getitem__)

    def _evict(self, evictable: list[InstancePool], size: int, reason: str, now: float) -> bool:
        """Make room for so many bytes. Nothing is evicted in vain, unless memory is overdrawn."""

        def short() -> int:
            return self.used - self._leaving + size - self.memory

        for pool in list(self._holding):
            while short() > 0 and (count := len(pool.instances)) > 1:
                pool.shrink(count - 1, reason)
                if len(pool.instances) == count:
                    break
        if size and sum(pool.size for pool in evictable) < short():
            return False
        for pool in evictable:
            if short() > 0:
                self.scheme.evicted(pool.resident, now)
                self._wanting.pop(pool, None)  # Its waiting calls go to the back.
                pool.shrink(0, reason)
                self.review(pool)
        return True

    def _rivals(self, taker: InstancePool | None) -> dict[InstancePool, int]:
        """The bytes that each lambda could give up. A pinned one keeps its first instance.

        An instance that waits for a nested call gives up nothing for one, or both would wait.
        """
        rivals, is_awaited = {}, taker is not None and bool(_awaited(taker))
        for other in self._holding:
            pinned = other.instances[0].size if self._keeps_out(other, taker) else 0
            blocked = sum(each.size for each in other.instances if each.awaits and is_awaited)
            rivals[other] = other.size - max(pinned, blocked)
        return rivals

    def _callers(self) -> str:
        return " and ".join(pool.offer.name for pool in filter(_is_blocked, self._holding))

    def _successor(self, pool: InstancePool, now: float) -> InstancePool | None:
        """A newer version that is about to take over its calls, and must not be evicted for it."""
        for other in self._holding:
            overdue = other.warm and now >= other.warm_since + SWITCH_WAIT
            if _replaces(other, pool) and not overdue:
                return other
        return None

    def _worth(self, pool: InstancePool, now: float) -> float:
        order = pool.resident.order
        return order.worth if order else self.scheme.worth(pool.resident, now)

    def _pinned(self, pool: InstancePool) -> bool:
        return pool.resident.order is not None and pool.resident.order.worth == PINNED

    def _keeps_out(self, holder: InstancePool, taker: InstancePool | None) -> bool:
        """A pinned lambda makes way only for another version of itself."""
        return self._pinned(holder) and not (taker and taker.offer.name == holder.offer.name)


def _is_blocked(pool: InstancePool) -> bool:
    return any(instance.awaits for instance in pool.instances)


def _last_start(pool: InstancePool) -> float:
    """When it must get memory, with a margin, if its oldest call is to be answered in time."""
    return next(iter(pool.waiting)).deadline - pool.resident.start_up - time_slice(pool)


def _replaces(new: InstancePool, old: InstancePool) -> bool:
    return new.offer.name == old.offer.name and new.offer.revision > old.offer.revision


def _has_straggler(pool: InstancePool, before: float, now: float) -> bool:
    """Whether its one instance has a call, begun before then, that runs far longer than is usual.

    Later calls do not count, or a chain of long ones would keep the memory for ever.
    """
    began = next(iter(pool.running.values()), now)
    overdue = now - began > max(time_slice(pool), 4 * pool.service_time)
    return len(pool.instances) == 1 and overdue and began <= before
