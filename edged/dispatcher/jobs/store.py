"""The tables of jobs, and every change of a job's state. Each function is work for `Database`."""

import hashlib
import math
import shutil
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection, Row
from typing import NamedTuple

from edged.calls import OK, Code, Http, Key, Request, Response
from edged.calls.jobs import STATES
from edged.files.units import size_text

APPLICATION_ID = 0x4544474A  # "EDGJ"
SCHEDULE = "schedule"  # The owner of scheduled runs. Any other is a key's digest, or empty.
INTERRUPTED = "the dispatcher stopped while the job was running"
_SCHEDULE_HOLD = 5.0  # After a restart, for the controller to cancel a run that it has replaced.
_DISK_RESERVE = 64 * 2**20
_EXPIRED_AT_ONCE = 500
_FILE_BUFFERS = 2 * 2**20

# Inputs and outputs have tables of their own, since SQLite rewrites a whole row at each change.
SCHEMA = """
CREATE TABLE jobs (
    id INTEGER PRIMARY KEY, lambda TEXT, state TEXT, owner TEXT, key_name TEXT,
    attempts INTEGER DEFAULT 0, failures INTEGER DEFAULT 0, once INTEGER,
    created REAL, due REAL, started REAL, ended REAL, computer TEXT, error TEXT,
    output_size INTEGER DEFAULT 0, idempotency_key TEXT, fingerprint BLOB,
    callback_url TEXT, callback TEXT, callback_due REAL, callback_tries INTEGER DEFAULT 0
);
CREATE TABLE inputs (
    id INTEGER PRIMARY KEY, timeout REAL, no_retry INTEGER,
    method BLOB, target BLOB, headers BLOB, body BLOB, file_size INTEGER
);
CREATE TABLE results (
    id INTEGER PRIMARY KEY, code INTEGER, status INTEGER, processing_time REAL,
    headers BLOB, body BLOB
);
CREATE INDEX queue ON jobs (lambda, due) WHERE state = 'queued';
CREATE INDEX files ON inputs (file_size) WHERE file_size IS NOT NULL;
CREATE INDEX listing ON jobs (state, created, lambda);
CREATE INDEX expiry ON jobs (ended) WHERE ended IS NOT NULL;
CREATE INDEX callbacks ON jobs (callback_due) WHERE callback_due IS NOT NULL;
CREATE UNIQUE INDEX repeats ON jobs (owner, idempotency_key) WHERE idempotency_key IS NOT NULL
"""


@dataclass(frozen=True, slots=True)
class Settings:
    path: Path
    size: int
    retention: float
    attempts: int


class Refused(NamedTuple):
    code: Code
    status: int
    cause: str


class Claimed(NamedTuple):
    """A job that the store counts as running."""

    request: Request  # Its `call_id` is the job's id, and with `no_retry` it runs at most once.
    owner: str
    attempt: int
    failures: int
    has_callback: bool
    file_size: int | None  # If its input is in a file.


def find(db: Connection, job: int) -> Row | None:
    row: Row | None = db.execute("SELECT * FROM jobs WHERE id = ?", (job,)).fetchone()
    return row


def add(
    db: Connection,
    settings: Settings,
    call: Request,
    owner: str,
    idempotency_key: str,
    callback_url: str,
    now: float,
    file_digest: bytes = b"",
) -> Row | Refused:
    """The new job, or the first of those with this idempotency key."""
    file_size = call.inflow and call.inflow.size
    method, target, headers = call.http or (None, None, None)
    fingerprint = None
    if idempotency_key:
        digest = hashlib.sha256(b"%b\0%b\0" % (call.name.encode(), target or b""))
        digest.update(file_digest or call.input)
        fingerprint = digest.digest()
        query = "SELECT * FROM jobs WHERE owner = ? AND idempotency_key = ?"
        first: Row | None = db.execute(query, (owner, idempotency_key)).fetchone()
        if first is not None:
            cause = "this Idempotency-Key was used with another lambda, path or body"
            same = first["fingerprint"] == fingerprint
            return first if same else Refused(Code.BAD_INPUT, 422, cause)
    if cause := why_full(db, settings, call.size, file_size or 0):
        return Refused(Code.OVERLOADED, 507, cause)
    key_name = call.key and call.key.name
    db.execute(
        "INSERT INTO jobs (id, lambda, state, owner, key_name, created, due, idempotency_key,"
        " fingerprint, callback_url) VALUES (?, ?, 'queued', ?, ?, ?, ?, nullif(?, ''), ?, ?)",
        (
            call.call_id,
            call.name,
            owner,
            key_name,
            now,
            now,
            idempotency_key,
            fingerprint,
            callback_url,
        ),
    )
    db.execute(
        "INSERT INTO inputs VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (call.call_id, call.timeout, call.no_retry, method, target, headers, call.input, file_size),
    )
    row = find(db, call.call_id)
    assert row is not None
    return row


def used_bytes(db: Connection) -> int:
    pages = db.execute("PRAGMA page_count").fetchone()[0]
    free = db.execute("PRAGMA freelist_count").fetchone()[0]
    files = db.execute("SELECT total(file_size) FROM inputs WHERE file_size IS NOT NULL").fetchone()
    return int(files[0] + (pages - free) * db.execute("PRAGMA page_size").fetchone()[0])


def why_full(db: Connection, settings: Settings, size: int, saved: int = 0, coming: int = 0) -> str:
    """The last two are the bytes of inputs in files, which are on the disk or are still to come."""
    if used_bytes(db) + size + saved + coming > settings.size:
        return (
            f"the store of jobs is full: --job-size is {size_text(settings.size)}, and results stay"
            " until --job-retention has passed"
        )
    # The rest is left for the results of the jobs that were accepted. The log holds a second copy.
    disk = shutil.disk_usage(settings.path.parent)
    if disk.free - 2 * size - coming < min(_DISK_RESERVE, disk.total // 10):
        return f"the dispatcher's disk is full: it has {size_text(disk.free)} left"
    return ""


def claim(
    db: Connection, wanted: Mapping[str, tuple[int, bool]], room: int, now: float
) -> dict[str, tuple[list[Claimed], float]]:
    """For each lambda, so many jobs and whether they run at most once. `room` is in bytes.

    Returns each lambda's jobs, and when its next is due.
    """
    found = {}
    for name, (count, once) in wanted.items():
        jobs, due = list[Claimed](), math.inf
        for row in db.execute(
            "SELECT id, due, owner, key_name, attempts, failures, callback_url FROM jobs"
            " INDEXED BY queue WHERE state = 'queued' AND lambda = ? ORDER BY due LIMIT ?",
            (name, count + 1),
        ).fetchall():
            if len(jobs) == count or row["due"] > now or room <= 0:
                due = row["due"]
                break
            request, file_size = _request(db, name, row)
            request.no_retry |= once
            room -= request.size + _FILE_BUFFERS * bool(file_size)
            counts = row["attempts"] + 1, row["failures"]
            jobs.append(
                Claimed(request, row["owner"], *counts, bool(row["callback_url"]), file_size)
            )
            db.execute(
                "UPDATE jobs SET state = 'running', attempts = attempts + 1, started = ?, once = ?"
                " WHERE id = ?",
                (now, request.no_retry, row["id"]),
            )
        found[name] = jobs, due
    return found


def _request(db: Connection, name: str, job: Row) -> tuple[Request, int | None]:
    row = db.execute("SELECT * FROM inputs WHERE id = ?", (job["id"],)).fetchone()
    body = row["body"]
    request = Request(
        name, body, len(body), job["id"], row["timeout"], False, bool(row["no_retry"])
    )
    request.http = row["method"] and Http(row["method"], row["target"], row["headers"])
    request.key = job["key_name"] and Key(job["key_name"], job["owner"])
    return request, row["file_size"]


# The job may have been cancelled meanwhile, and even retried.
_STILL_OURS = "id = ? AND state = 'running' AND attempts = ?"


def requeue(
    db: Connection, job: Claimed, error: str | None, ran: bool, due: float | None = None
) -> None:
    """With `due`, the attempt counts as a failure. Without, the job keeps its place."""
    db.execute(
        "UPDATE jobs SET state = 'queued', error = coalesce(?, error), attempts = attempts - ?,"
        f" failures = failures + ?, due = coalesce(?, due) WHERE {_STILL_OURS}",
        (error, not ran, due is not None, due, job.request.call_id, job.attempt),
    )


def finish(db: Connection, job: Claimed, response: Response, now: float) -> None:
    number, ok = job.request.call_id, response.code is OK
    outcome = "succeeded" if ok else "failed", None if ok else response.message, response.responder
    callback = ("pending", now) if job.has_callback else (None, None)
    if db.execute(
        "UPDATE jobs SET state = ?, error = ?, computer = nullif(?, ''), output_size = ?,"
        f" ended = ?, callback = ?, callback_due = ?, callback_tries = 0 WHERE {_STILL_OURS}",
        (*outcome, len(response.output), now, *callback, number, job.attempt),
    ).rowcount:
        head = int(response.code), response.status, response.processing_time, response.headers
        db.execute(
            "INSERT INTO results VALUES (?, ?, ?, ?, ?, ?)", (number, *head, response.output)
        )
        if ok:
            db.execute("DELETE FROM inputs WHERE id = ?", (number,))


def result(db: Connection, job: Row) -> Response:
    """Of a job that has succeeded or failed."""
    row = db.execute("SELECT * FROM results WHERE id = ?", (job["id"],)).fetchone()
    response = Response(Code.FAILED, responder=job["computer"] or "", final=True)
    response.message = job["error"] or ""
    if row is not None:
        response.code, response.processing_time = Code(row["code"]), row["processing_time"]
        response.status, response.headers = row["status"], row["headers"]
        response.output, response.size = row["body"], len(row["body"])
    return response


def cancel(db: Connection, job: int, now: float) -> Row | None:
    change = "UPDATE jobs SET state = 'cancelled', ended = ? WHERE id = ? AND ended IS NULL"
    db.execute(change, (now, job))
    return find(db, job)


def retry(db: Connection, job: int, now: float) -> Row | None:
    if db.execute(
        "UPDATE jobs SET state = 'queued', due = ?, failures = 0, ended = NULL, callback = NULL,"
        " callback_due = NULL WHERE id = ? AND state IN ('failed', 'cancelled')",
        (now, job),
    ).rowcount:
        db.execute("DELETE FROM results WHERE id = ?", (job,))
    return find(db, job)


def recover(db: Connection, now: float) -> None:
    """Take over from a process that has ended. The clock may have been set back since."""
    db.execute(
        "UPDATE jobs SET state = 'failed', error = :error || ', and it may run only once',"
        " ended = :now, callback = CASE WHEN callback_url != '' THEN 'pending' END,"
        " callback_due = CASE WHEN callback_url != '' THEN :now END, callback_tries = 0"
        " WHERE state = 'running' AND once",
        {"error": INTERRUPTED, "now": now},
    )
    db.execute(
        "UPDATE jobs SET state = 'queued', error = ? WHERE state = 'running'", (INTERRUPTED,)
    )
    db.execute(
        "UPDATE jobs SET due = CASE owner WHEN :owner THEN :now + :hold ELSE :now END"
        " WHERE state = 'queued' AND (owner = :owner OR due > :now)",
        {"owner": SCHEDULE, "now": now, "hold": _SCHEDULE_HOLD},
    )
    db.execute("UPDATE jobs SET callback_due = :now WHERE callback_due > :now", {"now": now})


def earliest_due(db: Connection) -> dict[str, float]:
    """For each lambda with queued jobs. It steps through the index, as GROUP BY would read all."""
    found, name = {}, ""
    while row := db.execute(
        "SELECT lambda, due FROM jobs INDEXED BY queue WHERE state = 'queued' AND lambda > ?"
        " ORDER BY lambda, due LIMIT 1",
        (name,),
    ).fetchone():
        found[name := row["lambda"]] = row["due"]
    return found


def running(db: Connection) -> set[int]:
    return {job for (job,) in db.execute("SELECT id FROM jobs WHERE state = 'running'")}


def expire(db: Connection, before: float) -> bool:
    """Delete some of the jobs that ended before a time. Returns whether there may be more."""
    query = "SELECT id FROM jobs WHERE ended < ? AND callback_due IS NULL ORDER BY ended LIMIT ?"
    old = [job for (job,) in db.execute(query, (before, _EXPIRED_AT_ONCE))]
    for table in ("jobs", "inputs", "results") if old else ():
        db.execute(f"DELETE FROM {table} WHERE id IN ({','.join('?' * len(old))})", old)
    return len(old) == _EXPIRED_AT_ONCE


def latest(db: Connection, name: str | None, state: str | None, limit: int) -> list[Row]:
    query = "SELECT * FROM jobs WHERE state = ? AND lambda = coalesce(?, lambda)"
    rows = [
        row
        for each in ([state] if state else STATES)
        for row in db.execute(f"{query} ORDER BY created DESC LIMIT ?", (each, name, limit))
    ]
    return sorted(rows, key=lambda row: -row["created"])[:limit]


def counts(db: Connection, states: Collection[str]) -> dict[str, int]:
    query = "SELECT count(*) FROM jobs WHERE state = ?"
    return {state: db.execute(query, (state,)).fetchone()[0] for state in states}


def due_callbacks(db: Connection, now: float, limit: int) -> list[Row]:
    query = "SELECT * FROM jobs WHERE callback_due <= ? ORDER BY callback_due LIMIT ?"
    return db.execute(query, (now, limit)).fetchall()


def note_callback(db: Connection, job: Row, outcome: str, again_at: float | None) -> None:
    db.execute(
        "UPDATE jobs SET callback = ?, callback_due = ?, callback_tries = callback_tries + 1"
        " WHERE id = ? AND ended = ?",
        (outcome, again_at, job["id"], job["ended"]),
    )
