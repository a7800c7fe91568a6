"""Opening a database: creating, recognising and migrating it, and inserting rows in bulk."""

import functools
import os
import re
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from edged.errors import EdgedError
from edged.files.text import StrPath

FORMAT_VERSION = 3
APPLICATION_ID = 0x45444744  # "EDGD"

# Without an adapter, Python 3.11 raises and swallows two exceptions for each NULL that it binds.
sqlite3.register_adapter(type(None), dict[None, None]().get)

# MIGRATIONS[n] holds the statements that take format n to format n + 1.
MIGRATIONS: dict[int, Sequence[str]] = {
    1: (
        "ALTER TABLE dispatches ADD COLUMN first_byte FLOAT",
        "ALTER TABLE executions ADD COLUMN first_byte FLOAT",
        "ALTER TABLE executions ADD COLUMN cold_start FLOAT",
        "CREATE TABLE warmth"
        " (time FLOAT, node TEXT, lambda_name TEXT, instances INTEGER, memory INTEGER)",
        "CREATE TABLE places (node TEXT, label TEXT, longitude FLOAT, latitude FLOAT)",
    ),
    2: (
        "ALTER TABLE dispatches ADD COLUMN key_name TEXT",
        "ALTER TABLE dispatches ADD COLUMN parent_id INTEGER",
        "ALTER TABLE dispatches ADD COLUMN input_tokens INTEGER",
        "ALTER TABLE dispatches ADD COLUMN output_tokens INTEGER",
        "ALTER TABLE dispatches ADD COLUMN first_token FLOAT",
        "ALTER TABLE executions ADD COLUMN parent_id INTEGER",
        "CREATE TABLE handovers (time FLOAT, client TEXT, source TEXT, target TEXT)",
        "CREATE TABLE handover_calls (time FLOAT, call_id INTEGER, client TEXT, outcome TEXT)",
        "CREATE TABLE sites (node TEXT, x FLOAT, y FLOAT)",
        "CREATE TABLE positions (time FLOAT, client TEXT, x FLOAT, y FLOAT)",
    ),
}

# The SQL that `tables` generates is read from a file, because SQLAlchemy takes 17 MB to load.
_SCHEMA = Path(__file__).with_name("edged.sql").read_text()
COLUMNS = {
    table: re.findall(r'^ +"?(\w+)', body, re.MULTILINE)
    for table, body in re.findall(r"CREATE TABLE (\w+) \(([^;]*)", _SCHEMA)
}
WIDTHS = {table: len(columns) for table, columns in COLUMNS.items()}
_MAX_ROWS_A_STATEMENT = 512
_WAL_LIMIT = 16 * 2**20
_ADDED_COLUMN = re.compile(r"ALTER TABLE (\w+) ADD COLUMN (\w+)(?: \w+)?(?: DEFAULT (\w+))?")
_CANNOT_MAKE_FILES = (
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
)


class DatabaseError(EdgedError):
    pass


def check(path: StrPath) -> None:
    """Refuse a file that `open_for_writing` would refuse, and change nothing."""
    file = Path(path)
    if not os.path.isdir(file.parent):
        raise DatabaseError(f"{path}: the folder {file.parent} does not exist, or is closed to us")
    if not os.access(file.parent, os.X_OK, effective_ids=True):
        raise DatabaseError(f"{path}: no permission to write to {file.parent}")
    # The folder too, since SQLite keeps its log beside the file.
    for part in (file.resolve().parent, *(Path(f"{file}{end}") for end in ("", "-wal", "-shm"))):
        if os.path.exists(part) and not os.access(part, os.W_OK, effective_ids=True):
            raise DatabaseError(f"{path}: no permission to write to {part}")
    if file.exists():
        with closing(_connect_read_only(file)) as connection:
            _version(connection, file)


def open_for_reading(path: StrPath) -> sqlite3.Connection:
    """A connection that shows the current format and leaves the file as it is."""
    file = Path(path)
    if not file.exists():
        raise DatabaseError(f"{path}: no such file")
    connection = _connect_read_only(file)
    try:
        version = _version(connection, file)
        if version is None:
            raise DatabaseError(f"{path} is empty, not an edged database")
    except DatabaseError:
        connection.close()
        raise
    if _show_as_migrated(connection, version):
        return connection
    with closing(connection):
        copy = sqlite3.connect("", isolation_level=None)  # A temporary file.
        connection.backup(copy)
    _bring_up_to_date(copy, file)
    return copy


def open_for_writing(path: StrPath, busy_timeout: float = 5.0) -> sqlite3.Connection:
    """A connection in WAL and autocommit mode to a file that is created or migrated as needed."""
    check(path)
    try:
        connection = sqlite3.connect(
            path, timeout=busy_timeout, isolation_level=None, check_same_thread=False
        )
        try:
            _bring_up_to_date(connection, Path(path))
            connection.execute("PRAGMA journal_mode = WAL")
            # In WAL mode this survives a killed process, and a power cut only loses the last rows.
            connection.execute("PRAGMA synchronous = NORMAL")
            connection.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT}")
        except BaseException:
            connection.close()
            raise
    except sqlite3.Error as error:
        raise DatabaseError(f"{path}: cannot write to it: {error}") from error
    return connection


def insert(connection: sqlite3.Connection, table: str, values: Sequence[Any]) -> None:
    """Insert rows given as one flat sequence of values, within the caller's transaction.

    `executemany` gives up the interpreter lock for each row and must then win it back from the
    reactor, so one statement takes many rows. Powers of two keep the distinct statements few.
    """
    width = WIDTHS[table]
    start, rows = 0, _MAX_ROWS_A_STATEMENT
    while rows * width > connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER):
        rows //= 2  # The limit was 999 before SQLite 3.32.
    while rows:
        end = start + rows * width
        if end <= len(values):
            connection.execute(_insert_statement(table, rows), values[start:end])
            start = end
        else:
            rows //= 2


@functools.cache
def _insert_statement(table: str, rows: int) -> str:
    row = f"({','.join('?' * WIDTHS[table])})"
    columns = ",".join(f'"{column}"' for column in COLUMNS[table])
    return f"INSERT INTO {table} ({columns}) VALUES {','.join([row] * rows)}"


def _connect_read_only(file: Path) -> sqlite3.Connection:
    if not file.is_file():
        raise DatabaseError(f"{file} is not a file")
    uri = f"{file.resolve().as_uri()}?mode=ro"
    try:
        connection = sqlite3.connect(uri, uri=True)
        if _can_share(connection):
            return connection
        connection.close()
        # With no shared index nobody is writing, so the file and its log can be read without locks.
        if not os.path.exists(f"{file.resolve()}-wal"):
            return sqlite3.connect(f"{uri}&immutable=1", uri=True)
        connection = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        return connection
    except sqlite3.Error as error:
        raise DatabaseError(f"{file}: cannot open it: {error}") from error


def _can_share(connection: sqlite3.Connection) -> bool:
    """Even a reader makes an index beside the file, which a read-only or full disk refuses."""
    try:
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode & 0xFF not in _CANNOT_MAKE_FILES
    return True


def _show_as_migrated(connection: sqlite3.Connection, version: int) -> bool:
    """Lay temporary views and tables over an older file, if the migrations only add to it."""
    added: dict[str, list[str]] = {}
    statements = []
    for statement in _migrations_from(version):
        if column := _ADDED_COLUMN.fullmatch(statement):
            table, name, default = column.groups()
            added.setdefault(table, []).append(f"{default or 'NULL'} AS {name}")
        elif statement.lstrip().startswith("CREATE TABLE"):
            statements.append(statement.replace("CREATE", "CREATE TEMP", 1))
        else:
            return False
    for table, columns in added.items():
        selection = f"SELECT *, {', '.join(columns)}, rowid AS rowid FROM main.{table}"
        statements.append(f"CREATE TEMP VIEW {table} AS {selection}")
    for statement in statements:
        connection.execute(statement)
    return True


def _migrations_from(version: int) -> list[str]:
    steps = range(version, FORMAT_VERSION)
    return [statement for step in steps for statement in MIGRATIONS[step]]


def _version(connection: sqlite3.Connection, file: Path) -> int | None:
    """The file's format, or None if it is blank."""
    try:
        owner, version, objects = connection.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
    except sqlite3.OperationalError as error:
        raise DatabaseError(f"{file}: cannot read it: {error}") from error
    except sqlite3.DatabaseError as error:
        raise DatabaseError(f"{file} is not an edged database: {error}") from error
    if (owner, version, objects) == (0, 0, 0) and file.stat().st_size % 512 == 0:
        return None
    if owner != APPLICATION_ID or version < 1:
        raise DatabaseError(f"{file} is not an edged database")
    if version > FORMAT_VERSION:
        raise DatabaseError(
            f"{file} has format {version}, newer than the {FORMAT_VERSION} that this edged"
            " knows: upgrade edged or name another file"
        )
    return int(version)


def _bring_up_to_date(connection: sqlite3.Connection, file: Path) -> None:
    if _version(connection, file) == FORMAT_VERSION:
        return
    connection.execute("BEGIN IMMEDIATE")
    with connection:
        version = _version(connection, file)  # Another process may have been quicker.
        if version is None:
            statements = _SCHEMA.split(";")
        else:
            statements = _migrations_from(version)
            statements.append(f"PRAGMA user_version = {FORMAT_VERSION}")
        for statement in statements:
            connection.execute(statement)
