"""Reads a recorded run in WfFormat, the JSON of WfCommons, in version 1.4 or 1.5."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.settings import Section, errors_at
from edged.files.text import read_text
from edged.lab.task_graph import Task, Workflow, arrange

_LONGEST_RUN_TIME = 1e9
_LARGEST_FILE = 1e18


class _Recorded(NamedTuple):
    name: str
    entry: Section
    run_time: float
    reads: dict[str, int]  # The bytes of each file.
    writes: dict[str, int]


def read_wfformat(file: Path) -> Workflow:
    try:
        data = json.loads(read_text(file), object_pairs_hook=_without_nulls)
    except (ValueError, RecursionError) as error:
        raise EdgedError(f"{file}: it is not JSON, as WfFormat is: {error}") from None
    if not isinstance(data, dict) or "workflow" not in data:
        raise EdgedError(f'{file}: it is not WfFormat, which is an object with a "workflow"')
    workflow = Section(data, file).section("workflow")
    recorded = _separate(workflow) if "specification" in workflow else _combined(workflow)
    # An edge may be written at either of its ends.
    parents = defaultdict[str, list[str]](list)
    names = {each.name for each in recorded}
    for name, entry, *_ in recorded:
        parents[name] += entry.array("parents", _name, [])
        for child in entry.array("children", _name, []):
            if child not in names:
                raise EdgedError(
                    f"{file}: task {quoted(name)} has a missing child, {quoted(child)}"
                )
            parents[child].append(name)
    tasks = [
        Task(
            name,
            tuple(dict.fromkeys(parents[name])),
            time,
            sum(reads.values()),
            sum(writes.values()),
        )
        for name, _, time, reads, writes in recorded
    ]
    read = {name: size for each in recorded for name, size in each.reads.items()}
    written = {name: size for each in recorded for name, size in each.writes.items()}
    given = sum(size for name, size in read.items() if name not in written)
    wanted = sum(size for name, size in written.items() if name not in read)
    with errors_at(str(file)):
        return arrange(tasks, given, wanted)


def _separate(workflow: Section) -> list[_Recorded]:
    """From version 1.5, the graph, its files and its run times are in three lists."""
    specification = workflow.section("specification")
    sizes = {
        entry.get("id", _name): _bytes(entry, "sizeInBytes")
        for entry in specification.sections("files")
    }
    runs = {run.get("id", _name): run for run in workflow.section("execution").sections("tasks")}

    def files(entry: Section, key: str) -> dict[str, int]:
        names = entry.array(key, _name, [])
        for name in names:
            if name not in sizes:
                raise entry.error(f"{quoted(name)} is not among the specification's files", key)
        return {name: sizes[name] for name in names}

    recorded = []
    for entry in specification.sections("tasks"):
        name = entry.get("id", _name)
        if name not in runs:
            raise entry.error(f"task {quoted(name)} has no run time in workflow.execution.tasks")
        reads, writes = files(entry, "inputFiles"), files(entry, "outputFiles")
        recorded.append(_Recorded(name, entry, _run_time(runs[name]), reads, writes))
    return recorded


def _combined(workflow: Section) -> list[_Recorded]:
    recorded = []
    for entry in workflow.sections("jobs" if "jobs" in workflow else "tasks"):
        files: dict[str, dict[str, int]] = {"input": {}, "output": {}}
        for each in entry.sections("files"):
            if "size" in each and "sizeInBytes" not in each:
                # Its schema says kilobytes, and published files hold bytes.
                raise each.error("its unit is ambiguous; give sizeInBytes, as from 1.4", "size")
            name = each.text("path", "") + each.get("name", _name)
            files[each.choice("link", files)][name] = _bytes(each, "sizeInBytes")
        recorded.append(
            _Recorded(entry.get("name", _name), entry, _run_time(entry), *files.values())
        )
    return recorded


def _run_time(entry: Section) -> float:
    key = "runtime" if "runtime" in entry else "runtimeInSeconds"
    return entry.number(key, minimum=0, maximum=_LONGEST_RUN_TIME)


def _bytes(entry: Section, key: str) -> int:
    return round(entry.number(key, minimum=0, maximum=_LARGEST_FILE))


def _name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise EdgedError("expected a name")
    return str(value)


def _without_nulls(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in pairs if value is not None}
