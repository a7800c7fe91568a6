"""Keeps each lambda's tallies for a day in SQLite, more coarsely as they age. All of it blocks."""

import itertools
import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from edged.calls import traffic
from edged.calls.traffic import Tally
from edged.errors import EdgedError

# By name: the seconds that a chart shows, and the seconds of each point.
SPANS = {"5m": (300, 5), "1h": (3600, 60), "1d": (86400, 900)}
STEP = SPANS["5m"][1]
MAX_SIZE = 100 * 2**20
FLEET = ""  # In place of a lambda's name, for the sum of them all.

# A row is `merged` once it has been added to a row of the next longer step.
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS tallies
    (lambda_name TEXT, time INTEGER, step INTEGER, merged INTEGER, tally TEXT);
CREATE INDEX IF NOT EXISTS by_lambda ON tallies (lambda_name, time);
CREATE INDEX IF NOT EXISTS by_age ON tallies (step, merged, time);
"""
_INSERT = "INSERT INTO tallies VALUES (?, ?, ?, 0, ?)"


class History:
    def __init__(self, path: Path) -> None:
        self._path = path

    def append(self, slots: dict[int, dict[str, Tally]], now: float) -> None:
        """`slots` has the tallies of each step by its start."""
        with self._open() as database:
            for time, tallies in slots.items():
                rows = ((name, time, STEP, _text(tally)) for name, tally in tallies.items())
                database.executemany(_INSERT, rows)
            for (_, step), (_, longer) in itertools.pairwise(SPANS.values()):
                _merge(database, step, longer, now // longer * longer)
            for span, step in SPANS.values():
                expired = "step = ? AND merged = ? AND time < ?"
                values = step, span != SPANS["1d"][0], now - span - step
                database.execute(f"DELETE FROM tallies WHERE {expired}", values)
            _trim(database)

    def read(self, name: str, step: int, since: int) -> dict[int, Tally]:
        """By the start of each step."""
        points: defaultdict[int, Tally] = defaultdict(dict)
        if self._path.exists():
            with self._open() as database:
                for time, text in database.execute(
                    "SELECT time, tally FROM tallies WHERE lambda_name = :name AND time >= :since"
                    " AND (step = :step OR (step < :step AND NOT merged))",
                    {"name": name, "since": since, "step": step},
                ):
                    traffic.add(points[time // step * step], json.loads(text))
        return points

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path)) as database:
                database.executescript(_SCHEMA)
                with database:
                    yield database
        except (sqlite3.Error, ValueError) as error:
            raise EdgedError(f"the history in {self._path} cannot be used: {error}") from None


def _merge(database: sqlite3.Connection, step: int, longer: int, until: float) -> None:
    due = f"step = {step} AND merged = 0 AND time < {until}"
    rows = database.execute(
        f"SELECT lambda_name, time / {longer} * {longer}, tally FROM tallies WHERE {due}"
        " ORDER BY 1, 2"
    )
    for (name, time), group in itertools.groupby(rows, lambda row: row[:2]):
        total: Tally = {}
        for *_, text in group:
            traffic.add(total, json.loads(text))
        database.execute(_INSERT, (name, time, longer, _text(total)))
    database.execute(f"UPDATE tallies SET merged = 1 WHERE {due}")


def _trim(database: sqlite3.Connection) -> None:
    """Over the limit, the oldest tenth of the rows goes."""
    used = "(page_count - freelist_count) * page_size"
    sizes = "pragma_page_count, pragma_freelist_count, pragma_page_size"
    while database.execute(f"SELECT {used} FROM {sizes}").fetchone()[0] > MAX_SIZE:
        tenth = "(SELECT count(*) / 10 + 1 FROM tallies)"
        oldest = f"SELECT rowid FROM tallies ORDER BY time LIMIT {tenth}"
        database.execute(f"DELETE FROM tallies WHERE rowid IN ({oldest})")


def _text(tally: Tally) -> str:
    return json.dumps(tally, separators=(",", ":"))
