"""Makes a computer serve the versions that the controller last named, and saves that list."""

from collections.abc import Callable, Iterable
from typing import Any

from twisted.internet.defer import Deferred, DeferredLock, DeferredSemaphore
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread
from twisted.logger import Logger

from edged.computer.deployed.active_versions import ActiveVersions
from edged.computer.deployed.version_cache import VersionCache
from edged.deployment.blobs import SHOWN
from edged.deployment.disk import CATALOGUE, Disk
from edged.deployment.tasks import abandon, uninterrupted
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import Report, cause_of
from edged.net.wire.operations import Invocation, Json
from edged.system.backoff import Backoff

FIRST_RETRY, LONGEST_RETRY = 2.0, 300.0
START_PATIENCE = 5.0
DATA_PATIENCE = 30.0
_POLL = 0.01
_LOADS_AT_ONCE = 8
_SETTLING = 0.1  # Changes that come together share a collection.

log = Logger("edged")


class Reconciler:
    def __init__(
        self, active: ActiveVersions, disk: Disk, reactor: Any, announce: Callable[[], object]
    ):
        self.wanted: dict[str, pb.Deployed] = {}
        self.coming: dict[str, str] = {}  # The versions of changes that are under way.
        self.failures: dict[str, str] = {}  # By version, while it is tried again.
        self.cache = VersionCache(disk, reactor)
        self.active = active
        active.on_gone = self.settle_soon
        self._disk = disk
        self._reactor = reactor
        self._announce = announce
        self._loading: dict[str, Deferred[None]] = {}  # By version.
        self._loads = DeferredSemaphore(_LOADS_AT_ONCE)
        self._saving = DeferredLock()
        self._restarting = DeferredLock()
        self._secrets = active.specs.secrets
        self._settling: Deferred[None] | None = None
        self._unsettled = self._stopped = False

    async def start(self) -> None:
        """Serve what is on disk, which needs no controller."""
        try:
            await deferToThread(self._disk.claim)
            await deferToThread(self._secrets.load)
            saved = await deferToThread(self._disk.load, CATALOGUE, pb.Catalogue())
        except (EdgedError, OSError) as error:  # The controller will say it all again.
            log.warn("{error}", error=str(error))
            return
        self.wanted = {deployed.name: deployed for deployed in saved.lambdas}
        self.review()
        for _ in range(round(START_PATIENCE / _POLL)):  # One may have a long install to finish.
            if all(task.called or key in self.failures for key, task in self._loading.items()):
                break
            await deferLater(self._reactor, _POLL)

    def want(self, lambdas: Iterable[pb.Deployed]) -> None:
        """Serve these versions at once if they are staged, and from now on no others."""
        for deployed in lambdas:
            if deployed.version:
                self.wanted[deployed.name] = deployed
            else:
                self.wanted.pop(deployed.name, None)
                self.active.serve(deployed.name, None)
                self.active.specs.logs.forget(deployed.name)
        self.review()

    async def save(self) -> None:
        await uninterrupted(self._save())

    async def replace_secrets(self, invocation: Invocation) -> Json:
        """Ends once the lambdas whose values have changed are served by new instances."""
        self._secrets.receive(invocation.arguments.table["values"])
        self.review()  # A version may have been waiting for one.
        await uninterrupted(self._apply_secrets(invocation.report))
        return {}

    async def _apply_secrets(self, report: Report) -> None:
        try:
            await self._save_secrets()
        finally:  # A full disk must not keep an old value in use.
            async with self._restarting:
                causes = [await self._restart(name, report) for name in list(self.active.serving)]
        if any(causes):
            raise EdgedError("\n".join(filter(None, causes)))

    async def _restart(self, name: str, report: Report) -> str:
        """As in a deploy, the old instances serve until a new one is ready. Returns a fault."""
        active, old, deployed = self.active, self.active.serving.get(name), self.wanted.get(name)
        if not (old and deployed) or old.secrets == self._secrets.pick(deployed.secrets):
            return ""
        try:
            version = await self.cache.get(deployed.version, report)
            read = await active.specs.read(version, [name])
        except (EdgedError, OSError) as error:
            cause = cause_of(error)
        else:
            new = active.add(deployed, version, read[name])
            cause = await active.warm_up(new.pool, report) if old.pool.warm else ""
            if cause or self._stopped or active.serving.get(name) is not old:
                active.retire(new)
            else:
                active.serve(name, new)
                self._announce()
            cause = version.shorten(cause).partition("\n")[0]
        if cause:
            cause = f"{name} keeps the old value, as it cannot start with the new one: {cause}"
            log.warn("{cause}", cause=cause)
        return cause

    async def _save_secrets(self) -> None:
        usable = (d for d in self.wanted.values() if d.secrets and not self.active.problem(d))
        await self._secrets.save(name for deployed in usable for name in deployed.secrets)

    async def delete_data(self, lambdas: Iterable[pb.Deployed], report: Report) -> None:
        """Of those that were removed with it, once their processes can no longer write there."""
        names = {deployed.name for deployed in lambdas if deployed.delete_data}
        for step in range(round(DATA_PATIENCE / _SETTLING)):
            if names.isdisjoint(self.active.finishing.values()):
                break
            if step * _SETTLING == 1:
                report(f"waiting up to {DATA_PATIENCE:g} s for running calls or streams")
            await deferLater(self._reactor, _SETTLING)
        else:
            for item in [item for item, name in self.active.finishing.items() if name in names]:
                for instance in item.pool.instances[::-1]:
                    item.pool.abort(instance, "its lambda was removed with its data")
        if names := names - self.wanted.keys() - self.coming.keys():
            await deferToThread(self.active.specs.data.delete, names)

    def review(self) -> None:
        """Call it also when the computer's own lambdas or its capacity have changed."""
        for name, deployed in self.wanted.items():
            fits = not self.active.problem(deployed)
            self.active.serve(name, self.active.find(deployed) if fits else None)
        self._announce()
        missing = self._missing()
        for version, task in list(self._loading.items()):
            if version not in missing or version in self.failures or task.called:
                self.failures.pop(version, None)
                abandon(self._loading.pop(version))
        for version in missing - self._loading.keys():
            self._loading[version] = Deferred.fromCoroutine(self._keep_loading(version))
        self.settle_soon()

    def unserved(self, names: Iterable[str], version: str = "") -> list[pb.Deployed]:
        wanted = (self.wanted[name] for name in names if name in self.wanted)
        absent = (
            d for d in wanted if d.name not in self.active.serving and version in ("", d.version)
        )
        return [deployed for deployed in absent if not self.active.problem(deployed)]

    def settle_soon(self) -> None:
        self._unsettled = True
        if self._disk.claimed and not (self._settling or self._stopped):
            self._settling = Deferred.fromCoroutine(self._settle())

    def stop(self) -> None:
        self._stopped = True
        for task in filter(None, [*self._loading.values(), self._settling]):
            abandon(task)

    def _missing(self) -> set[str]:
        return {deployed.version for deployed in self.unserved(self.wanted)}

    async def _keep_loading(self, version: str) -> None:
        backoff = Backoff(FIRST_RETRY, LONGEST_RETRY)
        while not await self._load(version):
            await deferLater(self._reactor, backoff.next())

    async def _load(self, digest: str) -> bool:
        try:
            async with self._loads:
                version = await self.cache.get(digest, lambda progress: None)
            while lambdas := self.unserved(version.lambdas, digest):
                read = await self.active.specs.read(version, [d.name for d in lambdas])
                for deployed in self.unserved(read, digest):  # `wanted` may have changed.
                    if not self.active.problem(deployed):
                        item = self.active.add(deployed, version, read[deployed.name])
                        self.active.serve(deployed.name, item)
        except (EdgedError, OSError) as error:
            cause = self.failures[digest] = cause_of(error)
            log.warn("cannot serve {version} yet: {cause}", version=digest[:SHOWN], cause=cause)
            return False
        finally:
            self.settle_soon()
        self.failures.pop(digest, None)
        return True

    async def _save(self) -> None:
        async with self._saving:
            await deferToThread(self._disk.claim)
            catalogue = pb.Catalogue(lambdas=self.wanted.values())
            await deferToThread(self._disk.save, CATALOGUE, catalogue)
            await self._save_secrets()

    async def _settle(self) -> None:
        while self._unsettled:
            await deferLater(self._reactor, _SETTLING)
            self._unsettled = False
            try:
                await self.cache.collect(self._used)
            except OSError as error:
                log.warn("cannot remove old versions: {cause}", cause=cause_of(error))
        self._settling = None

    def _used(self) -> set[str]:
        """With the one before each, for a quick rollback."""
        wanted = {v for d in self.wanted.values() for v in (d.version, *d.earlier[-1:])}
        return wanted | self.active.versions() | set(self.coming.values())
