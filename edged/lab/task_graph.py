"""A graph of tasks, and the progress of one run of it."""

import graphlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from edged.calls import quoted
from edged.errors import EdgedError

MAX_TASKS = 100_000
SPEED = 1e9  # Of the core on which a task takes its run time.


@dataclass(frozen=True, slots=True)
class Task:
    name: str
    parents: tuple[str, ...]
    run_time: float | None  # None leaves the cost to the lambda.
    size: int  # All that it reads, from its parents or from the client.
    output: int
    lambda_name: str = ""


@dataclass(frozen=True, slots=True)
class Workflow:
    tasks: tuple[Task, ...]  # Each comes after its parents.
    children: tuple[tuple[int, ...], ...]  # Of each task, as indexes.
    size: int  # The data that no task makes, which the client has.
    output: int  # The data that no task reads, which the client wants.
    in_fleet: bool = False  # Driven from the client's dispatcher, and not by the client.

    def peak_input(self) -> int:
        """The most bytes of input that are in use at once, if no task has to wait."""
        ends: dict[str, float] = {}
        changes = []
        for task in self.tasks:
            begin = max((ends[parent] for parent in task.parents), default=0.0)
            ends[task.name] = begin + max(task.run_time or 0.0, 1e-3)
            changes += [(begin, task.size), (ends[task.name], -task.size)]
        held = peak = 0
        for _, change in sorted(changes):
            held += change
            peak = max(peak, held)
        return peak


def arrange(tasks: Sequence[Task], size: int, output: int) -> Workflow:
    """Refuses a repeated name, a missing parent or a cycle."""
    if not 0 < len(tasks) <= MAX_TASKS:
        raise EdgedError(f"a workflow needs from 1 to {MAX_TASKS:,} tasks, not {len(tasks):,}")
    named: dict[str, Task] = {}
    for task in tasks:
        if named.setdefault(task.name, task) is not task:
            raise EdgedError(f"two tasks are named {quoted(task.name)}")
    for task in tasks:
        for parent in task.parents:
            if parent not in named:
                raise EdgedError(f"task {quoted(task.name)} has a missing parent, {quoted(parent)}")
    sorter = graphlib.TopologicalSorter({task.name: task.parents for task in tasks})
    try:
        indexes = {name: index for index, name in enumerate(sorter.static_order())}
    except graphlib.CycleError as error:
        cycle = " -> ".join(map(quoted, error.args[1][:12]))
        raise EdgedError(f"the tasks form a cycle: {cycle}") from None
    children: list[list[int]] = [[] for _ in tasks]
    for name, index in indexes.items():
        for parent in named[name].parents:
            children[indexes[parent]].append(index)
    return Workflow(
        tuple(map(named.__getitem__, indexes)), tuple(map(tuple, children)), size, output
    )


class Progress:
    """Says which tasks of one run may begin, as indexes. After a failure, none may."""

    def __init__(self, workflow: Workflow) -> None:
        self.workflow = workflow
        self.failed = False
        self._unfinished_parents = [len(task.parents) for task in workflow.tasks]

    def first(self) -> list[int]:
        return list(self._ready(range(len(self.workflow.tasks))))

    def after(self, task: int, succeeded: bool) -> list[int]:
        self.failed |= not succeeded
        children = () if self.failed else self.workflow.children[task]
        for child in children:
            self._unfinished_parents[child] -= 1
        return list(self._ready(children))

    def _ready(self, tasks: Iterable[int]) -> Iterator[int]:
        return (task for task in tasks if not self._unfinished_parents[task])
