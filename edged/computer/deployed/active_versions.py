"""Tracks which version of each deployed lambda is serving, and which is staged to follow it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from twisted.internet.defer import Deferred

from edged.computer.core import Computer
from edged.computer.deployed.specs import Read, SpecBuilder
from edged.computer.deployed.version_cache import Version
from edged.computer.instances.manager import InstanceManager
from edged.computer.instances.pool import InstancePool
from edged.deployment.manifest import terms_of
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.codec import MAX_OFFERS
from edged.net.wire.control import Report
from edged.system.clock import Ticker

MEMORY_WAIT = 30  # Seconds for which a deploy waits for calls that hold the memory it needs.


@dataclass(eq=False, slots=True)
class Item:
    version: str
    pool: InstancePool
    secrets: dict[str, str] = field(repr=False)  # The values that its instances get.

    def matches(self, deployed: pb.Deployed) -> bool:
        return (self.version, self.pool.offer.revision) == (deployed.version, deployed.revision)


class ActiveVersions:
    def __init__(self, computer: Computer, manager: InstanceManager, specs: SpecBuilder) -> None:
        self.specs = specs
        self.on_gone: Callable[[], object] = lambda: None
        self.serving: dict[str, Item] = {}
        self.staged: dict[str, Item] = {}
        self._items: Counter[str] = Counter()  # By version, with those that are finishing.
        self.finishing: dict[Item, str] = {}  # Those that are retired, with their lambdas' names.
        self._computer = computer
        self._manager = manager

    def versions(self) -> set[str]:
        return set(self._items)

    def problem(self, deployed: pb.Deployed) -> str:
        lambdas = self._computer.lambdas
        if not self._manager.memory:
            return "it has no [deployed] table"
        if deployed.name not in lambdas and len(lambdas) >= MAX_OFFERS:
            return f"it offers {MAX_OFFERS:,} lambdas already"
        if deployed.name in lambdas and not lambdas[deployed.name].runner.offer.revision:
            return "its own configuration has a lambda of that name"
        return terms_of(deployed).problem(self._manager.capacity)

    def add(self, deployed: pb.Deployed, version: Version, read: Read) -> Item:
        """It must then be staged, served or retired."""
        pool = self._manager.add(self.specs.make(deployed, version, read))
        pool.on_change = partial(self._computer.refresh, deployed.name)
        self._items[version.digest] += 1
        return Item(version.digest, pool, self.specs.secrets.pick(deployed.secrets))

    async def warm_up(self, pool: InstancePool, report: Report) -> str:
        """Start a version, and say so if it waits for memory. Returns why it failed, or nothing."""
        name, waited = pool.offer.name, 0

        def check() -> None:
            nonlocal waited
            busy = self._manager.busy_before(pool)
            waited = waited + 1 if busy else 0
            own = [other for other in busy if other.offer.name == name]
            calls = ", ".join(f"{len(other.running)} of {other.offer.name}" for other in busy[:5])
            if waited == 1:
                for other in own:
                    other.wind_down()
                then = "the old version's are ended" if own else "the deploy fails"
                report(
                    f"{name} waits for memory that running calls or streams hold ({calls});"
                    f" after {MEMORY_WAIT} s {then}"
                )
            elif waited == MEMORY_WAIT and own:
                for other in own:
                    for instance in other.instances[::-1]:
                        other.abort(instance, "a new version needed its memory")
            elif waited > MEMORY_WAIT:
                pool.tell_watchers(f"for {MEMORY_WAIT} s, running calls held the memory ({calls})")

        outcome: Deferred[str] = Deferred()
        ticker = Ticker(self._manager.clock, 1.0, check)
        ticker.start()
        try:
            pool.warm_up(outcome.callback)
            return await outcome
        finally:
            ticker.stop()

    def find(self, deployed: pb.Deployed) -> Item | None:
        items = self.serving.get(deployed.name), self.staged.get(deployed.name)
        return next((item for item in items if item and item.matches(deployed)), None)

    def stage(self, name: str, item: Item | None) -> None:
        if name in self.staged:
            self.retire(self.staged.pop(name))
        if item is not None:
            self.staged[name] = item

    def serve(self, name: str, item: Item | None) -> None:
        """Calls that the former version has, streams too, finish on it."""
        former = self.serving.pop(name, None)
        if item is not None:
            self.serving[name] = item
            if self.staged.get(name) is item:
                del self.staged[name]
            if item is not former:
                self._manager.serve(item.pool)
                self._computer.put(name, item.pool)
        elif former is not None and self._computer.lambdas[name].runner is former.pool:
            self._computer.put(name, None)
        if former is not None and former is not item:
            self.retire(former)

    def retire(self, item: Item) -> None:
        def gone() -> None:
            del self.finishing[item]
            self._items[item.version] -= 1
            if not self._items[item.version]:
                del self._items[item.version]
                self.on_gone()

        self.finishing[item] = item.pool.offer.name
        self._manager.remove(item.pool, gone)
