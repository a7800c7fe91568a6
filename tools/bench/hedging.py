"""Hedging in the lab's `stalls` scenario, against none and against a fixed delay."""

import sqlite3
import tempfile
from contextlib import ExitStack, closing
from typing import Any, NamedTuple
from unittest import mock

from edged.analysis.statistics import percentile
from edged.dispatcher.stages.hedging import Hedging
from edged.lab import Experiment, load_scenario
from tools.bench.rounds import Plan, print_table, ratios, spread

_CAPACITY = 290  # Calls a second.
_CONDITIONS: dict[str, dict[str, Any]] = {
    "50% load": {},
    "80% load": {"workloads.calls.rate": 0.8 * _CAPACITY},
    "120% load": {"workloads.calls.rate": 1.2 * _CAPACITY},
    "50% load, mixed sizes": {
        "workloads.calls.size": {"min": "1 kB", "max": "39 kB"},
        "computer.lambdas.work.operations": {"slope": 1000},
    },
}


class Run(NamedTuple):
    p95: float
    p99: float
    hedged: float  # The share of calls.


def simulate(overrides: dict[str, Any], fixed_wait: float = 0.0) -> Run:
    """A fixed wait replaces only the rule for when a call is late. The limits stay."""
    with ExitStack() as stack:
        if fixed_wait:
            stack.enter_context(mock.patch.object(Hedging, "wait", lambda *_: fixed_wait))
        scenario = load_scenario("stalls", overrides)
        path = Experiment(scenario).run(stack.enter_context(tempfile.TemporaryDirectory()))
        ask = stack.enter_context(closing(sqlite3.connect(path))).execute
        rows = ask("SELECT delay FROM calls WHERE code = 'OK' AND time > ?", (scenario.warm_up,))
        delays = [delay for (delay,) in rows]
        (hedged,) = ask(_HEDGED).fetchone()
    return Run(percentile(delays, 95), percentile(delays, 99), hedged)


# An attempt is a hedge if it was sent while the first was under way.
_HEDGED = """
SELECT 1.0 * count(*) / (SELECT count(*) FROM calls)
FROM dispatches a JOIN dispatches b USING (call_id)
WHERE a.attempt = 1 AND b.attempt = 2 AND b.time < a.time + a.delay - 1e-9
"""


def hedging(plan: Plan) -> None:
    """p99 in virtual time when 2% of executions stall, with and without hedging."""
    rows = []
    for condition, overrides in _CONDITIONS.items():
        seeded = [overrides | {"seed": seed} for seed in range(plan.rounds)]
        plain = [simulate(each | {"computer.lambdas.work.hedge": False}) for each in seeded]
        contenders = {
            "none": plain,
            "hedge = true": [simulate(each) for each in seeded],
            "fixed, at p95": [simulate(e, run.p95) for e, run in zip(seeded, plain, strict=True)],
        }
        for name, runs in contenders.items():
            p99 = spread(1000 * run.p99 for run in runs)
            to_none = spread(ratios((run.p99 for run in runs), (run.p99 for run in plain)), 2)
            rows.append((condition, name, p99, to_none, spread((100 * r.hedged for r in runs), 1)))
    header = ("condition", "hedging", "p99, ms", "to none", "hedged, %")
    print_table("Calls that succeeded; each round has its own seed", header, rows)
