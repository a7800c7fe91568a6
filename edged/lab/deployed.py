"""Parses a scenario's deployed lambdas, including the functions that its traces name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from edged.computer.config import LambdaConfig, ProcessorConfig, parse_lambda
from edged.deployment.manifest import Entry, read_manifest
from edged.files.numerals import parse_number
from edged.files.settings import Section, within
from edged.lab.model import ComputerSettings, DeployedLambda, Replay, Workload
from edged.lab.overrides import merged
from edged.lab.replay import functions_of
from edged.placement.loading import DEFAULT_SCHEME, ORACLE, check_name
from edged.placement.updates import USUAL_FOOTPRINT

TEMPLATE = "*"
EVERYWHERE = "everywhere"
USUAL_PROCESSOR = {"cores": 4, "speed": 1e9}  # A daemon's would depend on its machine.
TRACE_START_UP = 1.0  # No trace records it.
TRACE_FOOTPRINT = 128_000_000
TRACE_TIMEOUT = 600.0  # The longest that Azure let a function run.


def parse_placement(top: Section) -> str:
    if top.text("placement", "") == ORACLE:
        return ORACLE
    return top.get("placement", check_name, DEFAULT_SCHEME)


def read_lambdas(top: Section, workloads: Sequence[Workload | Replay]) -> dict[str, DeployedLambda]:
    """A table named after one of a trace's functions adds to what the trace says of it."""
    tables = top.section("lambdas")
    written = {name: tables.section(name).table for name in tables}
    template = written.pop(TEMPLATE, None)
    replays = [each for each in workloads if _brings_lambdas(each, top, template is not None)]
    if template is not None and not replays:
        raise tables.error("it stands for a trace's functions, and none is replayed", TEMPLATE)
    traced = {}
    for replay in replays:
        assert isinstance(replay, Replay)
        for name, function in functions_of(replay).items():
            table = {"kind": "simulated", "start_up": TRACE_START_UP}
            table["footprint"] = function.memory or TRACE_FOOTPRINT
            if function.operations is not None:
                table["operations"] = function.operations
            traced[name] = merged(merged(table, template or {}), written.pop(name, {}))
    return {
        name: DeployedLambda(_listed(top, name, table, name in traced).terms, table, name in traced)
        for name, table in (written | traced).items()
    }


def _brings_lambdas(workload: Workload | Replay, top: Section, wanted: bool) -> bool:
    if not isinstance(workload, Replay) or workload.lambda_name is not None:
        return False
    own = top.section("computers")
    layers = [top.section("computer"), *map(own.section, own)]
    sized = any(function.memory for function in functions_of(workload).values())
    named = "" not in functions_of(workload)
    return named and (wanted or (sized and any("deployed" in layer for layer in layers)))


def _listed(top: Section, name: str, table: Mapping[str, Any], traced: bool) -> Entry:
    """One at a time, since virtual time has room for more lambdas than a real computer offers."""
    is_templated = traced and name not in top.section("lambdas")
    written = TEMPLATE if is_templated else name
    return read_manifest(Section({"lambdas": {written: table}}, top.file))[written]


def completed(section: Section, lambdas: Mapping[str, DeployedLambda]) -> Section:
    """A computer's table, with bytes for a percentage of memory and a processor if it needs one."""
    deployed, changes = section.section("deployed"), dict[str, Any]()
    memory = deployed.table.get("memory")
    if isinstance(memory, str) and memory.strip().endswith("%"):
        share = deployed.get("memory", lambda text: _percentage(text.strip()))
        changes["deployed"] = {"memory": _total(lambdas, share / 100)}
    if "deployed" in section and "processor" not in section:
        changes["processor"] = USUAL_PROCESSOR
    return Section(merged(section.table, changes), section.file, section.path)


def _percentage(text: str) -> float:
    return within(parse_number(text.removesuffix("%")), positive=True, maximum=1e6)


def _total(lambdas: Mapping[str, DeployedLambda], share: float = 1.0) -> int:
    total = sum(each.terms.footprint or USUAL_FOOTPRINT for each in lambdas.values())
    return max(1, math.ceil(share * total))


def assign(
    top: Section,
    lambdas: Mapping[str, DeployedLambda],
    computers: Mapping[str, ComputerSettings],
    placement: str,
) -> dict[str, ComputerSettings]:
    """The computers, each with the deployed lambdas that it can run."""
    tables, assigned = top.section("lambdas"), {}
    parsed: dict[tuple[str, ProcessorConfig | None], LambdaConfig] = {}
    problems = dict.fromkeys(lambdas, "no computer has a `deployed` table, with its memory")
    for node, computer in computers.items():
        computer = assigned[node] = (
            with_room(computer, lambdas) if placement == EVERYWHERE else computer
        )
        config, runs = computer.config, {}
        for name, (terms, table, traced) in lambdas.items() if config.deployed else ():
            if name in config.lambdas:
                raise tables.error(f"{node} has a lambda of its own with this name", name)
            assert config.deployed is not None
            if problem := terms.problem(config.deployed):
                problems[name] = f"no computer can run it; on {node}, {problem}"
                continue
            if (name, config.processor) not in parsed:
                settings = _listed(top, name, table, traced).settings
                parsed[name, config.processor] = parse_lambda(settings, config.processor)
            runs[name] = parsed[name, config.processor]
        assigned[node] = replace(computer, deployed=runs)
    for name in lambdas.keys() - {name for name, _ in parsed}:
        raise tables.error(problems[name], name)
    return assigned


def with_room(
    computer: ComputerSettings, lambdas: Mapping[str, DeployedLambda]
) -> ComputerSettings:
    """With memory for all the lambdas at once, if it takes deployed ones."""
    if computer.config.deployed is None:
        return computer
    capacity = computer.config.deployed
    capacity = replace(capacity, memory=max(capacity.memory, _total(lambdas)))
    return replace(
        computer,
        config=replace(computer.config, deployed=capacity),
        table=merged(computer.table, {"deployed": {"memory": capacity.memory}}),
    )


def with_trace_timeout(
    workload: Workload | Replay, lambdas: Mapping[str, DeployedLambda]
) -> Workload | Replay:
    """A trace's own functions may run for minutes."""
    if isinstance(workload, Replay) and not workload.timeout:
        names = functions_of(workload)
        if any(name in lambdas and lambdas[name].traced for name in names):
            return replace(workload, timeout=TRACE_TIMEOUT)
    return workload
