"""Posts the result of each job that has an X-Callback-Url, with the headers that OpenFaaS sends."""

from contextlib import suppress
from sqlite3 import Row
from urllib.parse import quote

from twisted.internet.defer import Deferred

from edged.calls import Response, http_headers
from edged.daemon.database import Database, StoreError
from edged.deployment.tasks import abandon, in_background
from edged.dispatcher.jobs import store
from edged.net.http import answers
from edged.net.http.callbacks import CallbackFailed, CallbackSender
from edged.system.backoff import nth_pause
from edged.system.clock import Clock

MAX_SENDING, MAX_SENDING_BYTES = 32, 32 * 2**20
TRIES = 20
FIRST_RETRY, LONGEST_RETRY = 1.0, 600.0


class Callbacks:
    def __init__(self, database: Database, sender: CallbackSender, clock: Clock) -> None:
        self._database = database
        self._sender = sender
        self._clock = clock
        self._sending: dict[int, Deferred[None]] = {}
        self._bytes = 0
        self._looking = self._stopped = False

    def send_due(self) -> None:
        if not (self._looking or self._stopped):
            self._looking = True
            in_background(self._look())

    def stop(self) -> None:
        """Those that are cut short are sent again after a restart."""
        self._stopped = True
        for sending in list(self._sending.values()):
            abandon(sending)

    async def _look(self) -> None:
        now = self._clock.seconds()
        try:
            due = await self._database.run(lambda db: store.due_callbacks(db, now, MAX_SENDING))
        finally:
            self._looking = False
        for job in due:
            has_room = len(self._sending) < MAX_SENDING and self._bytes < MAX_SENDING_BYTES
            if has_room and job["id"] not in self._sending and not self._stopped:
                self._sending[job["id"]] = Deferred.fromCoroutine(self._send(job))

    async def _send(self, job: Row) -> None:
        self._bytes += (size := job["output_size"])
        try:
            with suppress(StoreError):
                response = await self._database.run(lambda db: store.result(db, job), size)
                outcome, again_at = await self._post(job, response)
                await self._note(job, outcome, again_at)
                self.send_due()
        finally:
            self._bytes -= size
            del self._sending[job["id"]]

    async def _note(self, job: Row, outcome: str, again_at: float | None) -> None:
        await self._database.run(lambda db: store.note_callback(db, job, outcome, again_at))

    async def _post(self, job: Row, response: Response) -> tuple[str, float | None]:
        """The outcome, and when to try again."""
        answer = answers.for_call(response, job["id"], job["ended"] - job["created"], False)
        ours = {
            b"x-call-id": b"%d" % job["id"],
            b"x-function-name": quote(job["lambda"]).encode(),
            b"x-function-status": b"%d" % answer.status,
            b"x-duration-seconds": b"%.6f" % response.processing_time,
            b"x-start-time": b"%d" % (job["created"] * 1e9),
        }
        own = [pair for pair in http_headers.pairs(answer.headers) if pair[0].lower() not in ours]
        try:
            await self._sender.post(job["callback_url"], [*own, *ours.items()], bytes(answer.body))
        except CallbackFailed as error:
            if error.final or (tries := job["callback_tries"]) + 1 >= TRIES:
                return f"failed: {error}", None
            pause = nth_pause(tries, FIRST_RETRY, LONGEST_RETRY)
            return f"pending: {error}", self._clock.seconds() + pause
        return "delivered", None
