"""Parses a campaign file, and lists its runs."""

import functools
import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edged.analysis.study import USUAL_METRICS
from edged.errors import EdgedError
from edged.files.settings import Section, as_text, errors_at, load_toml
from edged.files.text import StrPath
from edged.lab.backend import BACKENDS, VIRTUAL
from edged.lab.experiment import Experiment
from edged.lab.model import Scenario
from edged.lab.overrides import overridden
from edged.lab.scenario import check_format, parse_scenario
from edged.lab.shipped import locate, shipped
from edged.system import plugins

MAX_RUNS = 100_000
BOOKKEEPING = ("run", "replication", "seed")

Level = str | int | float | bool
Overrides = Mapping[str, Any]

_OWN_KEYS = (
    *("format", "name", "description", "scenario", "backend", "seed", "replications", "design"),
    *("set", "factors", "drops", "experiment", "metrics", "compare", "keep_databases"),
)


@dataclass(frozen=True)
class Run:
    number: int  # From 1, like the replication.
    replication: int
    seed: int
    levels: Mapping[str, Level]
    scenario: Scenario


@dataclass(frozen=True)
class Campaign:
    name: str
    folder: Path
    scenario: Section
    backend: str
    seed: int
    replications: int
    factorial: bool
    fixed: Overrides
    requested: Overrides  # From the command line, so they win over a drop's.
    factors: Mapping[str, Mapping[Level, Overrides]]
    drop: Callable[[int], Overrides] | None
    experiment: type[Experiment]
    metrics: tuple[str, ...]  # Those to print.
    compare: str | None  # The factor whose levels are compared in pairs.
    keep_databases: bool

    @property
    def size(self) -> int:
        return self.replications * math.prod(map(len, self.factors.values()))

    def runs(self) -> Iterator[Run]:
        """A whole replication at a time, so that more replications only add to the end."""
        numbers = itertools.count(1)
        for replication in range(1, self.replications + 1):
            common_seed = self.seed + replication - 1
            table = overridden(self.scenario.table, self.fixed)
            table = overridden(table, self.drop(common_seed) if self.drop else {})
            table = overridden(table, self.requested)
            for combination in itertools.product(*self.factors.values()):
                number, levels = next(numbers), dict(zip(self.factors, combination, strict=True))
                # The intervals of a 2^k r analysis assume that the runs are independent.
                seed = self.seed + number - 1 if self.factorial else common_seed
                with errors_at(describe_run(number, levels)):
                    scenario = self._scenario(table, levels, seed)
                yield Run(number, replication, seed, levels, scenario)

    def _scenario(self, table: Overrides, levels: Mapping[str, Level], seed: int) -> Scenario:
        for name, level in levels.items():
            table = overridden(table, self.factors[name][level])
        return parse_scenario(Section(table, self.scenario.file), {"seed": seed})


def describe_run(number: int, levels: Mapping[str, Level]) -> str:
    settings = ", ".join(f"{name}={level}" for name, level in levels.items())
    return f"run {number} ({settings})" if settings else f"run {number}"


def load_campaign(
    source: StrPath | Mapping[str, Any], overrides: Overrides | None = None
) -> Campaign:
    """A campaign from a file, a shipped name or a dict.

    An override whose key is not one of a campaign's own changes the scenario.
    """
    top = Section(source, "campaign") if isinstance(source, Mapping) else _read(source)
    own: dict[str, Any] = {}
    requested: dict[str, Any] = {}
    for key, value in (overrides or {}).items():
        (own if re.split(r"[.\[]", key)[0] in _OWN_KEYS else requested)[key] = value
    top = Section(overridden(top.table, own), top.file)
    check_format(top)
    top.allow(*_OWN_KEYS)
    factors = dict(_factors(top.section("factors")))
    for key in requested:
        for name, levels in factors.items():
            if all(key in changes for changes in levels.values()):
                raise EdgedError(f"cannot set {key}: the factor {name!r} varies it")
    factorial = top.choice("design", ("sweep", "factorial"), "sweep") == "factorial"
    for name, levels in factors.items():
        if factorial and len(levels) != 2:
            raise top.section("factors").error("a factorial design needs two levels", name)
    policies = [n for n, levels in factors.items() if any("policy" in c for c in levels.values())]
    campaign = Campaign(
        name=top.text("name", Path(top.file).stem),
        folder=top.folder,
        scenario=_base_scenario(top),
        backend=top.choice("backend", BACKENDS, VIRTUAL),
        seed=top.integer("seed", 1, minimum=0),
        replications=top.integer("replications", 10, minimum=1),
        factorial=factorial,
        fixed=_without_seed(top.section("set").table),
        requested=requested,
        factors=factors,
        drop=_drop(top.section("drops")) if "drops" in top else None,
        experiment=top.get("experiment", lambda value: _experiment(value, top.folder), Experiment),
        metrics=tuple(top.array("metrics", as_text, USUAL_METRICS)),
        compare=top.choice("compare", factors, policies[0] if policies else None),
        keep_databases=top.boolean("keep_databases", False),
    )
    if campaign.size > MAX_RUNS:
        raise top.error(f"that makes {campaign.size:,} runs, and the limit is {MAX_RUNS:,}")
    return campaign


def _read(source: StrPath) -> Section:
    """A campaign's file. A scenario's stands for a campaign that only replicates it."""
    only_a_scenario = str(source) in shipped("scenario").keys() - shipped("campaign").keys()
    top = load_toml(locate("scenario" if only_a_scenario else "campaign", source))
    if "workloads" in top and "scenario" not in top:
        return Section({"scenario": top.table, "seed": top.table.get("seed", 1)}, top.file)
    return top


def _base_scenario(top: Section) -> Section:
    if isinstance(top.table.get("scenario"), dict):
        return Section(top.table["scenario"], top.file)
    return load_toml(
        top.get("scenario", lambda name: locate("scenario", as_text(name), top.folder))
    )


def _without_seed(table: Overrides) -> Overrides:
    if "seed" in table:
        raise EdgedError("a campaign chooses each run's seed: set its own seed and replications")
    return table


def _factors(section: Section, prefix: str = "") -> Iterator[tuple[str, dict[Level, Overrides]]]:
    for key, value in section.table.items():
        name = prefix + key
        if name in BOOKKEEPING:
            raise section.error("a campaign keeps this name for a column of its own", key)
        if not isinstance(value, dict):
            yield name, _levels(section, key, name)
        elif not {"levels", "cases", "key"} & value.keys():
            yield from _factors(section.section(key), f"{name}.")  # An unquoted dotted key.
        elif "cases" in value:
            cases = section.section(key).allow("cases").section("cases")
            if not cases.table:
                raise cases.error("there are none")
            yield name, {case: _without_seed(cases.section(case).table) for case in cases}
        else:
            factor = section.section(key).allow("key", "levels")
            yield name, _levels(factor, "levels", factor.text("key", name))


def _levels(section: Section, key: str, target: str) -> dict[Level, Overrides]:
    values = section.array(key, lambda value: value)
    levels: dict[Level, Overrides] = {}
    for value in values:
        label = value if isinstance(value, Level) else json.dumps(value, default=str)
        levels[label] = _without_seed({target: value})
    if not values or len(levels) < len(values):
        raise section.error("expected a list of levels, each given once", key)
    return levels


def _imported(value: object, folder: Path) -> Any:
    if not isinstance(value, str):
        return value  # From Python.
    with plugins.modules_from(folder):
        return plugins.load(value)


def _experiment(value: object, folder: Path) -> type[Experiment]:
    return plugins.subclass(_imported(value, folder), Experiment, "edged.lab.Experiment")


def _drop(section: Section) -> Callable[[int], Overrides]:
    section.allow("function", "options")
    function = section.get("function", lambda value: _imported(value, section.folder))
    if not callable(function):
        raise section.error("expected module:function", "function")
    options = dict(section.section("options").table)
    if "file" in options:
        options["file"] = section.section("options").file_path("file")

    @functools.cache
    def drop(seed: int) -> Overrides:
        if not isinstance(overrides := function(seed, options), Mapping):
            raise section.error("it must return a dict of overrides", "function")
        return overrides

    return drop
