"""Writes rows in batches on a thread of its own, so that no disk can stall a call."""

import os
import sqlite3
import threading
import time
from typing import Any

from twisted.logger import Logger

from edged.files.text import StrPath
from edged.system.clock import pause
from edged.telemetry import database
from edged.telemetry.recorder import Row, Sink
from edged.telemetry.retention import Retention
from edged.telemetry.wall import WallTime

FLUSH_INTERVAL = 0.25
MAX_WAITING_ROWS = 100_000  # For each table.
MAX_WAL = 256 * 2**20
_BUSY_TIMEOUT = 0.5
_STOP_TIMEOUT = 5.0
_LOG_INTERVAL = 10.0
_TIMED = {table for table, columns in database.COLUMNS.items() if columns[0] == "time"}

log = Logger("edged.telemetry")


class Writer:
    """A `Recorder`. While the file cannot be written rows wait, and past a bound are dropped."""

    def __init__(self, path: StrPath, retention: Retention | None = None) -> None:
        database.check(path)
        self.path = os.path.abspath(path)
        self.written = 0
        self.dropped = 0
        self.fault = ""  # Why the last rows could not be written.
        self._retention = retention
        self._wall = WallTime()
        # Flat lists of values: no tuples pile up for the garbage collector to walk.
        self._waiting: dict[str, list[Any]] = {table: [] for table in database.WIDTHS}
        self._connection: sqlite3.Connection | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._logged_at = -_LOG_INTERVAL
        self._dropped_logged = 0

    @property
    def waiting(self) -> int:
        return sum(len(values) // database.WIDTHS[table] for table, values in self._waiting.items())

    def sink(self, table: str) -> Sink:
        values = self._waiting[table]
        limit = MAX_WAITING_ROWS * database.WIDTHS[table]

        def record(row: Row) -> None:
            if len(values) < limit:
                values.extend(row)
            else:
                self.dropped += 1

        return record

    def start(self) -> None:
        # Made here: a Thread made before twistd's fork counts as ended, and cannot be joined.
        self._thread = threading.Thread(target=self._run, name="telemetry", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Write what is left. This blocks, so a daemon calls it on another thread."""
        self._stopping.set()
        if self._thread is not None:
            self._thread.join()

    def _run(self) -> None:
        self._flush()
        while not self._stopping.wait(FLUSH_INTERVAL):
            self._flush()
            if time.monotonic() - self._logged_at >= _LOG_INTERVAL:
                self._log_fault()
        give_up_at = time.monotonic() + _STOP_TIMEOUT
        while not self._flush() and time.monotonic() < give_up_at:
            pause(FLUSH_INTERVAL)
        self.dropped += self.waiting
        self._log_fault()
        if self._connection is not None:
            self._connection.close()

    def _flush(self) -> bool:
        try:
            if self._connection is None:
                self._connection = database.open_for_writing(self.path, _BUSY_TIMEOUT)
            self._write(self._connection)
        except (sqlite3.Error, database.DatabaseError, OSError) as error:
            self.fault = str(error)
            return False
        self.fault = ""
        return True

    def _write(self, connection: sqlite3.Connection) -> None:
        # Copying and deleting a slice are each one step for the interpreter, so no lock is needed.
        batches = {table: values[:] for table, values in self._waiting.items() if values}
        if not batches:
            return
        self._bound_wal(connection)
        self._wall.follow()
        connection.execute("BEGIN IMMEDIATE")
        with connection:
            for table, values in batches.items():
                if self._wall.offset and table in _TIMED:
                    times = slice(0, None, database.WIDTHS[table])
                    values[times] = [moment + self._wall.offset for moment in values[times]]
                database.insert(connection, table, values)
            if self._retention is not None:
                self._retention.apply(connection, self._wall)
        if self._retention is not None and not self.written:
            self._retention.shrink(connection)
        for table, values in batches.items():
            del self._waiting[table][: len(values)]
            self.written += len(values) // database.WIDTHS[table]

    def _bound_wal(self, connection: sqlite3.Connection) -> None:
        """A reader's long transaction keeps the log from being reused, so it would only grow."""
        limit = min(MAX_WAL, self._retention.size) if self._retention else MAX_WAL
        wal = f"{self.path}-wal"
        if os.path.exists(wal) and os.path.getsize(wal) > limit:
            busy, _, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if busy:
                raise database.DatabaseError("a reader's long transaction has filled the log")

    def _log_fault(self) -> None:
        dropped = self.dropped
        if self.fault or dropped != self._dropped_logged:
            self._logged_at, self._dropped_logged = time.monotonic(), dropped
            log.warn(
                "cannot write to {path} ({fault}); {dropped} rows dropped so far",
                path=self.path,
                fault=self.fault or "rows came faster than it took them",
                dropped=dropped,
            )
