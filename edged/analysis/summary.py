"""Computes all the figures of a report from a set of databases."""

import math
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from edged.analysis.columns import Array
from edged.analysis.delays import Answers, Delays
from edged.analysis.estimates import Errors, Estimates
from edged.analysis.loads import Load, read_loads, read_traffic
from edged.analysis.movement import Movement, read_movement
from edged.analysis.records import GROUPINGS, Paths, Records, open_records
from edged.analysis.timeline import Timeline
from edged.analysis.warmth import Warmth, read_warmth
from edged.errors import EdgedError


@dataclass(frozen=True)
class Group:
    calls: Delays
    jobs: Delays  # Face then eyes is one job, and any other call is a job by itself.
    throughput: float  # OK calls a second.
    errors: Errors


@dataclass(frozen=True)
class Link:
    source: str
    target: str
    bandwidth: float | None
    delay: float | None
    measured_bandwidth: float | None
    measured_delay: float | None
    note: str | None


@dataclass(frozen=True)
class Place:
    label: str | None
    point: tuple[float, float] | None  # Longitude and latitude.


@dataclass(frozen=True)
class Summary:
    """Times are in seconds and rates in bits a second. What is not known is NaN."""

    seen_by: str  # Whose delays these are: "clients", "dispatchers" or "computers".
    by: str | None
    workload: str | None
    warm_up: float
    duration: float  # Without the warm-up.
    total: Group
    groups: dict[str, Group]  # Calls that have no such label are under "".
    failures: dict[str, int]  # Calls, for each code other than OK.
    shares: dict[str, float]  # Each computer's part of the OK calls.
    loads: dict[str, Load]  # Of computers.
    dispatcher_loads: dict[str, Load]
    events: dict[str, int]
    warmth: Warmth | None  # If deployed lambdas ran.
    # The rest but `estimates` and `timeline` comes from the lab alone.
    run: dict[str, str]  # What all the runs agree on: scenario, seed, backend, ...
    warnings: list[str]
    notes: list[str]  # On how its files were read.
    places: dict[str, Place]
    nodes: dict[str, list[str]]  # Roles.
    links: list[Link]
    traffic: dict[tuple[str, str], float]
    metrics: dict[str, float]
    estimates: dict[str, tuple[Array, Array]] = field(repr=False, compare=False)
    timeline: Timeline = field(repr=False, compare=False)
    movement: Movement | None = field(default=None, repr=False, compare=False)

    @property
    def load(self) -> float:
        """The mean over the computers."""
        return fmean(load.mean for load in self.loads.values()) if self.loads else math.nan

    @property
    def network_throughput(self) -> float:
        """The sum over all links, in both directions."""
        return math.fsum(self.traffic.values()) if self.traffic else math.nan


def summarise(
    paths: Paths,
    by: str | None = None,
    warm_up: float | None = None,
    workload: str | None = None,
    *,
    seen_by: str | None = None,
) -> Summary:
    """Summarise one database or several, in all and `by` lambda, computer, client or workload.

    `warm_up` is the seconds to leave out at the start, by default those that the scenario names.
    `workload` keeps that workload's calls alone; loads and traffic are still everyone's.
    """
    with open_records(paths, warm_up, seen_by) as records:
        _check(records, by, workload)
        # SQLite scans without the interpreter lock, so the two large tables can take a core each.
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(Estimates, records, by, workload)
            answers = Answers(records, by, workload)
        estimates = reading.result()
        loads = read_loads(records, "computer")
        nodes = {
            node: [role.strip() for role in (roles or "").split(",") if role.strip()]
            for node, roles in records.query("SELECT node, roles FROM nodes")
        }
        computers = {*answers.answered_by, *loads, *(n for n in nodes if "computer" in nodes[n])}
        nothing = Delays.of(np.empty(0))
        idle = dict.fromkeys(computers, nothing) if by == "computer" else {}

        def group(calls: Delays, jobs: Delays, errors: Errors) -> Group:
            return Group(calls, jobs, calls.ok / (records.duration or math.nan), errors)

        events: Counter[str] = Counter()
        for event, count in records.query("SELECT event, count(*) FROM events GROUP BY event"):
            events[event] += count
        first = records.periods[0]
        return Summary(
            seen_by=records.seen_by,
            by=by,
            workload=workload,
            warm_up=round(first.start - first.origin, 6),
            duration=records.duration,
            total=group(answers.calls.total, answers.jobs.total, estimates.total),
            groups={
                name: group(
                    calls,
                    answers.jobs.groups.get(name, nothing),
                    estimates.groups.get(name, Errors()),
                )
                for name, calls in sorted((idle | answers.calls.groups).items())
            },
            failures=dict(answers.failures.most_common()),
            shares={
                name: answers.answered_by[name] / (answers.calls.total.ok or math.nan)
                for name in sorted(computers)
            },
            loads=loads,
            dispatcher_loads=read_loads(records, "dispatcher"),
            events=dict(events),
            warmth=read_warmth(records),
            run={
                key: value
                for key, value in first.run.items()
                if all(period.run.get(key) == value for period in records.periods)
            },
            warnings=_warnings(records),
            notes=list(dict.fromkeys(text for (text,) in records.query(_NOTES))),
            places={
                node: Place(label, None if x is None or y is None else (x, y))
                for node, label, x, y in records.query(_PLACES)
            },
            nodes=nodes,
            links=list({row[:2]: Link(*row) for row in records.query(_LINKS)}.values()),
            traffic=read_traffic(records),
            metrics=_metrics(records),
            estimates=estimates.sample,
            timeline=answers.timeline,
            movement=read_movement(records, workload),
        )


_NOTES = "SELECT value FROM run WHERE key = 'note'"
_PLACES = "SELECT node, label, longitude, latitude FROM places"
_LINKS = (
    "SELECT source, target, bandwidth, delay, measured_bandwidth, measured_delay, note FROM links"
)


def _check(records: Records, by: str | None, workload: str | None) -> None:
    if by is not None and by not in GROUPINGS:
        raise EdgedError(f"cannot group by {by!r}: choose from {', '.join(GROUPINGS)}")
    for label in (by, None if workload is None else "workload"):
        if label is not None and label not in records.source.labels:
            raise EdgedError(
                f"{records.seen_by} do not record a call's {label}: that takes the clients' records"
            )
    find = "SELECT 1 FROM calls WHERE workload = :workload LIMIT 1"
    if workload is not None and not records.query(find, workload=workload):
        known = {name for (name,) in records.query("SELECT DISTINCT workload FROM calls") if name}
        raise EdgedError(
            f"no call belongs to the workload {workload!r}; recorded workloads:"
            f" {', '.join(sorted(known)) or 'none'}"
        )


def _warnings(records: Records) -> list[str]:
    warnings = [text for (text,) in records.query("SELECT value FROM run WHERE key = 'warning'")]
    if len(records.periods) > 1:
        warnings.append(f"these figures pool {len(records.periods)} separate runs")
    return list(dict.fromkeys(warnings))


def _metrics(records: Records) -> dict[str, float]:
    values: defaultdict[str, list[float]] = defaultdict(list)
    for name, value in records.query("SELECT name, value FROM metrics"):
        values[name].append(math.nan if value is None else value)
    return {name: sum(each) / len(each) for name, each in values.items()}
