"""Compares the paper's tables of response times with those of our simulated computers."""

import tempfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from sqlite3 import connect

from edged.files.output import Table
from edged.files.settings import load_toml
from edged.lab.experiment import Experiment
from edged.lab.shipped import shipped

Spread = tuple[float, float]  # A mean and its plus or minus, in ms.


@dataclass(frozen=True)
class Published:
    title: str
    scenario: str
    lambda_name: str
    access_delay: str
    rows: Mapping[int, tuple[Spread, Spread]]  # By size: computing only, and with the network.


FACES = Published(
    "Face detection",
    "paper-limits",
    "lambda2",
    "100 us",
    {
        52830: ((43, 9), (60, 10)),
        175332: ((101, 10), (218, 26)),
        353230: ((181, 13), (446, 47)),
        560103: ((301, 13), (744, 45)),
    },
)
AR = Published(
    "AR frames",
    "paper-milan",
    "ar",
    "1 ms",
    {
        5000: ((9.0, 0.2), (12.1, 0.4)),
        10000: ((17.5, 0.2), (24.1, 0.3)),
        15000: ((25.9, 0.2), (35.9, 0.5)),
    },
)


def idle_times(published: Published, size: int) -> tuple[float, float]:
    """The ms that one call takes at a shipped scenario's computer, and over its access link."""
    call = {"lambda": published.lambda_name, "size": size, "arrivals": "closed", "pause": 10}
    scenario = {
        "duration": 1,
        "topology": {"kind": "star", "edges": 1, "access": {"delay": published.access_delay}},
        "computer": load_toml(shipped("scenario")[published.scenario]).table["computer"],
        "workloads": {"one": {"nodes": "client1-1", **call}},
    }
    query = "SELECT 1e3 * processing_time, 1e3 * delay FROM executions JOIN calls USING (call_id)"
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(connect(Experiment(scenario).run(folder))) as database,
    ):
        computing, whole = database.execute(query).fetchone()
    return computing, whole


def tables() -> list[Table]:
    return [_table(FACES), _table(AR)]


def _table(published: Published) -> Table:
    rows = []
    for size, spreads in published.rows.items():
        rows.append([str(size)])
        for (mean, spread), ours in zip(spreads, idle_times(published, size), strict=True):
            rows[-1] += [f"{mean:g} +- {spread:g}", f"{ours:.1f}"]
    header = ["bytes", "computing: paper", "ours", "with network: paper", "ours"]
    return Table(f"{published.title} on an idle computer, ms", header, rows)
