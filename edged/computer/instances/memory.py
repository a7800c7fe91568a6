"""Sharing out a computer's memory: what starts, what makes way for it, and whose turn it is."""

import math

from edged.calls import Code
from edged.computer.instances.pool import InstancePool
from edged.placement.foresight import Foresight
from edged.placement.scheme import Scheme
from edged.placement.settings import megabytes, too_large
from edged.placement.updates import PINNED

LONGEST_LINGER = 0.25


def turn(pool: InstancePool) -> float:
    """For how long a busy lambda keeps memory that another waits for."""
    return min(max(3 * pool.resident.start_up, 0.5), 10.0)


def linger(pool: InstancePool) -> float:
    """A pause this short does not end its turn, since a caller may be about to call again."""
    return min(pool.resident.start_up / 4, LONGEST_LINGER)


class MemoryAllocator:
    """The part of a keeper that needs no timer."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.used = 0  # By instances that are starting, warm or stopping.
        self.scheme: Scheme = Foresight()
        self._leaving = 0  # The bytes of those that are stopping.
        self._holding: dict[InstancePool, None] = {}
        self._wanting: dict[InstancePool, float] = {}  # An instance, since when.
        self._closed: list[InstancePool] = []

    def _share_out(self, now: float) -> float:
        """Start and stop what can be. Returns when time alone may change the outcome."""
        if self.used - self._leaving > self.memory:
            self._evict(self._spare(None, now, PINNED), 0, "instances had grown", now)
        due = math.inf
        closing: list[InstancePool] = []
        for pool, since in list(self._wanting.items()):
            if not (pool.workers or closing):
                due = min(due, self._start(pool, since, now, closing))
        for pool in list(self._wanting):
            if pool.workers:
                due = min(due, self._grow(pool, now))
        if closing != self._closed:
            opened = [pool for pool in self._closed if pool not in closing]
            self._closed = closing
            for pool in (*closing, *opened):
                pool.set_closed(pool in closing)
        return due

    def _start(
        self, pool: InstancePool, since: float, now: float, closing: list[InstancePool]
    ) -> float:
        """Give a cold lambda its first instance. If busy ones must make way, list them."""
        resident, order = pool.resident, pool.resident.order
        needed = bool(pool.waiting or pool.watchers)
        if not (needed or (order and order.hold)):
            del self._wanting[pool]
            return math.inf
        size = resident.footprint
        # What each could give up. A pinned lambda keeps its first instance.
        rivals = {
            other: other.size - (other.workers[0].size if self._keeps_out(other, pool) else 0)
            for other in self._holding
        }
        pinned = self.used - self._leaving - sum(rivals.values())
        if size + pinned > self.memory:
            del self._wanting[pool]
            resident.order = None
            cause = too_large(size, self.memory)
            if pinned:
                cause += f", of which lambdas that are always warm hold {megabytes(pinned)}"
            pool.refuse(Code.OVERLOADED, cause)
            return math.inf
        limit = PINNED if needed else self._worth(pool, now)
        spare = self._spare(pool, now, limit)
        if self._evict(spare, size, f"{resident.name} needed the room", now):
            if self.used + size <= self.memory:
                del self._wanting[pool]
                reason = "a call needs it" if pool.waiting else "it was told to warm up"
                pool.grow(reason if needed else "the controller asked")
            return math.inf
        if limit < PINNED:
            del self._wanting[pool]
            resident.order = None
            return math.inf
        return self._take_turns(size, since, now, rivals, closing)

    def _take_turns(
        self,
        size: int,
        since: float,
        now: float,
        rivals: dict[InstancePool, int],
        closing: list[InstancePool],
    ) -> float:
        due, over = math.inf, []
        for rival in (each for each in rivals if each.warm and rivals[each]):
            ends = max(since, rival.warm_since) + turn(rival)
            if ends <= now:
                # Behind a call that may never end, closing would only starve both lambdas.
                if not rival.has_straggler(now, turn(rival)):
                    over.append(rival)
            else:
                lingers = rival.used_at + linger(rival)
                due = min(due, ends, lingers if rival.idle and lingers > now else math.inf)
        short = self.used - self._leaving + size - self.memory
        if sum(rivals[rival] for rival in over) >= short:
            for rival in sorted(over, key=lambda r: (not r.closed, r.time_left(now))):
                if short > 0:
                    closing.append(rival)
                    short -= rivals[rival]
        return due

    def _grow(self, pool: InstancePool, now: float) -> float:
        while (due := pool.grow_at()) <= now:
            size = pool.resident.footprint
            cold = any(not other.workers for other in self._wanting)
            # Against another lambda's only instance, the queue must outlast its turn.
            waited = now - max(next(iter(pool.waiting)).arrival, pool.warm_since)
            spare = self._spare(pool, now, PINNED)
            spare = [other for other in spare if turn(other) <= waited]
            reason = f"{pool.offer.name} needed a further instance"
            if cold or not self._evict(spare, size, reason, now) or self.used + size > self.memory:
                return math.inf
            pool.grow(f"{len(pool.waiting)} calls wait")
        if due == math.inf:
            self._wanting.pop(pool, None)
        return due

    def _spare(self, taker: InstancePool | None, now: float, limit: float) -> list[InstancePool]:
        """The lambdas that can go now and are worth less than `limit`, the least first."""
        ranks = {}
        for pool in self._holding:
            paused = pool.closed or pool.used_at + linger(pool) <= now
            if pool.idle and paused and pool is not taker and not self._keeps_out(pool, taker):
                worth = self._worth(pool, now)
                if worth < limit or limit == PINNED:
                    ranks[pool] = worth, pool.used_at
        return sorted(ranks, key=ranks.__getitem__)

    def _evict(self, spare: list[InstancePool], size: int, reason: str, now: float) -> bool:
        """Make room for so many bytes. Nothing goes in vain, unless memory is overdrawn."""

        def short() -> int:
            return self.used - self._leaving + size - self.memory

        for pool in list(self._holding):
            while short() > 0 and (count := len(pool.workers)) > 1:
                pool.shrink(count - 1, reason)
                if len(pool.workers) == count:
                    break
        if size and sum(pool.size for pool in spare) < short():
            return False
        for pool in spare:
            if short() > 0:
                self.scheme.evicted(pool.resident, now)
                self._wanting.pop(pool, None)  # Its waiting calls go to the back.
                pool.shrink(0, reason)
                pool.fill()
        return True

    def _worth(self, pool: InstancePool, now: float) -> float:
        order = pool.resident.order
        return order.worth if order else self.scheme.worth(pool.resident, now)

    def _pinned(self, pool: InstancePool) -> bool:
        return pool.resident.order is not None and pool.resident.order.worth == PINNED

    def _keeps_out(self, holder: InstancePool, taker: InstancePool | None) -> bool:
        """A pinned lambda makes way only for another version of itself."""
        return self._pinned(holder) and not (taker and taker.offer.name == holder.offer.name)
