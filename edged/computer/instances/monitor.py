"""Measures the memory that instances hold: often while it may be growing, and seldom otherwise."""

import math
from collections.abc import Callable

from edged.computer.instances.spec import Instance
from edged.system.clock import Clock, Timer

QUICK = 0.01  # Seconds between samples while an instance starts, runs its first call or grows.
BUSY = 0.5
IDLE = 10.0
_GROWTH = 1.02
_COST = 0.2  # The most of the time that goes to one instance's samples.

Sizes = list[int | None]
Sampler = Callable[[list[Instance], Callable[[Sizes], object]], object]


def sample_now(instances: list[Instance], done: Callable[[Sizes], object]) -> None:
    """A daemon's sampler uses a thread, since the kernel walks all of a process's pages."""
    done([instance.memory() for instance in instances])


class MemoryMonitor:
    def __init__(self, clock: Clock, sampler: Sampler) -> None:
        self._clock = clock
        self._sampler = sampler
        self._listeners: dict[Instance, Callable[[int], object]] = {}
        self._due: dict[Instance, float] = {}
        self._pauses: dict[Instance, float] = {}
        self._timer = Timer(clock)
        self._sampling = False

    def watch(self, instance: Instance, on_size: Callable[[int], object]) -> None:
        self._listeners[instance] = on_size
        self.hurry(instance)

    def forget(self, instance: Instance) -> None:
        for table in (self._listeners, self._due, self._pauses):
            table.pop(instance, None)
        if not self._listeners:
            self._timer.cancel()

    def hurry(self, instance: Instance, within: float = QUICK) -> None:
        if instance in self._listeners and within < self._pauses.get(instance, math.inf):
            self._plan(instance, within)

    def _plan(self, instance: Instance, pause: float) -> None:
        self._pauses[instance] = pause
        self._due[instance] = due = self._clock.seconds() + pause
        if not self._sampling:
            self._timer.set_by(due, self._sample)

    def _sample(self) -> None:
        self._sampling = True
        began = self._clock.seconds()
        instances = [instance for instance, due in self._due.items() if due <= began + 1e-6]

        def sampled(sizes: Sizes) -> None:
            least = max(QUICK, (self._clock.seconds() - began) / _COST / max(1, len(instances)))
            for instance, size in zip(instances, sizes, strict=True):
                if instance in self._listeners:
                    self._plan(instance, max(least, self._next_pause(instance, size or 0)))
                    if size:
                        self._listeners[instance](size)
            self._sampling = False
            self._timer.set_by(min(self._due.values(), default=math.inf), self._sample)

        self._sampler(instances, sampled)

    def _next_pause(self, instance: Instance, size: int) -> float:
        loading = not instance.is_ready or (instance.running and not instance.answers)
        if size > _GROWTH * instance.held:
            return QUICK
        pause = 2 * self._pauses[instance]
        if loading:
            return min(pause, 5 * QUICK)
        in_use = instance.running or instance.idle_since > self._clock.seconds() - IDLE
        return min(pause, BUSY if in_use else IDLE)
