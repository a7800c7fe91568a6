"""Deleting the oldest rows, so that a daemon's database stops growing."""

import math
import sqlite3
from contextlib import suppress
from dataclasses import dataclass

from edged.errors import EdgedError
from edged.files import units
from edged.telemetry.wall import WallTime

MIN_SIZE = 1_000_000
_TABLES = ("calls", "dispatches", "executions", "loads", "events", "warmth")
_SCAN = 50_000  # Rows looked at in one batch: there is no index on time.
_SHARE_FREED = 0.02
_SLACK = 1.25  # A file passes its limit by one batch of rows.
_ADVICE = "write a size (500MB) or an age (7d)"


@dataclass(frozen=True)
class Retention:
    age: float = math.inf
    size: float = math.inf

    @classmethod
    def parse(cls, text: str) -> "Retention":
        """A size such as "500 MB", or an age such as "7 d"."""
        text = text.strip()
        if not text[-1:].isalpha():
            raise EdgedError(f"{text!r} needs a unit: {_ADVICE}")
        if text.endswith("M"):  # Taking one for the other would delete records.
            raise EdgedError(f"{text!r} could be megabytes or minutes: write MB or min")
        with suppress(EdgedError):
            if age := units.duration(text):
                return cls(age=age)
        try:
            size = units.size(text)
        except EdgedError:
            raise EdgedError(f"{text!r} is not an amount to keep: {_ADVICE}") from None
        if size < MIN_SIZE:
            raise EdgedError(f"{text!r} is less than the 1 MB that a database needs")
        return cls(size=size)

    def __str__(self) -> str:
        return f"{self.size / 1e6:g} MB" if self.size < math.inf else f"{self.age / 3600:g} hours"

    def apply(self, connection: sqlite3.Connection, wall: WallTime) -> None:
        """SQLite reuses the freed pages. Only `shrink` makes the file smaller."""
        if self.age < math.inf:
            start, end = wall.last(self.age)
            for table in _TABLES:
                oldest = connection.execute(f"SELECT time FROM {table} LIMIT 1").fetchone()
                if oldest and not start <= oldest[0] <= end:
                    _delete_first(connection, table, _SCAN, start, end)
        while _bytes_used(connection) > self.size:
            deleted = 0
            for table in _TABLES:
                (rows,) = connection.execute(
                    f"SELECT (SELECT max(rowid) FROM {table}) - (SELECT min(rowid) FROM {table})"
                ).fetchone()
                deleted += _delete_first(connection, table, int((rows or 0) * _SHARE_FREED))
            if not deleted:
                return

    def shrink(self, connection: sqlite3.Connection) -> None:
        """Give back the space of a file that grew under a larger limit. Call it after `apply`."""
        (size,) = connection.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()
        if size > _SLACK * self.size:
            with suppress(sqlite3.OperationalError):  # It needs free space and no other writer.
                connection.execute("VACUUM")
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _delete_first(
    connection: sqlite3.Connection, table: str, rows: int, start: float = 1, end: float = 0
) -> int:
    """But for those with a time from `start` to `end`."""
    return connection.execute(
        f"DELETE FROM {table} WHERE rowid < (SELECT min(rowid) FROM {table}) + ?"
        " AND time NOT BETWEEN ? AND ?",
        (rows, start, end),
    ).rowcount


def _bytes_used(connection: sqlite3.Connection) -> int:
    (used,) = connection.execute(
        "SELECT (page_count - freelist_count) * page_size"
        " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    ).fetchone()
    return int(used)
