"""Parses a scenario's workloads."""

import math
from dataclasses import replace
from pathlib import Path

from edged.calls.arrivals import KINDS
from edged.errors import EdgedError
from edged.files import units
from edged.files.settings import Section, as_number, within
from edged.lab import replay
from edged.lab.events import SHORTEST_PERIOD
from edged.lab.mobility.settings import parse_mobility
from edged.lab.model import Bursts, FollowUp, Replay, Sessions, Sizes, Workload
from edged.lab.selection import keys_by_node, select
from edged.lab.topology import Topology
from edged.lab.workflows.parsing import parse_workflow, usual_timeout

MAX_CLIENTS = 100_000
MAX_FOLLOW_UPS = 255
MAX_RATE = 1e6
MAX_SIZE = 64 * 2**20

_SIZE_KEYS = ("size", "weights", "pictures", "size_per")
_KEYS = (
    *("nodes", "clients", "lambda", "arrivals", "rate", "interval", "pause", *_SIZE_KEYS),
    *("start", "stop", "timeout", "tagged", "roam", "bursts", "sessions", "then", "workflow"),
    "mobility",
)
_REPLAY_KEYS = ("nodes", "lambda", "size", "arrivals", "start", "timeout", "tagged")


def parse_workload(name: str, section: Section, topology: Topology) -> Workload | Replay:
    if "replay" in section:
        section.allow(*replay.KEYS, *_REPLAY_KEYS)
    else:
        section.allow(*_KEYS, "replay")
    start, mobility = section.duration("start", 0.0), None
    if "mobility" in section:
        mobility = parse_mobility(section, topology, start, MAX_CLIENTS)
    nodes = mobility.nodes if mobility else select(section, "nodes", topology.nodes)
    most_clients = MAX_CLIENTS if mobility else MAX_CLIENTS // len(nodes)
    timeout = section.duration("timeout", 0.0, minimum=1e-3, maximum=86400)
    tagged = section.boolean("tagged", False)
    if "replay" in section:
        size = section.get("size", _size, replay.DEFAULT_SIZE)
        recorded = replay.parse_replay(name, section, nodes, size)
        if recorded.summary.largest > MAX_SIZE:
            raise section.error(f"a call has more than {MAX_SIZE} bytes", "replay")
        return replace(recorded, start=start, timeout=timeout, tagged=tagged)
    if "sessions" in section:
        section.refuse("sessions come and go at their own rate", "clients")
        section.refuse("a session stays at its node", "roam")
    arrivals = section.choice("arrivals", (*KINDS, "closed"), "poisson")
    workflow = None
    if "workflow" in section:
        section.refuse("a workflow's tasks say what is sent", *_SIZE_KEYS, "then")
        workflow = parse_workflow(section)
        timeout = timeout or usual_timeout(workflow)
    sizes = Sizes((workflow.size,)) if workflow else _sizes(section)
    return Workload(
        name=name,
        nodes=nodes,
        lambda_name=workflow.tasks[0].lambda_name if workflow else section.text("lambda"),
        arrivals=arrivals,
        interval=_interval(section, arrivals),
        sizes=sizes,
        clients=section.integer("clients", 1, minimum=0, maximum=most_clients),
        start=start,
        stop=section.duration("stop", math.inf, minimum=start),
        timeout=timeout,
        tagged=tagged,
        mobility=mobility,
        roam=_roam(section, arrivals),
        bursts=_bursts(section.section("bursts")) if "bursts" in section else None,
        sessions=_sessions(section.section("sessions"), nodes) if "sessions" in section else None,
        then=_follow_up(section.section("then"), sizes) if "then" in section else None,
        workflow=workflow,
    )


def _interval(section: Section, arrivals: str) -> float:
    if arrivals == "closed":
        section.refuse("a closed loop calls again after each answer", "rate", "interval")
        return section.duration("pause", 0.0)
    section.refuse('it is for arrivals = "closed"', "pause")
    if "interval" in section:
        section.refuse("the interval already says how often a client calls", "rate")
        return section.duration("interval", minimum=1 / MAX_RATE)
    if "rate" not in section:
        raise section.error("give a rate, in calls a second for each client, or an interval")
    return 1 / section.number("rate", positive=True, maximum=MAX_RATE)


def _roam(section: Section, arrivals: str) -> float | None:
    if section.table.get("roam") != "call":
        return section.duration("roam", None, minimum=SHORTEST_PERIOD)
    if arrivals == "closed":
        raise section.error('a closed loop needs a mean stay here, such as "10 s"', "roam")
    return 0.0


def _size(value: object) -> int:
    return within(units.size(value), maximum=MAX_SIZE)


def _sizes(section: Section) -> Sizes:
    per_client = section.choice("size_per", ("call", "client"), "call") == "client"
    pictures: list[Path] = []
    if "pictures" in section:
        section.refuse("the pictures have their own sizes", "size")
        pictures = section.array("pictures", lambda value: _picture(section, value))
        choices = [picture.stat().st_size for picture in pictures]
    elif isinstance(section.table.get("size"), dict):
        section.refuse("they are for a list of sizes", "weights")
        span = section.section("size").allow("min", "max")
        low, high = span.get("min", _size), span.get("max", _size)
        if high < low:
            raise span.error("it is below min", "max")
        return Sizes(span=(low, high), per_client=per_client)
    else:
        choices = section.array("size", _size)
    if not choices:
        raise section.error("the list is empty", "pictures" if "pictures" in section else "size")
    weights = section.array("weights", lambda value: within(as_number(value), 0, 1e100), None)
    if weights is not None and (len(weights) != len(choices) or not any(weights)):
        raise section.error(f"expected {len(choices)} numbers, not all 0", "weights")
    return Sizes(
        tuple(choices),
        tuple(weights) if weights else None,
        pictures=tuple(pictures),
        per_client=per_client,
    )


def _picture(section: Section, value: object) -> Path:
    file = Section({"pictures": value}, section.file).file_path("pictures")
    if not file.is_file():
        raise EdgedError(f"{file}: no such file")
    _size(file.stat().st_size)
    return file


def _bursts(section: Section) -> Bursts:
    section.allow("on", "off", "random", "together")
    return Bursts(
        on=section.duration("on", minimum=SHORTEST_PERIOD),
        off=section.duration("off", minimum=SHORTEST_PERIOD),
        random=section.boolean("random", False),
        together=section.boolean("together", True),
    )


def _sessions(section: Section, nodes: tuple[str, ...]) -> Sessions:
    section.allow("rate", "length", "steady")
    if isinstance(section.table.get("rate"), dict):
        table = section.section("rate")
        keys = keys_by_node(table, nodes, "node of this workload")
        rates = {node: table.number(keys[node][-1], minimum=0) for node in nodes if node in keys}
    else:
        rates = dict.fromkeys(nodes, section.number("rate", minimum=0))
    if isinstance(section.table.get("length"), dict):
        span = section.section("length").allow("min", "max")
        low = span.duration("min", positive=True)
        high = span.duration("max", minimum=low)
    else:
        low = high = section.duration("length", positive=True)
    return Sessions(rates, (low, high), section.boolean("steady", False))


def _follow_up(section: Section, first: Sizes) -> FollowUp:
    section.allow("lambda", "count", "size", "weights")
    name = section.text("lambda")
    if first.pictures and "size" not in section:
        section.refuse("without a size, there is one call for each face found", "count")
        return FollowUp(name)
    count = section.integer("count", 1, minimum=0, maximum=MAX_FOLLOW_UPS)
    return FollowUp(name, count, _sizes(section))
