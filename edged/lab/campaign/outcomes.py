"""Holds a campaign's results, and writes them as CSV and JSON."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from edged import __version__
from edged.analysis import study_tables
from edged.errors import EdgedError
from edged.files.output import csv_text, spreadsheet_text
from edged.files.settings import suggestion
from edged.lab.campaign.design import BOOKKEEPING, Campaign, Level


@dataclass(frozen=True)
class Outcome:
    run: int
    replication: int
    seed: int
    levels: Mapping[str, Level]
    metrics: Mapping[str, float]
    user_p90s: Mapping[str, float]  # By client; a failed call counts as infinitely late.
    warnings: Sequence[str]
    database: Path | None  # If it was kept.


@dataclass(frozen=True)
class CampaignResults:
    campaign: Campaign
    folder: Path
    outcomes: Sequence[Outcome]  # In order of run, and so of replication.
    notes: Sequence[str] = ()  # On how the scenario's files were read.

    @property
    def warnings(self) -> list[str]:
        """The commonest, each with the number of runs that gave it."""
        by_run = {each.run: each.warnings for each in self.outcomes}
        return study_tables.warnings(by_run, len(by_run), self.folder)

    @property
    def metric_names(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.outcomes for name in each.metrics))

    def select(self, levels: Mapping[str, Level] | None = None) -> list[Outcome]:
        """The runs at these levels of some of the factors."""
        wanted = (levels or {}).items()
        for name, level in wanted:
            if level not in self.campaign.factors.get(name, {}):
                raise EdgedError(f"the campaign has no factor {name!r} with the level {level!r}")
        return [outcome for outcome in self.outcomes if wanted <= outcome.levels.items()]

    def values(self, metric: str, levels: Mapping[str, Level] | None = None) -> list[float]:
        """One for each run, in order, so that two such lists pair up by replication."""
        chosen = self.select(levels)
        if not any(metric in each.metrics for each in chosen) and metric not in self.metric_names:
            raise EdgedError(
                f"no metric is named {metric!r}; {suggestion(metric, self.metric_names)}"
            )
        return [outcome.metrics.get(metric, math.nan) for outcome in chosen]

    def user_p90s(self, levels: Mapping[str, Level] | None = None) -> list[float]:
        """Of every user in every one of those runs."""
        return [p90 for outcome in self.select(levels) for p90 in outcome.user_p90s.values()]


def write_tables(results: CampaignResults) -> None:
    campaign, outcomes = results.campaign, results.outcomes
    head = [*BOOKKEEPING, *campaign.factors]
    metrics = results.metric_names

    def start(outcome: Outcome) -> list[object]:
        return [outcome.run, outcome.replication, outcome.seed, *outcome.levels.values()]

    _write_csv(
        results.folder / "results.csv",
        [*head, *(f"metric.{name}" if name in head else name for name in metrics)],
        ([*start(each), *(each.metrics.get(name, "") for name in metrics)] for each in outcomes),
    )
    _write_csv(
        results.folder / "users.csv",
        [*head, "client", "p90_all"],
        ([*start(each), *user] for each in outcomes for user in each.user_p90s.items()),
    )
    description = {
        "name": campaign.name,
        "version": __version__,
        "backend": campaign.backend,
        "seed": campaign.seed,
        "replications": campaign.replications,
        "factors": {name: list(levels) for name, levels in campaign.factors.items()},
        "metrics": campaign.metrics,
        "compare": campaign.compare,
        "drops": campaign.drop is not None,
        "notes": results.notes,
        "warnings": {each.run: each.warnings for each in outcomes if each.warnings},
    }
    write_whole(results.folder / "campaign.json", json.dumps(description, indent=2).encode())


def write_whole(file: Path, content: bytes) -> None:
    """So that an interruption leaves the old file or the new one."""
    partial = file.with_name(f".{file.name}.partial")
    partial.write_bytes(content)
    partial.replace(file)


def _write_csv(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_whole(file, csv_text(map(_cell, row) for row in (header, *rows)).encode())


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and math.isnan(value):
        return ""
    return spreadsheet_text(value) if isinstance(value, str) else value
