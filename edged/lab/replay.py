"""Parses a workload that replays a trace, and assigns its calls to nodes."""

import functools
import hashlib
import math
import sys
import zlib
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path

from edged.computer import cost
from edged.errors import EdgedError
from edged.files.settings import Section, as_integer, within
from edged.lab.model import RecordedCall, Replay, Scenario
from edged.lab.traces.base import Costs, Function, Trace, TraceSummary, stamp
from edged.lab.traces.listed import Database
from edged.lab.traces.minutes import Minutes, files_of_day
from edged.lab.traces.table import ROLES, open_table
from edged.lab.traces.times import UNITS

KEYS = ("replay", "columns", "units", "cost", "window", "speed_up")
DEFAULT_SIZE = 1000
_OTHER_KIND = "it does not apply to this kind of trace"
_REMEMBERED_CLIENTS = 100_000  # Later ones are placed by a hash of their name.


def parse_replay(name: str, section: Section, nodes: tuple[str, ...], size: int) -> Replay:
    """With the whole of its window; `cut_short` then fits it to the run."""
    trace = _open_trace(section)
    whole = trace.summarise(-math.inf, math.inf)
    if not whole.calls:
        raise EdgedError(f"{trace.files[0]} holds no calls to replay")
    window = section.section("window").allow("from", "to")
    skipped = window.duration("from", 0.0)
    begin = whole.first + skipped
    end = whole.first + window.duration("to", math.inf, minimum=skipped)
    summary = trace.summarise(begin, end)
    if not summary.functions:
        raise window.error(f"it holds no calls; the trace lasts {whole.end - whole.first:.6g} s")
    return Replay(
        name=name,
        nodes=nodes,
        trace=trace,
        digests=tuple(_digest(file, stamp(file)) for file in trace.files),
        begin=begin,
        end=end,
        summary=replace(summary, disorder=whole.disorder),
        speed_up=section.number("speed_up", 1.0, minimum=1e-6, maximum=1e9),
        lambda_name=section.text("lambda", None),
        size=size,
    )


def _open_trace(section: Section) -> Trace:
    path = section.file_path("replay")
    if not (path.is_file() or path.is_dir()):
        raise EdgedError(f"{path}: no such file")
    columns = section.section("columns").allow(*ROLES)
    units = section.section("units").allow("time", "duration")
    prices = section.section("cost").allow(*(field.name for field in fields(Costs)))
    costs = Costs(**{key: prices.number(key, minimum=0, maximum=1e30) for key in prices})
    if files := files_of_day(path):
        section.refuse(_OTHER_KIND, "units")
        even = section.choice("arrivals", ("poisson", "periodic"), "poisson") == "periodic"
        return Minutes(files, costs, even, columns.allow("client").text("client", None))
    section.refuse(_OTHER_KIND, "arrivals")
    with path.open("rb") as stream:
        if stream.read(15) == b"SQLite format 3":
            section.refuse(_OTHER_KIND, "columns", "units", "cost")
            return Database((path,))
    named = {role: columns.get(role, _column) for role in columns}
    return open_table(path, named, {key: units.choice(key, UNITS) for key in units}, costs)


def _column(value: object) -> str | int:
    return value if isinstance(value, str) else within(as_integer(value), minimum=1)


@functools.lru_cache(maxsize=32)
def _digest(file: Path, _stamp: object) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def natural_duration(replay: Replay) -> float:
    """The whole seconds that a run needs for all its calls to be due."""
    return min(replay.due(replay.summary.end), sys.float_info.max) // 1 + 1


def cut_short(replay: Replay, duration: float) -> Replay:
    """Without the calls that would be due after the run."""
    end = replay.begin + (duration - replay.start) * replay.speed_up
    if end > replay.summary.end:
        return replay
    summary = replay.trace.summarise(replay.begin, end) if end > replay.begin else TraceSummary()
    return replace(
        replay,
        end=end,
        summary=replace(summary, disorder=replay.summary.disorder),
        dropped=replay.summary.calls - summary.calls,
    )


def functions_of(replay: Replay) -> dict[str, Function]:
    """The lambdas that it calls."""
    if replay.lambda_name is None:
        return dict(replay.summary.functions)
    return {replay.lambda_name: Function(replay.summary.calls)}


def recorded_calls(scenario: Scenario, replay: Replay) -> Iterator[RecordedCall]:
    """In order of time, read from the file as they are needed."""
    nodes, node_of = replay.nodes, dict[str, str]()
    anywhere = scenario.random("spread", replay.name).choice
    seed = f"{scenario.seed}/minutes/{replay.name}"
    records = replay.trace.records(replay.begin, replay.end, replay.summary.disorder, seed)
    for time, client, name, size, operations in records:
        if not client:
            node = anywhere(nodes)
            client = f"{replay.name}/{node}"
        elif not (node := node_of.get(client, "")):
            node = _home(client, nodes, node_of)
        if size is None:
            size = replay.size
        if operations is not None and size < cost.LENGTH:
            size = cost.LENGTH
        yield replay.due(time), client, node, replay.lambda_name or name, size, operations


def _home(client: str, nodes: tuple[str, ...], node_of: dict[str, str]) -> str:
    # The lab names its own clients WORKLOAD/NODE.
    named = [part for part in client.split("/") if part in nodes]
    if len(node_of) >= _REMEMBERED_CLIENTS:
        return named[-1] if named else nodes[zlib.crc32(client.encode()) % len(nodes)]
    node_of[client] = named[-1] if named else nodes[len(node_of) % len(nodes)]
    return node_of[client]


def remarks(replay: Replay) -> tuple[str, str | None]:
    """A line on how it was read, and a warning if calls were left out."""
    about = "about " if isinstance(replay.trace, Minutes) and replay.end % 60 > 0 else ""
    calls = replay.summary.calls
    target = f", all to {replay.lambda_name}" if replay.lambda_name else ""
    facts = [
        f"{about}{calls:,} calls of {replay.trace.files[0].name}{target}",
        *replay.trace.notes(),
    ]
    warning = (
        f"{replay.name}: {about}{replay.dropped:,} of the trace's {calls + replay.dropped:,} calls"
        f" are past the duration and are dropped, so {calls:,} run; leave duration out, or set"
        " window or speed_up"
    )
    return f"{replay.name}: {'; '.join(facts)}", warning if replay.dropped else None
