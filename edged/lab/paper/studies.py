"""Configures each experiment's campaign: at full size, shortened, or for Mininet."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from edged.lab.backend import VIRTUAL
from edged.lab.campaign import Campaign, CampaignResults, load_campaign, run_campaign
from edged.lab.paper import clique, limits, milan, sensitivity
from edged.lab.paper.drops import city_in
from edged.lab.paper.findings import OURS, Findings, side_by_side
from edged.lab.shipped import shipped

Overrides = Mapping[str, Any]

QUICK: dict[str, Overrides] = {
    "limits": {"replications": 3, "duration": 40, "warm_up": 5},
    "clique": {"replications": 3, "duration": 40, "warm_up": 5},
    "sensitivity": {"replications": 2, "duration": 20, "warm_up": 5},
    "milan": {"replications": 20, "duration": 3, "warm_up": 1},
}
ON_MININET: dict[str, Overrides] = {
    "limits": {"replications": 1, "duration": 11, "warm_up": 3},
    "clique": {"replications": 1, "duration": 18, "warm_up": 2, "factors.others.levels": [1, 4]},
    # Dist Probe sends each frame ten times, and two cores carry that for about five users.
    "milan": {
        "replications": 2,
        "duration": 4,
        "warm_up": 1,
        "drops.options": {"fewest": 3, "most": 5},
    },
}


@dataclass(frozen=True)
class Study:
    folder: Path
    campaign: Campaign
    present: Callable[[CampaignResults], Findings]
    has_twin: bool = False  # Whether the same runs are made in virtual time, for comparison.

    def run(self, jobs: int | None = None, force: bool = False, progress: bool = False) -> Findings:
        """Do the runs that `folder` lacks."""
        run = partial(run_campaign, jobs=jobs, force=force, progress=progress)
        results = run(self.campaign, self.folder)
        findings = self.present(results)
        findings.warnings += results.warnings
        if self.has_twin:
            twin = run(replace(self.campaign, backend=VIRTUAL), self.folder / VIRTUAL)
            findings.tables.append(side_by_side(twin, results))
        return findings


def plan(
    name: str,
    out: Path,
    quick: bool = False,
    backend: str = VIRTUAL,
    trace: Path | None = None,
    drops: int | None = None,
) -> Study:
    """An experiment, with a folder of its own in `out` for each way of running it."""
    real = backend != VIRTUAL
    overrides: dict[str, Any] = dict(QUICK[name] if quick else {})
    parts = [name]
    if real:
        overrides |= {**ON_MININET[name], "backend": backend, f"factors.scheme.cases.{OURS}": None}
    present: Callable[[CampaignResults], Findings]
    if name == "milan":
        if drops is not None:
            overrides["replications"] = drops
        if trace is not None:
            overrides["drops.options.file"] = str(trace.absolute())
            parts.append(trace.name.partition(".")[0])
        present = partial(milan.present, city=city_in(trace and trace.absolute()))
    else:
        present = {"limits": limits, "clique": clique, "sensitivity": sensitivity}[name].present
    folder = out / "-".join(parts + [backend] * real + ["quick"] * quick)
    if real and name == "clique":
        overrides |= clique.with_opencv(folder / "pictures")
        present = partial(clique.present, title="Clique with OpenCV")
    campaign = load_campaign(shipped("campaign")[f"paper-{name}"], overrides)
    return Study(folder, campaign, present, has_twin=real and name != "clique")
