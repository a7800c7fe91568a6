"""Runs work on a durable SQLite file in a thread. Work that waits together shares one commit."""

import fcntl
import os
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from twisted.internet.defer import Deferred, fail
from twisted.python.failure import Failure

from edged.errors import EdgedError
from edged.files.private import flush

FORMAT_VERSION = 1
_BATCH, _BATCH_BYTES = 1000, 16 * 2**20

T = TypeVar("T")


class StoreError(EdgedError):
    """The file cannot be read or written now, and the work has changed nothing."""


class _Work(NamedTuple):
    run: Callable[[sqlite3.Connection], Any]
    size: int
    outcome: Deferred[Any]


class Database:
    """Several processes may use one file. It is made when it is first needed."""

    def __init__(self, path: Path, schema: str, reactor: Any, of: str, application: int) -> None:
        """`of` says what it stores, and `application` is the SQLite id of such files."""
        self._of = of
        self._application = application
        self.path = path
        self.waiting: deque[_Work] = deque()
        self.waiting_bytes = 0
        self._schema = schema
        self._reactor = reactor
        self._thread = ThreadPoolExecutor(1, f"edged-{of}")
        self._connection: sqlite3.Connection | None = None
        self._lock: int | None = None
        self._busy = self._closed = False

    def run(self, work: Callable[[sqlite3.Connection], T], size: int = 0) -> Deferred[T]:
        """Outcomes come in order, once they are on disk. `size` is the bytes that `work` moves."""
        if self._closed:
            return fail(StoreError("the daemon is stopping"))
        self.waiting.append(_Work(work, size, outcome := Deferred[T]()))
        self.waiting_bytes += size
        if not self._busy:
            self._busy = True
            self._reactor.callLater(0, self._begin)  # With the rest of this turn's work.
        return outcome

    def take_lock(self) -> bool:
        """Whether this process is the one that acts on the rows. Call it within some work."""
        if self._lock is None:
            self._lock = os.open(f"{self.path}-lock", os.O_RDWR | os.O_CREAT, 0o600)
        with suppress(BlockingIOError):
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    async def close(self) -> None:
        """After the work that is waiting."""
        last = self.run(lambda db: None) if self._busy else None
        self._closed = True
        if last is not None:
            with suppress(StoreError):
                await last
        if self._connection is not None:
            closed: Deferred[object] = Deferred()
            closing = self._thread.submit(self._connection.close)
            closing.add_done_callback(lambda _: self._reactor.callFromThread(closed.callback, None))
            await closed
        if self._lock is not None:
            os.close(self._lock)
        self._thread.shutdown(wait=False)

    def _begin(self) -> None:
        batch, size = list[_Work](), 0
        while self.waiting and len(batch) < _BATCH and size < _BATCH_BYTES:
            batch.append(self.waiting.popleft())
            size += batch[-1].size
        self._thread.submit(
            lambda: self._reactor.callFromThread(self._end, batch, self._commit(batch))
        )

    def _end(self, batch: list[_Work], results: list[Any]) -> None:
        for work, result in zip(batch, results, strict=True):
            self.waiting_bytes -= work.size
            work.outcome.callback(result)  # A Failure goes to the errbacks.
        self._busy = bool(self.waiting)
        if self._busy:
            self._begin()

    def _commit(self, batch: list[_Work]) -> list[Any]:
        began = False
        try:
            db = self._connection = self._connection or self._open()
            db.execute("BEGIN IMMEDIATE")
            began = True
            try:
                results = [work.run(db) for work in batch]
                db.commit()
                return results
            finally:
                db.rollback()
        except Exception as error:
            if began and len(batch) > 1:  # On a full disk, the others may be reads or deletions.
                return [result for work in batch for result in self._commit([work])]
            if isinstance(error, sqlite3.DatabaseError | OSError):
                error = StoreError(f"the store of {self._of}, {self.path.name}, failed: {error}")
            return [Failure(error) for _ in batch]

    def _open(self) -> sqlite3.Connection:
        with suppress(FileExistsError):  # Inputs and headers are private.
            os.close(os.open(self.path, os.O_CREAT | os.O_EXCL, 0o600))
            flush(self.path.parent)
        db = sqlite3.connect(self.path, timeout=10, isolation_level=None)
        try:
            db.execute("PRAGMA synchronous = FULL")  # A commit outlasts a power cut.
            db.execute("BEGIN IMMEDIATE")
            found = db.execute(
                "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
                " FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if found == (0, 0, 0):
                db.execute(f"PRAGMA application_id = {self._application}")
                db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                for statement in self._schema.split(";"):
                    db.execute(statement)
            elif found[:2] != (self._application, FORMAT_VERSION):
                raise StoreError(f"{self.path} is no store of {self._of} for this release")
            db.commit()
            db.execute("PRAGMA journal_mode = WAL")
            db.execute(f"PRAGMA journal_size_limit = {_BATCH_BYTES}")
        except BaseException:
            db.close()
            raise
        db.row_factory = sqlite3.Row
        return db
