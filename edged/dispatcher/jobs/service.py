"""Accepts, finds, cancels and retries a dispatcher's jobs, and keeps their store in order."""

import os
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from sqlite3 import Connection, Row

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.threads import deferToThread

from edged.calls import Code, Request, quoted
from edged.calls.inflow import Inflow
from edged.daemon import spool
from edged.daemon.database import Database, StoreError
from edged.deployment.tasks import abandon, in_background
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.jobs import store, uploads
from edged.dispatcher.jobs.callbacks import Callbacks
from edged.dispatcher.jobs.runner import Runner
from edged.dispatcher.jobs.store import Claimed, Refused, Settings
from edged.errors import EdgedError
from edged.net.http.callbacks import CallbackSender
from edged.net.wire.operations import Json
from edged.system.clock import Ticker, Timer
from edged.system.throttled_log import ThrottledLog

MAX_WAITING = 10_000  # Requests for the disk, and likewise for a job's end.
UPKEEP, SHARED_UPKEEP = 1.0, 0.1  # The second is for a store that several processes use.
_WATCH = 0.1
_RECHECK = 5.0  # Another process may have cancelled a job that is waited for.


class JobError(EdgedError):
    def __init__(self, code: Code, status: int, cause: str) -> None:
        super().__init__(cause)
        self.code = code
        self.status = status


class Jobs:
    """Its methods raise JobError or StoreError. Until there is a job, it has no file or thread."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        database: Database,
        settings: Settings,
        sender: CallbackSender,
        client_of: Callable[[str], int],
        is_deployed: Callable[[str], Awaitable[bool]],
    ) -> None:
        self.database = database
        self.in_use = False
        self._dispatcher = dispatcher
        self._settings = settings
        self._sender = sender
        self._is_deployed = is_deployed
        self._clock = clock = dispatcher.clock
        self._runner = Runner(dispatcher, database, settings.attempts, client_of, self._ended)
        self._callbacks = Callbacks(database, sender, clock)
        self._waiters: dict[int, set[Deferred[None]]] = {}
        self._waiting = 0
        self._arriving: set[Inflow] = set()
        self._timer = Timer(clock)
        self._log = ThrottledLog(clock, "edged.jobs")
        self._interval = UPKEEP
        self._leads = False

    def start(self, shared: bool) -> None:
        self._interval = SHARED_UPKEEP if shared else UPKEEP
        if not self.exists() and shared:
            self._timer.set(self._interval, self.start, shared)

    def exists(self) -> bool:
        """Whether there is a store, which another process may have made."""
        if not self.in_use and os.path.exists(self._settings.path):
            self._use()
        return self.in_use

    def begin_draining(self) -> None:
        self._timer.cancel()
        self._runner.stop()
        self._callbacks.stop()
        for job in list(self._waiters):
            self._wake(job)

    def describe(self, job: Row) -> Json:
        named = ("lambda", "state", "attempts", "created", "started", "ended", "computer", "error")
        return {"id": str(job["id"]), **{column: job[column] for column in named}} | {
            "dispatcher": self._dispatcher.name,
            "key": job["key_name"],
            "scheduled": job["owner"] == store.SCHEDULE,
            "callback": job["callback"],
        }

    async def submit(
        self, call: Request, owner: str, idempotency_key: str = "", callback_url: str = ""
    ) -> Row:
        """Returns once the job is on disk. Its id is the call's, unless it repeats another."""
        if self._dispatcher.draining:
            raise JobError(Code.UNAVAILABLE, 503, "the dispatcher is stopping")
        if callback_url:
            try:
                self._sender.check(callback_url)
            except EdgedError as error:
                raise JobError(Code.BAD_INPUT, 400, f"X-Callback-Url: {error}") from None
        if not (self._is_known(call.name) or await self._is_deployed(call.name)):
            raise JobError(Code.UNKNOWN_LAMBDA, 404, f"no computer offers {quoted(call.name)}")
        self._check_backlog(call.size)
        self._use()
        file = uploads.file_of(self._settings.path, call.call_id)
        digest = await self._receive(call.inflow, file) if call.inflow else b""
        now = self._clock.seconds()

        def add(db: Connection) -> Row | Refused:
            first = store.find(db, call.call_id) if owner == store.SCHEDULE else None
            return first or store.add(
                db, self._settings, call, owner, idempotency_key, callback_url, now, digest
            )

        job = await self.database.run(add, call.size)
        if digest and (isinstance(job, Refused) or job["id"] != call.call_id):
            await deferToThread(file.unlink)
        if isinstance(job, Refused):
            raise JobError(*job)
        self._runner.expect(call.name, now)
        return job

    async def _receive(self, inflow: Inflow, file: Path) -> bytes:
        """Returns the input's digest. With no stated length, room is checked as it comes."""
        self._arriving.add(inflow)
        saving, watch = None, Ticker(self._clock, _WATCH, lambda: in_background(check()))
        causes: list[JobError] = []

        async def check() -> None:
            saved = sum(each.size for each in self._arriving)
            coming = sum(max(0, (each.length or 0) - each.size) for each in self._arriving)
            full = partial(
                store.why_full, settings=self._settings, size=0, saved=saved, coming=coming
            )
            if cause := await self.database.run(full):
                causes.append(JobError(Code.OVERLOADED, 507, cause))
                if saving is not None:
                    saving.cancel()

        try:
            await check()
            if not causes:
                saving = Deferred.fromCoroutine(spool.save(inflow, file, durable=True))
                if inflow.length is None:
                    watch.start()
                return await saving
        except (CancelledError, OSError) as error:
            abandon(deferToThread(file.unlink, True), cancel=False)
            if isinstance(error, OSError):
                raise JobError(Code.OVERLOADED, 507, f"cannot save it: {error.strerror}") from None
            if not causes:
                raise
        finally:
            watch.stop()
            self._arriving.remove(inflow)
        raise causes[0]

    async def find(self, number: int, owner: str | None) -> Row:
        """An administrator has no `owner`. To anyone else, another's job does not exist."""
        self._check_backlog(0)
        job = await self.database.run(lambda db: store.find(db, number)) if self.exists() else None
        if job is None or owner not in (None, job["owner"]):
            raise self._unknown(number)
        return job

    async def wait(self, number: int, owner: str | None, seconds: float) -> Row:
        """The job once it has ended, or as it is after so long."""
        deadline = self._clock.seconds() + seconds
        while (job := await self.find(number, owner))["ended"] is None:
            left = deadline - self._clock.seconds()
            if left <= 0 or self._dispatcher.draining or self._waiting >= MAX_WAITING:
                break
            timer, woken = Timer(self._clock), Deferred[None]()
            timer.set(min(left, _RECHECK if self._leads else SHARED_UPKEEP), woken.callback, None)
            self._waiters.setdefault(number, set()).add(woken)
            self._waiting += 1
            try:
                await woken
            finally:
                timer.cancel()
                self._waiting -= 1
                self._waiters[number].remove(woken)
                if not self._waiters[number]:
                    del self._waiters[number]
        return job

    async def cancel(self, number: int, owner: str | None) -> Row:
        await self.find(number, owner)
        now = self._clock.seconds()
        job = await self.database.run(lambda db: store.cancel(db, number, now))
        if job is None:
            raise self._unknown(number)
        if job["state"] != "cancelled":
            raise JobError(Code.BAD_INPUT, 409, f"job {number} has {job['state']} already")
        self._runner.drop(number)
        self._wake(number)
        return job

    async def retry(self, number: int, owner: str | None) -> Row:
        if (state := (await self.find(number, owner))["state"]) not in ("failed", "cancelled"):
            cause = (
                f"only a failed or cancelled job can be retried, and this one's state is {state}"
            )
            raise JobError(Code.BAD_INPUT, 409, cause)
        now = self._clock.seconds()
        job = await self.database.run(lambda db: store.retry(db, number, now))
        if job is None:
            raise self._unknown(number)
        self._runner.expect(job["lambda"], now)
        return job

    def _unknown(self, number: int) -> JobError:
        cause = "it is at another dispatcher, was made with another key, or has expired"
        name = self._dispatcher.name
        return JobError(Code.UNKNOWN_LAMBDA, 404, f"{name} has no job {number}: {cause}")

    def _is_known(self, name: str) -> bool:
        endpoints = self._dispatcher.endpoints
        may_come = not (self._dispatcher.informed and endpoints.computers)
        return may_come or endpoints.takes_requests(name) is not None or name in self._runner.queues

    def _check_backlog(self, size: int) -> None:
        database = self.database
        too_large = database.waiting_bytes + size > self._dispatcher.limits.bytes
        if len(database.waiting) >= MAX_WAITING or (size and too_large):
            raise JobError(Code.OVERLOADED, 429, "too many jobs are waiting for the disk")

    def _use(self) -> None:
        if not self.in_use:
            self.in_use = True
            self._begin_upkeep()

    def _begin_upkeep(self) -> None:
        in_background(self._upkeep())

    async def _upkeep(self) -> None:
        pause = self._interval
        try:
            if not self._leads:
                self._leads = await self.database.run(self._take_over)
            if self._leads:
                await self._survey()
                self._callbacks.send_due()
                await self.database.run(partial(uploads.sweep, store=self._settings.path))
                before = self._clock.seconds() - self._settings.retention
                if await self.database.run(lambda db: store.expire(db, before)):
                    pause = 0.01
        except StoreError as error:
            self._log.warn(str(error))
        finally:
            if not self._dispatcher.draining:
                self._timer.set(pause, self._begin_upkeep)

    def _take_over(self, db: Connection) -> bool:
        if leads := self.database.take_lock():
            store.recover(db, self._clock.seconds())
        return leads

    async def _survey(self) -> None:
        """Find what other processes have submitted or cancelled."""
        due, running, used = await self.database.run(
            lambda db: (store.earliest_due(db), store.running(db), store.used_bytes(db))
        )
        for name, when in due.items():
            self._runner.expect(name, when)
        for job in self._runner.held.keys() - running:
            self._runner.drop(job)
            self._wake(job)
        # A result is never thrown away, so only holding jobs back bounds the file.
        if not (has_room := used < 2 * self._settings.size) and due:
            self._log.warn("results fill twice --job-size, so jobs wait until some have expired")
        self._runner.set_active(has_room)

    def _ended(self, job: Claimed) -> None:
        self._wake(job.request.call_id)
        if job.has_callback:
            self._callbacks.send_due()

    def _wake(self, job: int) -> None:
        for woken in list(self._waiters.get(job, ())):
            woken.callback(None)
