"""Keeps the devices' contexts, points each at a dispatcher, and tells its device of a change."""

import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any
from urllib.parse import quote

from twisted.internet.defer import Deferred, DeferredLock, DeferredSemaphore
from twisted.internet.task import deferLater

from edged.controller.directory import Directory
from edged.controller.mec import messages
from edged.controller.mec.choice import choose_url
from edged.daemon.base import log
from edged.daemon.database import Database, StoreError
from edged.deployment.tasks import abandon, in_background
from edged.net.http.callbacks import CallbackFailed, CallbackSender
from edged.net.wire.operations import Json
from edged.system.backoff import Backoff

SCHEMA = "CREATE TABLE contexts (id TEXT PRIMARY KEY, context TEXT)"
APPLICATION_ID = 0x4544474D  # "EDGM"
LIFETIME = 86_400.0  # From its creation or its last update.
REJOINING = 5.0  # After our start, for the dispatchers to come back.
_TRIES, _AT_ONCE = 10, 32  # Of notifications.
_SLICE = 0.005  # Seconds of a review between two turns of the reactor.
_EXPIRY_INTERVAL = 60.0
_JSON = [(b"Content-Type", b"application/json")]


@dataclass
class Context:
    id: str
    owner: str  # A key's digest, or empty.
    body: Json  # As the device sent it.
    address: str
    scheme: str
    expires: float
    urls: list[str] = field(default_factory=list)  # Of each instance's dispatcher.
    told: list[str] = field(default_factory=list)  # What the device knows of those.

    @property
    def instances(self) -> list[Json]:
        instances: list[Json] = self.body["appInfo"]["userAppInstanceInfo"]
        return instances

    def instance(self, index: int) -> Json:
        uri = f"{self.urls[index]}/function/{quote(self.body['appInfo']['appName'])}"
        return {"appInstanceId": f"{self.id}-{index}", "referenceURI": uri}


class Contexts:
    """`database` makes no file until there is a context."""

    def __init__(
        self,
        database: Database,
        directory: Directory,
        sender: CallbackSender,
        is_owner: Callable[[str], bool],
        reactor: Any,
    ) -> None:
        self.by_id: dict[str, Context] = {}
        self.counts: Counter[str] = Counter()  # By owner.
        self.lock = DeferredLock()  # Held for each change, and until the file has been read.
        self._database = database
        self._directory = directory
        self._sender = sender
        self._is_owner = is_owner
        self._reactor = reactor
        self._sending = DeferredSemaphore(_AT_ONCE)
        self._telling: set[str] = set()
        self._changed: Deferred[None] = Deferred()
        directory.on_change = self._review_soon

    def start(self) -> None:
        self._running = Deferred.fromCoroutine(self._run())

    async def stop(self) -> None:
        abandon(self._running)
        await self._database.close()

    def point(self, context: Context) -> bool:
        """Whether its choice has changed. With no dispatcher for it, it keeps the last."""
        entrances, before = self._directory.entrances, context.urls
        context.urls = []
        for index, instance in enumerate(context.instances):
            place = messages.centre(instance.get("appLocation", {}))
            last = before[index] if index < len(before) else ""
            chosen = choose_url(entrances, place, context.address, context.scheme, last)
            context.urls.append(chosen or last)
        return context.urls != before

    async def put(self, context: Context) -> None:
        await self._write(context)
        self._add(context)
        self._tell_soon(context)

    async def delete(self, context: Context) -> None:
        statement = "DELETE FROM contexts WHERE id = ?"
        await self._database.run(lambda db: db.execute(statement, (context.id,)).rowcount)
        del self.by_id[context.id]
        self.counts -= Counter([context.owner])

    def _review_soon(self) -> None:
        if not self._changed.called:
            self._changed.callback(None)

    def _add(self, context: Context) -> None:
        self.counts[context.owner] += context.id not in self.by_id
        self.by_id[context.id] = context

    def _write(self, context: Context) -> Deferred[int]:
        row = context.id, json.dumps(asdict(context))
        statement = "REPLACE INTO contexts VALUES (?, ?)"
        return self._database.run(lambda db: db.execute(statement, row).rowcount)

    async def _run(self) -> None:
        async with self.lock:
            if self._database.path.exists():
                try:
                    query = "SELECT context FROM contexts"
                    for saved in await self._database.run(
                        lambda db: [json.loads(text) for (text,) in db.execute(query)]
                    ):
                        self._add(Context(**saved))
                except StoreError as error:
                    log.error("{error}", error=str(error))
        if self.by_id:
            await deferLater(self._reactor, REJOINING)
        while True:
            self._changed = Deferred()
            await self._review()
            await self._changed.addTimeout(_EXPIRY_INTERVAL, self._reactor, lambda *_: None)

    async def _review(self) -> None:
        pause_at = time.monotonic() + _SLICE
        for number in list(self.by_id):
            async with self.lock:
                try:
                    await self._review_one(number)
                except StoreError as error:
                    log.warn("{error}", error=str(error))
                    return
            if time.monotonic() > pause_at:
                await deferLater(self._reactor, 0)
                pause_at = time.monotonic() + _SLICE

    async def _review_one(self, number: str) -> None:
        if (context := self.by_id.get(number)) is None:
            return
        if context.expires < time.time() or not self._is_owner(context.owner):
            await self.delete(context)
            in_background(self._post(context, "ApplicationContextDeleteNotification", {}))
            return
        if self.point(context):
            abandon(self._write(context), cancel=False)  # After a crash, it is chosen again.
        self._tell_soon(context)

    def _tell_soon(self, context: Context) -> None:
        has_news = context.urls != context.told and "callbackReference" in context.body
        if has_news and context.id not in self._telling:
            self._telling.add(context.id)
            in_background(self._tell(context.id))

    async def _tell(self, number: str) -> None:
        """Each try tells the latest address, so an old one never arrives after a new one."""
        backoff, tries = Backoff(1.0, 60.0), 0
        try:
            while (context := self.by_id.get(number)) and context.urls != context.told:
                urls, told = context.urls, context.told
                moved = (n for n, url in enumerate(urls) if [url] != told[n : n + 1])
                try:
                    for instance in [context.instance(index) for index in moved]:
                        await self._post(context, "AddressChangeNotification", instance)
                except CallbackFailed as error:
                    if (tries := tries + 1) < _TRIES and not error.final:
                        await deferLater(self._reactor, backoff.next())
                        continue
                if latest := self.by_id.get(number):
                    latest.told = urls
                    abandon(self._write(latest), cancel=False)
        finally:
            self._telling.discard(number)

    async def _post(self, context: Context, kind: str, fields: Json) -> None:
        if url := context.body.get("callbackReference"):
            body = json.dumps({"notificationType": kind, "contextId": context.id} | fields)
            async with self._sending:
                await self._sender.post(url, _JSON, body.encode())
