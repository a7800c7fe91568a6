"""Tabulates a campaign: means, paired comparisons and the spread over users."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from edged.analysis.metrics import DELAYS
from edged.analysis.statistics import Comparison, Interval, compare, mean_interval, percentile
from edged.analysis.study import Levels, Study
from edged.files.output import Table

_PERCENTS = (10, 50, 90, 99)
_MOST_WARNINGS = 5


def facts(study: Study) -> list[str]:
    about = study.facts
    size = f"{len(study.runs):,} runs on {about.get('backend')}, from seed {about.get('seed')}"
    levels = [f"{name}: {', '.join(levels)}" for name, levels in study.factors.items()]
    return [f"{size}, by edged {about.get('version')}", *levels, *about.get("notes", [])]


def warnings(by_run: Mapping[Any, Sequence[str]], runs: int, folder: Path) -> list[str]:
    counts = Counter(text for texts in by_run.values() for text in texts)
    commonest = counts.most_common(_MOST_WARNINGS)
    lines = [f"in {count} of {runs} runs: {text}" for text, count in commonest]
    if len(counts) > len(lines):
        lines.append(f"{len(counts) - len(lines)} more are in {folder / 'campaign.json'}")
    return lines


def warnings_of(study: Study) -> list[str]:
    return warnings(study.facts.get("warnings", {}), len(study.runs), study.folder)


def tables(study: Study) -> dict[str, Table]:
    found = {"means": _means(study)}
    if list(pairs(study)):
        found["ratios"] = _ratios(study)
    if study.facts.get("drops"):
        found["users"] = _users(study)
    return found


def pairs(study: Study) -> Iterator[tuple[Levels, Levels]]:
    """Each combination, and the same with the first level of the compared factor."""
    if study.compare and study.paired:
        baseline = study.factors[study.compare][0]
        for levels in study.combinations():
            if levels[study.compare] != baseline:
                yield levels, {**levels, study.compare: baseline}


def comparison(study: Study, metric: str, pair: tuple[Levels, Levels]) -> Comparison:
    return compare(study.values(metric, pair[0]), study.values(metric, pair[1]))


def compared_metrics(study: Study) -> list[str]:
    """Failures are mostly none, which gives no ratio."""
    return [name for name in study.metrics if not name.startswith("failed")]


def shown_mean(study: Study, metric: str, levels: Levels) -> Interval:
    """In the unit that `heading` names."""
    scale = 1e3 if _is_time(metric) else 1
    return mean_interval([scale * value for value in study.values(metric, levels)])


def heading(metric: str) -> str:
    return f"{metric}, ms" if _is_time(metric) else metric


def named(levels: Levels) -> str:
    return ", ".join(levels.values()) or "all"


def _means(study: Study) -> Table:
    rows, exact = [], [[*study.factors, "metric", "mean", "low", "high"]]
    for levels in study.combinations():
        means = (shown_mean(study, name, levels) for name in study.metrics)
        rows.append([named(levels), *map(_plus_minus, means)])
        for name in study.metrics:
            exact.append(
                [*levels.values(), name, *_ends(mean_interval(study.values(name, levels)))]
            )
    over = f"{study.replications} {'drops' if study.facts.get('drops') else 'replications'}"
    title = f"Means over {over}, with 95% intervals"
    if study.replications == 1:
        title = "One run each, which gives no intervals"
    return Table(title, [", ".join(study.factors), *map(heading, study.metrics)], rows, exact)


def _ratios(study: Study) -> Table:
    assert study.compare is not None
    metrics, baseline = compared_metrics(study), study.factors[study.compare][0]
    ends = [f"{kind}{end}" for kind in ("ratio", "difference") for end in ("", "_low", "_high")]
    rows, exact = [], [[*study.factors, "baseline", "metric", *ends]]
    for pair in pairs(study):
        found = {name: comparison(study, name, pair) for name in metrics}
        rows.append([named(pair[0]), *(_ratio(each.ratio) for each in found.values())])
        for name, each in found.items():
            figures = [*_ends(each.ratio), *_ends(each.difference)]
            exact.append([*pair[0].values(), baseline, name, *figures])
    title = f"Ratios to {baseline}, paired by seed; * marks a 95% interval that excludes 1"
    return Table(title, [", ".join(study.factors), *metrics], rows, exact)


def _users(study: Study) -> Table:
    rows = []
    for levels in study.combinations():
        p90s = [p90 for run in study.select(levels) for p90 in run.user_p90s]
        points = [_figure(1e3 * percentile(p90s, percent)) for percent in _PERCENTS]
        rows.append([named(levels), str(len(p90s)), *points])
    header = [", ".join(study.factors), "users", *(f"{percent}%" for percent in _PERCENTS)]
    return Table("The p90, in ms, within which each share of the users stayed", header, rows)


def _is_time(metric: str) -> bool:
    return metric.partition(".")[0] in DELAYS or metric.startswith(("latency_", "processing_"))


def _ends(interval: Interval) -> list[str]:
    values = interval.value, interval.low, interval.high
    return ["" if math.isnan(value) else f"{value:.12g}" for value in values]


def _plus_minus(mean: Interval) -> str:
    if math.isnan(mean.low):
        return _figure(mean.value)
    return f"{_figure(mean.value)} +- {_figure(mean.half_width, 2)}"


def _ratio(ratio: Interval) -> str:
    return "-" if math.isnan(ratio.value) else f"{ratio:.2f}{'*' if ratio.excludes(1) else ' '}"


def _figure(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
