"""Reads a finished campaign from its folder."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edged.analysis.columns import Array
from edged.analysis.delays import Delays
from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.files.tabular import Row, read_rows
from edged.files.text import StrPath, open_text, read_text

USUAL_METRICS = ("p50_all", "p90_all", "p99_all", "failed")
# A run's delays are kept as their quantiles at these shares, which crowd into the tail.
SHARES = np.concatenate([np.arange(45) / 50, 1 - np.logspace(-1, -4, 31), [1.0]])

Levels = Mapping[str, str]


def quantiles_of(delays: Delays) -> list[float]:
    """At `SHARES`, and infinite where calls failed."""
    if not delays.ok:
        return [math.inf] * len(SHARES) if delays.count else []
    values, shares = delays.curve
    return [float(f"{q:.5g}") for q in np.interp(SHARES, shares, values, right=math.inf)]


@dataclass(frozen=True)
class Run:
    replication: int
    seed: int
    levels: Levels
    metrics: Mapping[str, float]
    user_p90s: Sequence[float]
    quantiles: Sequence[float]  # Empty if the campaign is older than they are.
    jobs: int  # How many delays the quantiles are of.


@dataclass(frozen=True)
class Study:
    folder: Path
    facts: Mapping[str, Any]  # What campaign.json holds.
    factors: Mapping[str, Sequence[str]]
    metrics: Sequence[str]  # Those to show.
    compare: str | None
    runs: Sequence[Run]

    @property
    def replications(self) -> int:
        return len({run.replication for run in self.runs})

    @property
    def paired(self) -> bool:
        """Whether the runs of a replication share their seed, and so their calls."""
        return len({(run.replication, run.seed) for run in self.runs}) == self.replications

    def combinations(self, without: str | None = None) -> Iterator[dict[str, str]]:
        names = [name for name in self.factors if name != without]
        for levels in itertools.product(*(self.factors[name] for name in names)):
            yield dict(zip(names, levels, strict=True))

    def select(self, levels: Levels) -> list[Run]:
        return [run for run in self.runs if levels.items() <= run.levels.items()]

    def values(self, metric: str, levels: Levels) -> list[float]:
        """One for each replication: its mean over the factors that `levels` leaves open."""
        by_replication: dict[int, list[float]] = {}
        for run in self.select(levels):
            by_replication.setdefault(run.replication, []).append(run.metrics.get(metric, math.nan))
        return [sum(values) / len(values) for _, values in sorted(by_replication.items())]

    def distribution(self, levels: Levels) -> tuple[Array, Array]:
        """Delays, and the share of all those runs' jobs that ended within each."""
        runs = [run for run in self.select(levels) if run.quantiles]
        curves = [(run.jobs, np.array(run.quantiles)) for run in runs]
        curves = [(jobs, each[np.isfinite(each)]) for jobs, each in curves]
        grid = np.unique(np.concatenate([each for _, each in curves] or [np.empty(0)]))
        # All of the tail, which is where the quantiles matter, and enough of the rest.
        grid = np.concatenate([grid[: -100 : max(1, len(grid) // 300)], grid[-100:]])
        ended = np.zeros(len(grid))
        for jobs, each in curves:
            if len(each):
                ended += jobs * np.interp(grid, each, SHARES[: len(each)], left=0)
        return grid, ended / max(1, sum(run.jobs for run in runs))


def campaign_folder(path: StrPath) -> Path | None:
    """The folder, if `path` is a campaign's folder or its table."""
    path = Path(path)
    folder = path.parent if path.name in ("results.csv", "campaign.json") else path
    marks = ("campaign.json", "journal.jsonl")
    if (folder / "results.db").exists() and folder == path:
        return None
    return folder if any((folder / name).is_file() for name in marks) else None


def read_study(folder: Path, metrics: Sequence[str] = ()) -> Study:
    if not (folder / "campaign.json").is_file():
        raise EdgedError(f"the campaign in {folder} has not finished; run it again to resume it")
    try:
        facts = json.loads(read_text(folder / "campaign.json"))
        names = list(facts["factors"])
        runs = list(_runs(folder, names))
    except (ValueError, LookupError, TypeError) as error:
        raise EdgedError(f"{folder} holds a damaged campaign: {error!r}") from None
    if not runs:
        raise EdgedError(f"{folder / 'results.csv'} holds no runs")
    shown = list(metrics or facts.get("metrics", USUAL_METRICS))
    for name in shown:
        if name not in runs[0].metrics:
            raise EdgedError(f"no metric is named {name!r}; {suggestion(name, runs[0].metrics)}")
    factors = {name: list(dict.fromkeys(run.levels[name] for run in runs)) for name in names}
    compare = facts.get("compare", next((n for n in names if n in ("policy", "scheme")), None))
    return Study(folder, facts, factors, shown, compare, runs)


def _runs(folder: Path, factors: list[str]) -> Iterator[Run]:
    entries = _journal(folder / "journal.jsonl")
    rows = read_rows(folder / "results.csv")
    header = next(rows, None)
    names = [cell.removeprefix("metric.") for cell in header.cells] if header else []
    for row in rows:
        entry = entries.get(int(row.text(0)), {})
        levels = {name: _unquoted(row.text(3 + n)) for n, name in enumerate(factors)}
        metrics = {name: _number(row, n) for n, name in enumerate(names) if n >= 3 + len(factors)}
        p90s = list(entry.get("user_p90s", {}).values())
        delays = entry.get("quantiles", []), entry.get("jobs", 0)
        yield Run(int(row.text(1)), int(row.text(2)), levels, metrics, p90s, *delays)


def _journal(file: Path) -> dict[int, dict[str, Any]]:
    if not file.is_file():
        return {}
    with open_text(file) as lines:
        entries = [json.loads(line) for line in lines if line.endswith("\n")]
    return {entry["run"]: entry for entry in entries}


def _unquoted(cell: str) -> str:
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def _number(row: Row, column: int) -> float:
    text = row.text(column)
    return float(text) if text.endswith("inf") else row.number(column, math.nan)
