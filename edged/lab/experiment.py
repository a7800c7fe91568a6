"""Runs a scenario once, in steps that a subclass can override."""

import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from edged import __version__
from edged.errors import EdgedError
from edged.files.output import folder_for
from edged.files.text import StrPath
from edged.lab.backend import VIRTUAL, load_backend
from edged.lab.model import Scenario
from edged.lab.policy import ORACLE, policy_maker, scheme_maker
from edged.lab.results import FILE_NAME, Results
from edged.lab.scenario import load_scenario


class Experiment:
    """`run` takes these steps in order: `check`, `prepare`, `execute` and `measure`.

    `scenario` is a `Scenario`, a file, a shipped name or a dict. `notify` is given the warnings.
    """

    def __init__(
        self,
        scenario: Scenario | StrPath | Mapping[str, Any],
        backend: str = VIRTUAL,
        notify: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        self.backend_name = backend
        self.backend = load_backend(backend)
        self.notify = notify

    def run(self, folder: StrPath, force: bool = False) -> Path:
        """Write `folder/results.db`, whole or not at all. Only `force` replaces an earlier one."""
        path = Path(folder, FILE_NAME)
        self.check()
        if path.exists() and not force:
            raise EdgedError(f"{path} exists; name another folder, or replace it with --force")
        folder_for("the results", folder).mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{FILE_NAME}.{secrets.token_hex(4)}.partial")
        try:
            with closing(Results(partial, self.notify)) as results:
                self.prepare(results)
                results.flush()
                self.execute(results)
                results.flush()
                for name, value in self.measure(results).items():
                    results.sink("metrics")((name, float(value)))
                results.flush()
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
        return path

    def check(self) -> None:
        """Refuse what cannot run, before anything starts."""
        if self.scenario.policy != ORACLE:
            policy_maker(self.scenario)
        elif self.backend_name != VIRTUAL:
            raise EdgedError(f"the {ORACLE} policy sees what no daemon can: it runs on sim alone")
        if self.scenario.placement != ORACLE or self.backend_name != VIRTUAL:
            scheme_maker(self.scenario)("")
        self.backend.check(self.scenario)  # First, since a large graph has a reach unasked.
        if self.scenario.reach is not None and self.backend_name != VIRTUAL:
            raise EdgedError("roles.reach is for sim alone: a real dispatcher knows every computer")

    def prepare(self, results: Results) -> None:
        """Record what is about to run."""
        scenario = self.scenario
        facts = {
            "scenario": scenario.text,
            "name": scenario.name,
            "seed": scenario.seed,
            "backend": self.backend_name,
            "version": __version__,
            "policy": scenario.policy,
            "duration": scenario.duration,
            "warm_up": scenario.warm_up,
        }
        if scenario.deployed:
            facts["placement"] = scenario.placement
        if scenario.tagged:
            facts["tagged"] = scenario.tagged
        for key, value in facts.items():
            results.describe(key, value)
        for note in scenario.notes:
            results.describe("note", note)
            results.notify(note)
        for warning in scenario.warnings:
            results.warn(warning)
        for node in scenario.topology.nodes:
            results.sink("nodes")((node, ",".join(scenario.roles(node))))
        for node, place in scenario.topology.places.items():
            results.sink("places")((node, place.label, place.longitude, place.latitude))
        for link in scenario.topology.links:
            configured = (link.source, link.target, link.bandwidth, link.delay)
            results.sink("links")((*configured, None, None, None))

    def execute(self, results: Results) -> None:
        self.backend.run(self.scenario, results)

    def measure(self, results: Results) -> Mapping[str, float]:
        """Metrics of your own, to be stored with the rest. `results.connection` has every row."""
        return {}
