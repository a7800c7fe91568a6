"""The paper's model of a processor, as arithmetic on exact times.

Active tasks share the cores equally, so all advance at one rate. `_progress` counts the operations
that a task active all along would have done, and a task ends when that count reaches its mark.
Each arrival or completion is therefore O(log n).
"""

import copy
import heapq
import math
from collections import OrderedDict
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, slots=True, eq=False)
class Container:
    workers: int


@dataclass(slots=True, eq=False)
class Task(Generic[T]):
    container: Container
    operations: float
    memory: int
    owner: T
    output: int = 0
    order: int = 0
    began: float = 0.0
    ended: float = 0.0


class Schedule(Generic[T]):
    def __init__(self, cores: int, speed: float, memory: float, now: float) -> None:
        self.cores = cores
        self.speed = speed
        self.now = now
        self.busy_time = 0.0  # Summed over cores.
        self.started: list[Task[T]] = []  # For the owner to read and clear.
        self._free_memory = memory
        self._progress = 0.0
        self._arrivals = 0
        self._active: list[tuple[float, int, Task[T]]] = []
        self._busy_workers: dict[Container, int] = {}
        self._waiting: dict[Container, OrderedDict[Task[T], None]] = {}

    def add(self, task: Task[T]) -> None:
        task.order = self._arrivals = self._arrivals + 1
        if not self._waiting and task.memory <= self._free_memory and self._has_worker(task):
            self._start(task)
            return
        if task.container not in self._waiting:
            self._waiting[task.container] = OrderedDict()
        self._waiting[task.container][task] = None
        self._admit()

    def cancel(self, task: Task[T]) -> None:
        self._dequeue(task)
        self._admit()

    def next_completion(self) -> float:
        active = self._active
        if not active:
            return math.inf
        left = active[0][0] - self._progress
        sharing = len(active) / self.cores if len(active) > self.cores else 1.0
        return self.now + left * sharing / self.speed if left > 0.0 else self.now

    def advance(self, until: float) -> list[Task[T]]:
        """Move to a later time, and return the tasks that ended on the way."""
        ended = []
        while (end := self.next_completion()) <= until:
            self._elapse(end)
            ended.append(self._complete_first())
        if until > self.now:
            self._elapse(until)
        return ended

    def copy(self) -> "Schedule[T]":
        trial = copy.copy(self)
        trial.started = []
        trial._active = self._active.copy()
        trial._busy_workers = self._busy_workers.copy()
        trial._waiting = {container: queue.copy() for container, queue in self._waiting.items()}
        return trial

    def completion_of(self, task: Task[T]) -> float:
        """When a task would end if it arrived now and nothing came after it."""
        trial = self.copy()
        trial.add(task)
        while True:
            trial._elapse(trial.next_completion())
            if trial._complete_first() is task:
                return trial.now

    def _elapse(self, until: float) -> None:
        if active := len(self._active):
            core_time = (until - self.now) * (active if active < self.cores else self.cores)
            self.busy_time += core_time
            self._progress += core_time * self.speed / active
        self.now = until

    def _complete_first(self) -> Task[T]:
        task = heapq.heappop(self._active)[2]
        task.ended = self.now
        if not self._active:
            self._progress = 0.0  # Keeps the marks small, and so precise.
        self._free_memory += task.memory
        if self._busy_workers[task.container] == 1:
            del self._busy_workers[task.container]
        else:
            self._busy_workers[task.container] -= 1
        if self._waiting:
            self._admit()
        return task

    def _admit(self) -> None:
        """Start tasks in order of arrival. One short of memory stops all behind it."""
        while True:
            first = None
            for queue in self._waiting.values():
                head = next(iter(queue))
                if self._has_worker(head) and (first is None or head.order < first.order):
                    first = head
            if first is None or first.memory > self._free_memory:
                return
            self._dequeue(first)
            self._start(first)

    def _has_worker(self, task: Task[T]) -> bool:
        return self._busy_workers.get(task.container, 0) < task.container.workers

    def _dequeue(self, task: Task[T]) -> None:
        queue = self._waiting[task.container]
        del queue[task]
        if not queue:
            del self._waiting[task.container]

    def _start(self, task: Task[T]) -> None:
        task.began = self.now
        self._free_memory -= task.memory
        self._busy_workers[task.container] = self._busy_workers.get(task.container, 0) + 1
        heapq.heappush(self._active, (self._progress + task.operations, task.order, task))
        self.started.append(task)
