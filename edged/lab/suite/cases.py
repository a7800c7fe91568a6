"""Lists the suite's fixed scenarios, and runs a policy on one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edged.files.settings import load_toml
from edged.lab.campaign import run_campaign
from edged.lab.shipped import shipped

FIRST_SEED = 1001  # Seeds below 100 were used in designing queue-aware.
PERCENTILES = ("p90", "p99")
_AT_ITS_BEST = {"est": {"policy_options.est.keep_processing": True}}

Delays = Mapping[str, list[float]]  # For each percentile, one value for each seed.


@dataclass(frozen=True)
class Case:
    scenario: Path | Mapping[str, Any]
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def run(
        self, policy: str, seeds: range, folder: Path, jobs: int | None = None, force: bool = False
    ) -> Delays:
        """A failed call counts as infinitely late. Runs that `folder` holds are not repeated."""
        campaign = {
            "scenario": str(self.scenario) if isinstance(self.scenario, Path) else self.scenario,
            "seed": seeds.start,
            "replications": len(seeds),
            "set": {**_AT_ITS_BEST.get(policy, {}), **self.overrides, "policy": policy},
        }
        results = run_campaign(campaign, folder, jobs=jobs, force=force)
        return {name: results.values(f"{name}_all") for name in PERCENTILES}


def cases() -> dict[str, Case]:
    scenarios = shipped("scenario")
    limits = load_toml(shipped("campaign")["paper-limits"]).table["factors"]["case"]["cases"]
    # The paper's are given some thousands of calls each, like the others.
    long = {"duration": "610 s"}
    return {
        **{
            f"paper-{name.lower()}": Case(scenarios["paper-limits"], {**changes, **long})
            for name, changes in limits.items()
        },
        "paper-clique": Case(scenarios["paper-clique"], long),
        "paper-milan": Case(scenarios["paper-milan"], {"duration": "18 s"}),
        **{file.stem: Case(file) for name, file in scenarios.items() if name.startswith("suite/")},
    }
