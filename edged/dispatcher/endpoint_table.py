"""Which computers a dispatcher knows, and what each offers."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from edged.calls import Handler, Offer
from edged.dispatcher.pool import Pool
from edged.policies.base import Computer, Policy
from edged.system.clock import Clock

LAPSE_TIME = 600.0  # For which a lambda whose computers have gone is expected back.
_MAX_LAPSED = 1024


class _Lapse(NamedTuple):
    """When a lambda lost its last computer."""

    time: float
    http: bool


class TableObserver:
    def pool_changed(self, name: str, pool: Pool) -> None:
        """A computer has made, changed or dropped its offer of a lambda."""

    def computer_removed(self, computer: Computer, now: float) -> None:
        """A computer has left, and has no attempt under way."""


class EndpointTable:
    def __init__(self, clock: Clock, policy: Policy) -> None:
        self.computers: dict[str, Computer] = {}
        self.pools: dict[str, Pool] = {}
        self.unreachable: set[Computer] = set()
        self.leaving: set[Computer] = set()  # Gone, but with attempts still under way.
        # What clients must know: which lambdas opt out of retries, or have a timeout of their own.
        self.notices: dict[str, Offer] = {}
        self._lapsed: dict[str, _Lapse] = {}
        self.observers: list[TableObserver] = []
        self._clock = clock
        self._policy = policy
        self._free_indexes: list[int] = []

    def join(
        self, name: str, offers: Iterable[Offer] | dict[str, Offer], link: Handler, hops: int = 0
    ) -> None:
        """Add a computer, or change a known one and keep what was learnt of it."""
        computer = self.computers.get(name)
        is_new = computer is None
        if computer is None:
            in_use = len(self.computers) + len(self.leaving)
            index = self._free_indexes.pop() if self._free_indexes else in_use
            computer = self.computers[name] = Computer(name, index, link)
        computer.link, computer.hops = link, hops
        if not isinstance(offers, dict):  # A dict is kept, so that the lab's tables share it.
            offers = {offer.name: offer for offer in offers}
        self._set_offers(computer, offers)
        if is_new:
            self._policy.added(computer, self._clock.seconds())

    def leave(self, name: str) -> None:
        """Send a computer no more calls. Those under way may still be answered."""
        computer = self.computers.pop(name, None)
        if computer is not None:
            self._set_offers(computer, {})
            self.unreachable.discard(computer)
            self.leaving.add(computer)
            self.release(computer)

    def release(self, computer: Computer) -> None:
        """Forget a computer that has left, once nothing is under way there."""
        if computer.in_flight == 0 and computer in self.leaving:
            self.leaving.remove(computer)
            self._policy.removed(computer, self._clock.seconds())
            for observer in self.observers:
                observer.computer_removed(computer, self._clock.seconds())
            self._free_indexes.append(computer.index)

    def set_reachable(self, name: str, reachable: bool) -> None:
        computer = self.computers.get(name)
        if computer is not None and reachable == (computer in self.unreachable):
            self.unreachable ^= {computer}
            for lambda_name in computer.offers:
                self.pools[lambda_name].stale_at = -inf

    def has_lapsed(self, name: str) -> bool:
        """Whether a lambda that nobody offers lately went with its computer, not by a reload."""
        lapse = self._lapsed.get(name)
        return lapse is not None and self._clock.seconds() - lapse.time < LAPSE_TIME

    def expect_no_return(self, name: str) -> None:
        """It was removed or replaced on purpose."""
        self._lapsed.pop(name, None)

    def takes_requests(self, name: str) -> bool | None:
        """Whether a lambda takes whole HTTP requests, or may once loaded. None if it is unknown."""
        pool = self.pools.get(name)
        if pool is not None:
            return bool(pool.takers) or not pool.ready
        return self._lapsed[name].http if self.has_lapsed(name) else None

    def _set_offers(self, computer: Computer, offers: dict[str, Offer]) -> None:
        for name in computer.offers.keys() - offers.keys():
            self.pools[name].remove(computer)
            self._pool_changed(name)
            if not self.pools[name].members:
                del self.pools[name]
                self._lapsed.pop(name, None)
                if not offers:
                    self._lapsed[name] = _Lapse(self._clock.seconds(), computer.offers[name].http)
        while len(self._lapsed) > _MAX_LAPSED:
            del self._lapsed[next(iter(self._lapsed))]
        for name, offer in offers.items():
            if name not in self.pools:
                self.pools[name] = Pool(self.unreachable, self._policy)
            if computer.offers.get(name) != offer:
                self.pools[name].add(computer, offer)
                self._pool_changed(name)
        computer.offers = offers

    def _pool_changed(self, name: str) -> None:
        pool = self.pools[name]
        for observer in self.observers:
            observer.pool_changed(name, pool)
        if pool.no_retry or pool.timeout:
            self.notices[name] = Offer(name, retry=not pool.no_retry, timeout=pool.timeout)
        else:
            self.notices.pop(name, None)
