"""Parses a scenario, and refuses one that cannot run."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from edged.computer.config import ImageLambda, parse_config
from edged.errors import EdgedError
from edged.files.settings import Section, load_toml, suggestion
from edged.files.text import StrPath
from edged.lab import deployed, replay
from edged.lab.events import parse_background, parse_events
from edged.lab.generators import node_name, parse_topology
from edged.lab.mobility.settings import check_length
from edged.lab.model import ComputerSettings, DeployedLambda, Replay, Scenario, Workload
from edged.lab.overrides import merged, overridden
from edged.lab.policy import ORACLE
from edged.lab.reach import parse_reach
from edged.lab.selection import keys_by_node, select
from edged.lab.shipped import locate
from edged.lab.topology import Topology
from edged.lab.workflows.parsing import check_lambdas
from edged.lab.workloads import MAX_CLIENTS, parse_workload
from edged.policies import DEFAULT_POLICY, load_policy

FORMAT = 1
MAX_DURATION = 366 * 86400

_KEYS = (
    *("format", "name", "description", "duration", "warm_up", "seed", "policy", "policy_options"),
    *("nodes", "topology", "link", "links", "roles", "attach", "computer", "computers"),
    *("routing", "workloads", "background", "events", "lambdas", "placement"),
)


def load_scenario(
    source: StrPath | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """A scenario from a file, a shipped name or a dict, with `overrides` by dotted key."""
    if isinstance(source, Mapping):
        return parse_scenario(Section(source, "scenario"), overrides)
    return parse_scenario(load_toml(locate("scenario", source)), overrides)


def check_format(top: Section) -> None:
    if top.integer("format", FORMAT, minimum=1) > FORMAT:
        raise top.error(f"this edged reads format {FORMAT}; upgrade it", "format")


def parse_scenario(top: Section, overrides: Mapping[str, Any] | None = None) -> Scenario:
    top = Section(overridden(top.table, overrides or {}), top.file)
    check_format(top)
    if "scenario" in top and "workloads" not in top:
        raise top.error("this is a campaign; give it to edged campaign")
    top.allow(*_KEYS)
    layout, as_written = parse_topology(top), top.table
    topology, edges, top = layout.topology, layout.edges, layout.top
    roles = top.section("roles").allow("dispatchers", "computers", "controller", "reach")
    dispatchers = _holders(roles, "dispatchers", topology, edges)
    if cut_off := topology.cut_off_from(dispatchers[0]):
        raise top.error(f"no path leads from {dispatchers[0]} to {', '.join(cut_off[:5])}", "links")
    written = list(_written_workloads(top.section("workloads"), topology))
    lambdas, placement = deployed.read_lambdas(top, written), deployed.parse_placement(top)
    written = [deployed.with_trace_timeout(workload, lambdas) for workload in written]
    computers = _computers(top, _holders(roles, "computers", topology, edges), lambdas)
    computers = deployed.assign(top, lambdas, computers, placement)
    reach, warnings = parse_reach(roles, topology, dispatchers, computers, bool(lambdas))
    duration = _duration(top, written)
    warm_up = top.duration("warm_up", 0.0)
    if warm_up >= duration:
        raise top.error(f"it leaves nothing of a duration of {duration:g} s", "warm_up")
    workloads = tuple(_workloads(top.section("workloads"), written, computers, duration))
    remarks = [replay.remarks(each) for each in workloads if isinstance(each, Replay)]
    moves = [each.mobility for each in workloads if isinstance(each, Workload) and each.mobility]
    remarks += [(mobility.note, "") for mobility in moves if mobility.note]
    if sum(workload.tagged for workload in workloads) > 1:
        raise top.error("only one may be tagged; each has figures of its own anyway", "workloads")
    policy = top.text("policy", DEFAULT_POLICY)
    traffic = top.section("background")
    usual_controller = "root" if "root" in topology.nodes else dispatchers[0]
    scenario = Scenario(
        name=top.text("name", Path(top.file).stem),
        description=top.text("description", ""),
        text="",
        folder=top.folder,
        duration=duration,
        warm_up=warm_up,
        seed=top.integer("seed", 1, minimum=0, maximum=2**63 - 1),
        policy=policy,
        policy_options=_policy_options(top.section("policy_options"), policy),
        topology=topology,
        controller=roles.choice("controller", topology.nodes, usual_controller),
        dispatchers=dispatchers,
        computers=computers,
        dispatcher_of=_attach(top.section("attach"), topology, dispatchers, workloads),
        workloads=workloads,
        background=tuple(parse_background(traffic, name, topology) for name in traffic),
        events=tuple(
            e for e in parse_events(top, topology, computers, dispatchers) if e.at < duration
        ),
        deployed=lambdas,
        placement=placement,
        reach=reach,
        notes=(*layout.notes, *(note for note, _ in remarks)),
        warnings=(*layout.warnings, *warnings, *(warning for _, warning in remarks if warning)),
    )
    try:
        return replace(scenario, text=tomli_w.dumps(as_written))
    except TypeError as error:
        raise top.error(f"it holds a value that TOML cannot: {error}") from None


def _policy_options(tables: Section, policy: str) -> Mapping[str, object]:
    """Those of `policy`. The others are checked too, or a mistyped name would go unnoticed."""
    for name in tables:
        options = tables.section(name)
        if name != ORACLE and ":" not in name:
            try:
                load_policy(name, options.table)
            except EdgedError as error:
                raise options.error(str(error)) from None
    return tables.section(policy).table


def _holders(roles: Section, role: str, topology: Topology, edges: list[str]) -> tuple[str, ...]:
    return tuple(edges) if edges and role not in roles else select(roles, role, topology.nodes)


def _computers(
    top: Section, nodes: tuple[str, ...], lambdas: Mapping[str, DeployedLambda]
) -> dict[str, ComputerSettings]:
    shared, own = top.section("computer"), top.section("computers")
    keys = keys_by_node(own, nodes, "computer")
    computers = {}
    for node in nodes:
        layers = [shared, *(own.section(key) for key in keys.get(node, []))]
        table: dict[str, Any] = {}
        for layer in layers:
            table = merged(table, _with_file(layer))
        try:
            section = deployed.completed(Section(table, top.file, layers[-1].path), lambdas)
            computers[node] = _settings(section)
        except EdgedError as error:
            raise _where_written(error, layers) from None
    return computers


def _with_file(layer: Section) -> Any:
    """A computer's table, on top of the daemon's configuration file that it may name."""
    rest = {key: value for key, value in layer.table.items() if key != "file"}
    if "file" not in layer:
        return rest
    return merged(_settings(load_toml(layer.file_path("file"))).table, rest)


def _settings(section: Section) -> ComputerSettings:
    config, table = parse_config(section), merged({}, section.table)
    if "fair" not in section.section("queue"):  # The paper's model is first come, first served.
        config = replace(config, queue=replace(config.queue, fair=False))
    for name, settings in config.lambdas.items():
        if isinstance(settings, ImageLambda) and settings.model:
            table["lambdas"][name]["model"] = str(settings.model)
    return ComputerSettings(config, table)


def _where_written(error: EdgedError, layers: list[Section]) -> EdgedError:
    """An error about a merged table, pointed at the layer that holds the faulty key."""
    rest = str(error).removeprefix(f"{layers[-1].file}: {layers[-1].path}.")
    for layer in reversed(layers):
        holder = _with_file(layer)
        for step in rest.partition(": ")[0].split("."):
            holder = holder.get(step) if isinstance(holder, dict) else None
        if holder is not None:
            return EdgedError(f"{layer.file}: {layer.path}.{rest}")
    return error


def _written_workloads(tables: Section, topology: Topology) -> Iterator[Workload | Replay]:
    if not tables.table:
        raise tables.error("there are none; add one, such as [workloads.main]")
    for name in tables:
        section = tables.section(name)
        Section({name: name}, tables.file, tables.path).get(name, node_name)
        yield parse_workload(name, section, topology)


def _duration(top: Section, workloads: list[Workload | Replay]) -> float:
    needed = [replay.natural_duration(each) for each in workloads if isinstance(each, Replay)]
    if "duration" in top or not needed:
        return top.duration("duration", positive=True, maximum=MAX_DURATION)
    if max(needed) > MAX_DURATION:
        raise top.error("a trace lasts over a year; check its units.time, or set a window")
    return max(needed)


def _workloads(
    tables: Section,
    written: list[Workload | Replay],
    computers: Mapping[str, ComputerSettings],
    duration: float,
) -> Iterator[Workload | Replay]:
    takes_pictures: dict[str, bool] = {}
    for computer in computers.values():
        for name, settings in {**computer.config.lambdas, **computer.deployed}.items():
            takes_pictures[name] = takes_pictures.get(name) or isinstance(settings, ImageLambda)
    for workload in written:
        section = tables.section(workload.name)
        if isinstance(workload, Replay):
            workload = replay.cut_short(_with_lambda(workload, section, takes_pictures), duration)
        for key, lambda_name, has_pictures in _needs(workload):
            if lambda_name not in takes_pictures:
                hint = suggestion(lambda_name, takes_pictures)
                raise section.error(f"no computer offers {lambda_name!r}; {hint}", key)
            if takes_pictures[lambda_name] and not has_pictures:
                raise section.error(f"{lambda_name!r} needs real pictures, not just sizes", key)
        if isinstance(workload, Replay):
            yield workload
            continue
        if workload.workflow:
            check_lambdas(workload.workflow, section, computers)
        if workload.then and not workload.then.sizes and not takes_pictures[workload.lambda_name]:
            raise section.error(f"give a size: {workload.lambda_name!r} finds no faces", "then")
        if workload.mobility:
            check_length(section, workload.mobility, duration)
        if workload.sessions:
            span = duration + workload.sessions.length[1]
            expected = span * sum(workload.sessions.rates.values())
            if expected > 10 * MAX_CLIENTS:
                raise section.error(f"{expected:.3g} sessions are too many for one run", "sessions")
        yield workload


def _with_lambda(workload: Replay, section: Section, offered: Collection[str]) -> Replay:
    """A trace whose own names mean nothing here calls the only lambda that there is."""
    named = workload.lambda_name or any(name in offered for name in workload.summary.functions)
    if named or not workload.trace.anonymous:
        return workload
    if len(offered) != 1:
        raise section.error(f"missing; name the one to call: {', '.join(offered)}", "lambda")
    return replace(workload, lambda_name=next(iter(offered)))


def _needs(workload: Workload | Replay) -> Iterator[tuple[str, str, bool]]:
    """The key that names each lambda called, the lambda, and whether it is sent pictures."""
    if isinstance(workload, Replay):
        for name in replay.functions_of(workload):
            yield "replay", name, False
    elif workload.workflow:
        for name in dict.fromkeys(task.lambda_name for task in workload.workflow.tasks):
            yield "lambda" if name == workload.lambda_name else "workflow", name, False
    else:
        yield "lambda", workload.lambda_name, bool(workload.sizes.pictures)
        if workload.then:
            yield "then", workload.then.lambda_name, workload.then.sizes is None


def _attach(
    section: Section,
    topology: Topology,
    dispatchers: tuple[str, ...],
    workloads: tuple[Workload | Replay, ...],
) -> dict[str, str]:
    keys, nearest = keys_by_node(section, topology.nodes, "node"), topology.nearest(dispatchers)
    return {
        node: section.choice(keys[node][-1], dispatchers) if node in keys else nearest[node]
        for workload in workloads
        for node in workload.nodes
    }
