"""Reads the load of computers and dispatchers, and the traffic on links."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from edged.analysis.columns import Array, Labels, reals, rows_by_label
from edged.analysis.records import Records

_CURVE_POINTS = 600
_SAMPLE_SECONDS = 1.0
# An interval that straddles an end of the window counts in proportion.
_BYTES_SENT = """
    SELECT source, target,
           total(1.0 * bytes * (min(time, :end) - max(time - interval, :start)) / interval)
    FROM link_throughput WHERE time > :start AND time - interval < :end GROUP BY source, target
"""


@dataclass(frozen=True)
class Load:
    """One node's load, from 0 to 1."""

    mean: float
    max: float
    # Seconds since the start and loads, averaged down to a bounded number. NaN marks a gap.
    curve: tuple[Array, Array] = field(repr=False, compare=False)


def read_loads(records: Records, role: str) -> dict[str, Load]:
    chunks: defaultdict[str, list[tuple[Array, Array]]] = defaultdict(list)
    for period in records.periods:
        nodes, recorders = Labels(), Labels()
        columns = {
            "time": reals("time"),
            "load": reals("load"),
            "node": nodes.column("node"),
            "recorder": recorders.column("nullif(recorder, node)"),
        }
        middle = f"time - {_SAMPLE_SECONDS / 2}"
        selection = period.select(
            "loads", "role = :role", "load NOT NULL", f"{middle} BETWEEN :start AND :end", role=role
        )
        samples = selection.read(columns)
        node_names, recorder_names = nodes.names, recorders.names
        for node, rows in rows_by_label(samples["node"]):
            rows = rows[_once(samples["time"][rows], samples["recorder"][rows], recorder_names)]
            times = samples["time"][rows] - period.origin
            chunks[node_names[node]].append((times, samples["load"][rows]))
    return {node: _load(*np.hstack(chunks[node])) for node in sorted(chunks)}


def _once(times: Array, recorders: Array, names: list[str]) -> Array:
    """Which samples to keep: a node's own, and a controller's copies only where they fill a gap.

    A copy bears the time at which it arrived, so equal times cannot be relied on.
    """
    kept = np.zeros(len(times), bool)
    for _, rows in sorted(rows_by_label(recorders), key=lambda group: names[group[0]]):
        known = np.sort(times[kept])
        reach = 0.9 * _SAMPLE_SECONDS
        before = np.searchsorted(known, times[rows] - reach)
        kept[rows] = before == np.searchsorted(known, times[rows] + reach)
    return kept


def _load(times: Array, loads: Array) -> Load:
    width = max(_SAMPLE_SECONDS, float(np.ptp(times)) / _CURVE_POINTS)
    bins = np.unique(np.round((times - times.min()) / width), return_inverse=True)[1]
    x, y = (np.bincount(bins, values) / np.bincount(bins) for values in (times, loads))
    gaps = np.flatnonzero(np.diff(x) > 3 * width) + 1
    curve = np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
    return Load(float(loads.mean()), float(loads.max()), curve)


def read_traffic(records: Records) -> dict[tuple[str, str], float]:
    """Bits a second from one node to its neighbour."""
    traffic: defaultdict[tuple[str, str], float] = defaultdict(float)
    for source, target, size in records.query(_BYTES_SENT):
        traffic[source, target] += 8 * size / (records.duration or math.nan)
    return dict(traffic)
