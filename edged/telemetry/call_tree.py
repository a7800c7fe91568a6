"""Finds the nested calls below a call, one depth at a time, in the records of many daemons."""

import sqlite3
from collections.abc import Iterable, Iterator

from edged.calls import MAX_DEPTH
from edged.telemetry.call_trace import Row

MAX_CALLS = 1000  # In one tree.
_FIELDS = ("id", "parent_id", "time", "lambda", "computer", "status", "delay", "dispatched")
_CHILDREN = """
SELECT call_id, parent_id, time, lambda_name, computer, code, delay, 1 FROM dispatches
WHERE parent_id IN ({ids}) UNION ALL
SELECT call_id, parent_id, time, lambda_name, node, code, processing_time, 0 FROM executions
WHERE parent_id IN ({ids}) ORDER BY time LIMIT {limit}
"""


def children_of(connection: sqlite3.Connection, parents: Iterable[int]) -> list[Row]:
    """A row for each attempt and each run. Identifiers are text, as JavaScript would round them."""
    ids = ", ".join(str(int(each)) for each in parents)
    rows = connection.execute(_CHILDREN.format(ids=ids, limit=4 * MAX_CALLS))
    return [dict(zip(_FIELDS, (str(a), str(b), *rest), strict=True)) for a, b, *rest in rows]


class CallTree:
    """Give `add` the children of `wanted`, until that is empty."""

    def __init__(self, call_id: int) -> None:
        self.wanted = [call_id]
        self.truncated = False
        self._root = str(call_id)
        self._calls: dict[str, Row] = {}
        self._depth = 0

    def add(self, rows: Iterable[Row]) -> None:
        self._depth += 1
        found: dict[str, Row] = {}
        for row in sorted(rows, key=lambda row: row["time"]):
            if row["id"] in self._calls or row["id"] == self._root:
                continue
            if row["id"] in found:
                found[row["id"]] = max(row, found[row["id"]], key=_authority)
            elif len(self._calls) + len(found) < MAX_CALLS:
                found[row["id"]] = row
            else:
                self.truncated = True
        self._calls |= {key: row | {"depth": self._depth} for key, row in found.items()}
        self.wanted = list(map(int, found)) if self._depth < MAX_DEPTH else []

    def as_json(self) -> Row:
        """Each call is followed by those that it made."""
        below: dict[str, list[Row]] = {}
        for call in self._calls.values():
            below.setdefault(call["parent_id"], []).append(call)

        def walk(parent: str) -> Iterator[Row]:
            for call in below.get(parent, ()):
                yield {key: value for key, value in call.items() if key != "dispatched"}
                yield from walk(call["id"])

        return {"calls": list(walk(self._root)), "truncated": self.truncated}


def _authority(row: Row) -> tuple[bool, bool]:
    """A dispatcher saw what the caller did, and a success ends a call's attempts."""
    return bool(row["dispatched"]), row["status"] == "OK"
