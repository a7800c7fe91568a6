"""Reads where a run's clients went, and relates their calls to their handovers."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from edged.analysis.columns import Array, Labels, reals, rows_by_label
from edged.analysis.records import Records

_MOST_CALLS = 200_000  # More are sampled.
_OF_WORKLOAD = "(:workload IS NULL OR substr(client, 1, length(:workload) + 1) = :workload || '/')"
_MEASURED = "time BETWEEN :start AND :end"


@dataclass(frozen=True)
class Path:
    times: Array
    points: Array  # Metres east and north.
    call_times: Array
    delays: Array  # Infinite if the call failed.


@dataclass(frozen=True)
class Movement:
    """The counts are of all the runs, and the rest is of the first in which clients moved."""

    handovers: int
    outcomes: dict[str, int]  # Calls that met a handover: "drained", "resent" and "delayed".
    sites: dict[str, tuple[float, float]]
    paths: list[Path]
    stay: float  # The median time between one client's handovers.
    offsets: Array  # From the nearest of its client's handovers to when each call was due.
    delays: Array  # Of those calls.

    def figures(self) -> dict[str, int]:
        return {"handovers": self.handovers, **self.outcomes}

    def fact(self) -> str:
        met = ", ".join(f"{count:,} {outcome}" for outcome, count in self.outcomes.items())
        return f"Handovers: {self.handovers:,}" + (f"; calls that met one: {met}" if met else "")


def read_movement(records: Records, workload: str | None) -> Movement | None:
    period = next((p for p in records.periods if p.query("SELECT 1 FROM sites LIMIT 1")), None)
    if period is None:
        return None
    where = f"WHERE {_MEASURED} AND {_OF_WORKLOAD}"
    counts = records.query(f"SELECT count(*) FROM handovers {where}", workload=workload)
    outcomes: Counter[str] = Counter()
    by_outcome = f"SELECT outcome, count(DISTINCT call_id) FROM handover_calls {where} GROUP BY 1"
    for outcome, count in records.query(by_outcome, workload=workload):
        outcomes[outcome] += count

    clients = Labels()
    columns = {"client": clients.column("client"), "time": reals("time")}
    moves = period.select("handovers", _OF_WORKLOAD, workload=workload).read(columns)
    moves_of = {n: np.sort(moves["time"][rows]) for n, rows in rows_by_label(moves["client"])}
    columns["delay"] = reals("CASE code WHEN 'OK' THEN delay END")
    selection = period.select("calls", _MEASURED, _OF_WORKLOAD, workload=workload)
    calls = selection.read(columns, _MOST_CALLS)
    tracks: dict[str, list[list[float]]] = {}
    for client, *position in period.query("SELECT client, time, x, y FROM positions ORDER BY time"):
        tracks.setdefault(client, []).append(position)

    paths, offsets, delays, names = [], [np.empty(0)], [np.empty(0)], clients.names
    for number, rows in rows_by_label(calls["client"]):
        rows = rows[np.argsort(calls["time"][rows])]
        times, own = calls["time"][rows], np.nan_to_num(calls["delay"][rows], nan=np.inf)
        if names[number] in tracks:
            track = np.array(tracks[names[number]])
            paths.append(Path(track[:, 0], track[:, 1:], times, own))
        if number in moves_of:
            offsets.append(times - moves_of[number][nearest(moves_of[number], times)])
            delays.append(own)
    stays = np.concatenate([np.empty(0), *map(np.diff, moves_of.values())])
    return Movement(
        handovers=sum(count for (count,) in counts),
        outcomes=dict(outcomes),
        sites={node: (x, y) for node, x, y in period.query("SELECT node, x, y FROM sites")},
        paths=paths,
        stay=float(np.median(stays)) if len(stays) else period.end - period.start,
        offsets=np.concatenate(offsets),
        delays=np.concatenate(delays),
    )


def nearest(ordered: Array, values: Array) -> Array:
    """For each of `values`, the index of the nearest of `ordered`."""
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)
