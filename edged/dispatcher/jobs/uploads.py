"""Keeps the inputs of jobs that are too large for a frame, as files beside the store."""

import time
from contextlib import suppress
from pathlib import Path
from sqlite3 import Connection

_ABANDONED = 600.0  # Seconds without a write, after which a file that has no job is deleted.


def file_of(store: Path, job: int) -> Path:
    return Path(f"{store}-inputs", str(job))


def sweep(db: Connection, store: Path) -> None:
    """Delete the files that no job needs. One whose job does not exist may still be arriving."""
    for path in file_of(store, 0).parent.glob("[0-9]*"):
        if not db.execute("SELECT 1 FROM inputs WHERE id = ?", (path.name,)).fetchone():
            has_ended = db.execute("SELECT 1 FROM jobs WHERE id = ?", (path.name,)).fetchone()
            with suppress(FileNotFoundError):
                if has_ended or path.stat().st_mtime < time.time() - _ABANDONED:
                    path.unlink()
