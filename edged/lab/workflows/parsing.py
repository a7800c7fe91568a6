"""Parses a workload's `workflow`, and checks it against the lambdas that run it."""

from collections.abc import Mapping
from dataclasses import replace

from edged.calls import quoted
from edged.computer import cost
from edged.computer.config import SimulatedLambda
from edged.errors import EdgedError
from edged.files.settings import Section, as_text
from edged.lab.model import ComputerSettings
from edged.lab.task_graph import Task, Workflow, arrange
from edged.lab.workflows.wfformat import read_wfformat

LARGEST_DATA = 10**12
LONGEST_TIMEOUT = 86400.0
_SHORTEST_TIMEOUT = 600.0
_SMALLEST_INPUT = cost.LENGTH_WITH_OUTPUT + 1  # By the excess, a computer knows a virtual input.


def parse_workflow(workload: Section) -> Workflow:
    section = workload.section("workflow").allow("file", "tasks", "driver", "scale")
    if ("file" in section) == ("tasks" in section):
        raise section.error("give either a file in WfFormat, or tasks")
    workflow = read_wfformat(section.file_path("file")) if "file" in section else _written(section)
    scale = section.section("scale").allow("time", "data")
    time, data = (scale.number(key, 1.0, minimum=0, maximum=1e6) for key in ("time", "data"))
    tasks = tuple(
        replace(
            task,
            run_time=task.run_time and task.run_time * time,
            size=max(_SMALLEST_INPUT, round(task.size * data)),
            output=round(task.output * data),
            lambda_name=task.lambda_name or workload.text("lambda"),
        )
        for task in workflow.tasks
    )
    for task in tasks:
        if max(task.size, task.output) > LARGEST_DATA:
            raise section.error(f"task {quoted(task.name)} has over 1 TB of data; lower scale.data")
        if (task.run_time or 0.0) >= LONGEST_TIMEOUT:
            raise section.error(f"task {quoted(task.name)} runs for a day; lower scale.time")
    in_fleet = section.choice("driver", ("client", "fleet"), "client") == "fleet"
    size, output = round(workflow.size * data), round(workflow.output * data)
    return Workflow(tasks, workflow.children, size, output, in_fleet)


def usual_timeout(workflow: Workflow) -> float:
    """Enough for a task to wait behind all the others, on a slow core."""
    work = sum(task.run_time or 0.0 for task in workflow.tasks)
    return min(_SHORTEST_TIMEOUT + 10 * work, LONGEST_TIMEOUT)


def check_lambdas(
    workflow: Workflow, section: Section, computers: Mapping[str, ComputerSettings]
) -> None:
    timed = {task.lambda_name for task in workflow.tasks if task.run_time is not None}
    for node, computer in computers.items():
        for name, settings in {**computer.config.lambdas, **computer.deployed}.items():
            if name in timed and not isinstance(settings, SimulatedLambda):
                cause = f'a task with a run time needs kind = "simulated", which {name!r} is not'
                raise section.error(f"{cause} on {node}", "workflow")


def _written(section: Section) -> Workflow:
    """A task reads its own `size` from the client, and the whole output of each parent."""
    tables = section.section("tasks")
    entries = {
        name: tables.section(name).allow("parents", "run_time", "size", "output", "lambda")
        for name in tables
    }
    outputs = {name: entry.size("output", 0) for name, entry in entries.items()}
    tasks = []
    for name, entry in entries.items():
        parents = tuple(dict.fromkeys(entry.array("parents", as_text, [])))
        size = entry.size("size", 0) + sum(outputs.get(parent, 0) for parent in parents)
        run_time, lambda_name = entry.duration("run_time", None), entry.text("lambda", "")
        tasks.append(Task(name, parents, run_time, size, outputs[name], lambda_name))
    given = sum(entry.size("size", 0) for entry in entries.values())
    read = {parent for task in tasks for parent in task.parents}
    try:
        return arrange(tasks, given, sum(outputs[name] for name in outputs.keys() - read))
    except EdgedError as error:
        raise tables.error(str(error)) from None
