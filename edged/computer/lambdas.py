"""The lambdas of a computer's own file, from one configuration to the next."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, FirstError, gatherResults

from edged.computer.build import virtual_runners
from edged.computer.config import ComputerConfig, ProcessorConfig, RealLambda, SimulatedLambda
from edged.computer.core import Computer, Meter
from edged.computer.instances.pool import STOPPED, InstancePool
from edged.computer.nested import Dispatch
from edged.computer.real import Snapshot, real_spec, take_snapshot
from edged.computer.runner import Runner
from edged.computer.simulated import Processor
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.cores import Cores
from edged.daemon.precise_clock import PreciseClock
from edged.errors import EdgedError
from edged.net.wire.connection import Wire
from edged.system.cpu import CpuMeter, usable_cores

USUAL_SPEED = 1e9
START_PATIENCE = 5.0  # Then the computer serves with the lambdas that are ready.


@dataclass(frozen=True, slots=True)
class Plan:
    """A configuration, and all that it names on the disk, as they were at one moment."""

    config: ComputerConfig
    snapshots: Mapping[str, Snapshot]


def read_plan(config: ComputerConfig) -> Plan:
    """This blocks."""
    if config.deployed and config.processor is None:  # A simulated lambda may be deployed.
        cores = math.ceil(usable_cores(config.cores))
        config = replace(config, processor=ProcessorConfig(cores, USUAL_SPEED))
    snapshots = {}
    for name, settings in config.lambdas.items():
        if isinstance(settings, RealLambda):
            try:
                snapshots[name] = take_snapshot(settings)
            except EdgedError as error:
                raise EdgedError(f"lambdas.{name}: {error}") from None
    return Plan(config, snapshots)


class Lambdas:
    def __init__(self, computer: Computer, reactor: Any, wire: Wire, dispatch: Dispatch) -> None:
        self.dispatch = dispatch
        self.processor: Processor | None = None
        self.cores = Cores(wire.clock)
        self._computer = computer
        self._reactor = reactor
        self._clock = wire.clock
        self._fine_clock = PreciseClock(reactor, wire)
        self._plan: Plan | None = None
        self._virtual: dict[str, Runner] = {}
        self._real: dict[str, InstancePool] = {}
        self._running: set[InstancePool] = set()  # Also those on trial, and those still finishing.

    async def start(self, plan: Plan, takers: Iterable[str] = ()) -> None:
        """Ends when the lambdas are warm, or after a while if some are, as those can serve.

        `takers` are known to take whole requests, which may come before a worker has said so.
        """
        self.cores.set_limit(plan.config.cores)
        self.cores.start()
        pools = self._make(plan.snapshots)
        for name in takers:
            pools[name].offer = replace(pools[name].offer, http=True)
        self._install(plan, pools)
        # A pool logs why it cannot start, and tries again.
        starts = DeferredList([warmed_up(pool) for pool in pools.values()], consumeErrors=True)
        while not await self._within(START_PATIENCE, starts):
            if self._virtual or any(pool.warm for pool in pools.values()):
                for pool in pools.values():
                    pool.refuse_until_ready()
                return

    async def reload(self, plan: Plan, restart: bool = False) -> None:
        """All or nothing: the old lambdas serve until all that changed are warm, or one fails.

        Raises EdgedError in that case. With `restart`, every real lambda counts as changed.
        """
        old = self._plan
        assert old is not None
        restart |= plan.config.cores != old.config.cores
        changed = {
            name: snapshot
            for name, snapshot in plan.snapshots.items()
            if restart or snapshot != old.snapshots.get(name)
        }
        self.cores.set_limit(plan.config.cores)
        new: dict[str, InstancePool] = {}
        try:
            new = self._make(changed)
            await _start_all(new)
        except Exception:
            self.cores.set_limit(old.config.cores)
            await self._stop(new.values())
            raise
        self._install(plan, {name: new.get(name) or self._real[name] for name in plan.snapshots})

    async def stop(self) -> None:
        self.cores.stop()
        await self._stop(self._running)

    def _make(self, snapshots: Mapping[str, Snapshot]) -> dict[str, InstancePool]:
        pools, context = {}, ProcessContext(self.cores, dispatch=self.dispatch)
        for name, snapshot in snapshots.items():
            spec = real_spec(name, snapshot, context, self._reactor, self._clock)
            pools[name] = pool = InstancePool(spec, self._clock)
            pool.on_change = partial(self._computer.refresh, name)
            self._running.add(pool)
        return pools

    def _install(self, plan: Plan, real: dict[str, InstancePool]) -> None:
        virtual = self._virtual_runners(plan.config)
        self._computer.install({**virtual, **real}, self._meters(plan.config), plan.config.queue)
        for pool in set(self._real.values()) - set(real.values()):
            pool.retire(STOPPED, partial(self._running.discard, pool))
        self._plan, self._virtual, self._real = plan, virtual, real

    def _virtual_runners(self, config: ComputerConfig) -> dict[str, Runner]:
        old = self._plan.config if self._plan else None
        if old is None or _machine(old) != _machine(config):
            machine = config.processor
            self.processor = Processor(machine, self._fine_clock) if machine else None
            return virtual_runners(config, self.processor)
        if self.processor is not None and config.processor is not None:
            self.processor.set_speed(config.processor.speed)
        return {
            name: self._virtual[name] if old.lambdas.get(name) == config.lambdas[name] else runner
            for name, runner in virtual_runners(config, self.processor).items()
        }

    def _meters(self, config: ComputerConfig) -> list[Meter]:
        simulated = [isinstance(settings, SimulatedLambda) for settings in config.lambdas.values()]
        meters: list[Meter] = []
        if self.processor is not None and (any(simulated) or config.deployed):
            meters.append(self.processor.sample)
        if config.deployed or not all(simulated):
            meters.append(CpuMeter(config.cores).sample)
        return meters

    async def _stop(self, pools: Iterable[InstancePool]) -> None:
        stops = {pool: Deferred[None]() for pool in pools}
        for pool, stopped in stops.items():
            pool.stop(STOPPED, partial(stopped.callback, None))
        await DeferredList(stops.values())
        self._running -= stops.keys()

    def _within(self, seconds: float, awaited: Deferred[Any]) -> Deferred[bool]:
        """Whether it fires in that time."""
        verdict: Deferred[bool] = Deferred()
        timer = self._clock.callLater(seconds, verdict.callback, False)

        def fired(_: object) -> None:
            if not verdict.called:
                timer.cancel()
                verdict.callback(True)

        awaited.addCallback(fired)
        return verdict


def warmed_up(pool: InstancePool) -> Deferred[None]:
    """Fires when the pool's instances are ready, or fails with EdgedError."""
    warmed: Deferred[None] = Deferred()

    def done(cause: str) -> None:
        if cause:
            warmed.errback(EdgedError(f"lambdas.{pool.offer.name}: {cause}"))
        else:
            warmed.callback(None)

    pool.warm_up(done)
    return warmed


async def _start_all(pools: Mapping[str, InstancePool]) -> None:
    try:
        await gatherResults([warmed_up(pool) for pool in pools.values()], consumeErrors=True)
    except FirstError as first:
        first.subFailure.raiseException()
    for name, pool in pools.items():
        if pool.problem:  # It has broken while the others started.
            raise EdgedError(f"lambdas.{name}: {pool.problem}")


def _machine(config: ComputerConfig) -> object:
    """What cannot change under a simulated processor's running tasks."""
    return config.processor and (config.processor.cores, config.processor.memory, config.seed)
