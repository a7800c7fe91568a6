"""Finds the latest, slowest or failed calls in a database."""

import sqlite3
from typing import Any, NamedTuple

from edged.telemetry.reading import replace_table, select_calls

_KEYS = ("time", "id", "lambda", "status", "delay", "computer", "key")
_COLUMNS = "time, CAST(call_id AS TEXT), lambda_name, code, delay, responder, key_name"

Call = dict[str, Any]


class Selection(NamedTuple):
    name: str | None
    slowest: bool
    failed: bool
    limit: int
    within: int = 0  # Search only so many of the table's latest rows, unless it is 0.

    def read(self, connection: sqlite3.Connection, table: str) -> list[Call]:
        """With no index, each query is one pass. The latest rows are found from the end."""
        if self.within:
            first = f"(SELECT max(rowid) FROM main.{table}) - {self.within:d}"
            latest = f"SELECT *, rowid AS rowid FROM main.{table} WHERE rowid > {first}"
            replace_table(connection, table, [latest])
        conditions = ["1", *["code != 'OK'"] * self.failed]
        conditions += ["lambda_name = :name"] * (self.name is not None)
        order = "delay" if self.slowest else "position"
        rest = f"WHERE {' AND '.join(conditions)} ORDER BY {order} DESC LIMIT :limit"
        values = {"name": (self.name or "").encode(errors="replace").decode(), "limit": self.limit}
        return self.best(
            [
                dict(zip(_KEYS, row, strict=True))
                for query in select_calls(connection, table)
                for row in connection.execute(f"SELECT {_COLUMNS} FROM ({query}) {rest}", values)
            ]
        )

    def best(self, calls: list[Call]) -> list[Call]:
        key = "delay" if self.slowest else "time"
        return sorted(calls, key=lambda call: -(call[key] or 0))[: self.limit]
