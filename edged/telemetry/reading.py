"""Reads the calls in several daemons' databases as if they were in one."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from edged.errors import EdgedError
from edged.files.text import StrPath
from edged.telemetry.database import COLUMNS, open_for_reading

STATE = Path(".edged")  # The default folder of `edged up`.

# For each table that can tell of calls, what gives the columns of `calls`, a rising position and
# the name of the key.
_CALLS = {
    "calls": [
        f"SELECT {', '.join(COLUMNS['calls'])}, rowid AS position, NULL AS key_name FROM calls"
    ],
    "dispatches": [
        """SELECT time, call_id, NULL AS client, lambda_name, input_size, code, delay,
        computer AS responder, NULL AS workload, NULL AS job_id, rowid AS position, key_name
        FROM dispatches WHERE attempt = 1 AND (code = 'OK' OR call_id NOT IN repeated)""",
        # The others end as their OK attempt did, or else as their last. SQLite takes the plain
        # columns from the row of the only max(), and so the start needs a window.
        """SELECT first AS time, call_id, NULL AS client, lambda_name, input_size, code,
        time - first + delay AS delay, computer AS responder, NULL AS workload, NULL AS job_id,
        first AS position, key_name FROM (
            SELECT *, max(attempt + 1e6 * (code = 'OK')) FROM (
                SELECT *, min(time) OVER (PARTITION BY call_id) AS first
                FROM dispatches WHERE attempt > 1 OR (code != 'OK' AND call_id IN repeated)
            ) GROUP BY call_id HAVING sum(attempt = 1)
        )""",
    ],
    "executions": [
        """SELECT time, call_id, NULL AS client, lambda_name, input_size, code,
        processing_time AS delay, node AS responder, NULL AS workload, NULL AS job_id,
        rowid AS position, NULL AS key_name FROM executions"""
    ],
}


def files_in(paths: Iterable[StrPath]) -> list[Path]:
    """Each path is a database, a run's folder, or the state folder of `edged up`."""
    return list({file.resolve(): file for path in paths for file in _files_at(path)}.values())


def _files_at(path: StrPath) -> list[Path]:
    if (results := Path(path, "results.db")).is_file():
        return [results]
    if Path(path, "campaign.json").is_file():
        raise EdgedError(
            f"{path} is a campaign: give it to edged report, or name one of the runs that"
            " --keep-databases keeps"
        )
    if Path(path, "up.pid").is_file():
        return sorted(Path(path).glob("*.db")) or [Path(path, "dispatcher.db")]
    if Path(path) == STATE and not STATE.exists():
        raise EdgedError(f"there is no {STATE} here: name a database, or a folder of `edged up`")
    return [Path(path)]


@contextmanager
def open_joined(paths: Iterable[StrPath]) -> Iterator[sqlite3.Connection]:
    """The first file, with views that add the rows of the others to each table."""
    first, *others = files_in(paths)
    try:
        with closing(open_for_reading(first)) as connection:
            parts: dict[str, list[str]] = {table: [] for table in COLUMNS}
            for number, file in enumerate([first, *others] if others else []):
                open_for_reading(file).close()  # It names the cause if the file is not ours.
                uri = f"{file.resolve().as_uri()}?mode=ro"
                connection.execute(f"ATTACH ? AS file{number}", [uri])
                for table, selections in parts.items():
                    selections += _selection(connection, f"file{number}", table)
            for table, selections in parts.items():
                if selections:
                    replace_table(connection, table, selections)
            connection.execute("BEGIN")  # One snapshot, though a daemon may still be writing.
            yield connection
    except sqlite3.Error as error:
        raise EdgedError(f"cannot read {', '.join(map(str, [first, *others]))}: {error}") from error


def nearest_table(connections: list[sqlite3.Connection]) -> str:
    """Of those with rows, the one that is nearest to what callers saw."""
    for table in _CALLS:
        if any(has_rows(each, table) for each in connections):
            return table
    return "calls"


def has_rows(connection: sqlite3.Connection, table: str) -> bool:
    """A computer that dispatches its own nested calls does not count as a dispatcher."""
    where = "WHERE parent_id IS NULL" if table == "dispatches" else ""
    return bool(connection.execute(f"SELECT 1 FROM {table} {where} LIMIT 1").fetchone())


def select_calls(connection: sqlite3.Connection, table: str) -> list[str]:
    """Queries that together give one row for each call of which the table tells."""
    if table == "dispatches":
        connection.execute("CREATE TEMP TABLE repeated (call_id INTEGER PRIMARY KEY)")
        connection.execute(
            "INSERT OR IGNORE INTO repeated SELECT call_id FROM dispatches WHERE attempt > 1"
        )
    return _CALLS[table]


def replace_table(connection: sqlite3.Connection, table: str, selections: list[str]) -> None:
    """For this connection alone."""
    for (kind,) in connection.execute(
        "SELECT type FROM temp.sqlite_master WHERE name = ?", [table]
    ).fetchall():
        connection.execute(f"DROP {kind} temp.{table}")
    connection.execute(f"CREATE TEMP VIEW {table} AS {' UNION ALL '.join(selections)}")


def _selection(connection: sqlite3.Connection, schema: str, table: str) -> list[str]:
    """Nothing for a table with no rows. An older format lacks some tables and columns."""
    present = {row[1] for row in connection.execute(f"PRAGMA {schema}.table_info({table})")}
    if not (present and connection.execute(f"SELECT 1 FROM {schema}.{table} LIMIT 1").fetchone()):
        return []
    columns = (f'"{name}"' if name in present else f"NULL AS {name}" for name in COLUMNS[table])
    return [f"SELECT {', '.join(columns)}, rowid AS rowid FROM {schema}.{table}"]
