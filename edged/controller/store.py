"""Keeps the deployed versions on disk. A change is committed by replacing catalogue.json."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from twisted.internet.defer import DeferredLock
from twisted.internet.threads import deferToThread

from edged.daemon.document import Document
from edged.deployment.archive import MAX_ARCHIVE, Contents, inspect
from edged.deployment.blobs import Blobs
from edged.deployment.disk import CATALOGUE, Disk
from edged.deployment.tasks import uninterrupted
from edged.errors import EdgedError
from edged.files.units import size_text
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import ControlChannel, Report

MAX_EARLIER = 5
MAX_LAMBDAS = 10_000
MAX_REMOVED = 10_000  # Remembered, for computers that were away.

Sizes = dict[str, int]  # Of blobs, by digest.


class Store:
    def __init__(self, folder: Path, limit: int) -> None:
        self.lambdas: dict[str, pb.Deployed] = {}  # Replaced whole, and never changed in place.
        self._versions: dict[str, Sizes] = {}
        self.disk = Disk(folder)
        self.blobs = Blobs(self.disk)
        self._limit = limit
        self._held: dict[object, Sizes] = {}
        self.lock = DeferredLock()
        self._open = False

    def open(self, create: bool) -> None:
        """A controller to which nothing is deployed writes nothing."""
        if self._open or not (create or self.disk.folder.exists()):
            return
        self.disk.claim()
        saved = self.disk.load(CATALOGUE, pb.Catalogue())
        self.lambdas = {deployed.name: deployed for deployed in saved.lambdas}
        self._versions = {digest: dict(known.blobs) for digest, known in saved.versions.items()}
        self._open = True

    def document(self, name: str) -> Document:
        """Further state of the controller's, in the same folder."""
        return Document(self.disk.folder / name, lambda: self.open(create=True))

    @contextmanager
    def holding(self, version: str) -> Iterator[Sizes]:
        """The blobs that are put in the result are not collected meanwhile."""
        key = object()
        self._held[key] = dict(self._versions.get(version, {}))
        try:
            yield self._held[key]
        finally:
            del self._held[key]

    async def receive(
        self, channel: ControlChannel, upload: pb.Upload, held: Sizes, report: Report
    ) -> Contents:
        """Fetch what is missing of a version."""
        if upload.size > MAX_ARCHIVE:
            raise EdgedError(f"an archive is at most {size_text(MAX_ARCHIVE)}")
        await self._fetch(channel, {upload.version: upload.size}, held, report)
        contents = await self.inspect(upload.version)
        await self._fetch(channel, contents.large, held, report)
        return contents

    async def inspect(self, version: str) -> Contents:
        return await deferToThread(inspect, self.blobs.path(version))

    async def commit(self, changed: list[pb.Deployed], blobs: Sizes) -> None:
        """Save the changes, and collect what is then unused or over the limit."""
        await uninterrupted(self._commit(changed, blobs))

    async def _fetch(
        self, channel: ControlChannel, sizes: Sizes, held: Sizes, report: Report
    ) -> None:
        held |= sizes
        current = (self._versions.get(deployed.version, {}) for deployed in self.lambdas.values())
        if (total := sum(_union([*current, *self._held.values()]).values())) > self._limit:
            raise EdgedError(
                f"the controller would hold {size_text(total)} of current and arriving versions,"
                f" and its --state-size is {size_text(self._limit)}: raise it, or remove a lambda"
            )
        await self.commit([], {})
        for digest, size in sizes.items():
            if not await deferToThread(self.blobs.has, digest):
                await self.blobs.fetch(
                    channel, digest, size, lambda text: report(f"Controller: {text}")
                )

    async def _commit(self, changed: list[pb.Deployed], held: Sizes) -> None:
        async with self.lock:
            lambdas = self.lambdas | {deployed.name: deployed for deployed in changed}
            versions = self._versions | {d.version: held for d in changed if d.version}
            pinned = _union(self._held.values())
            kept = await deferToThread(_within_bounds, lambdas, versions, pinned, self._limit)
            if changed or kept[1].keys() != self._versions.keys():
                await deferToThread(self._save, *kept)
                self.lambdas, self._versions = kept
            used = _union([*self._held.values(), *self._versions.values()])
            await deferToThread(self.disk.keep_only, self.blobs.folder, used)

    def _save(self, lambdas: dict[str, pb.Deployed], versions: dict[str, Sizes]) -> None:
        known = {digest: pb.Catalogue.Version(blobs=sizes) for digest, sizes in versions.items()}
        self.disk.save(CATALOGUE, pb.Catalogue(lambdas=lambdas.values(), versions=known))


def _union(many: Iterable[Sizes]) -> Sizes:
    return {digest: size for sizes in many for digest, size in sizes.items()}


def _within_bounds(
    lambdas: dict[str, pb.Deployed], versions: dict[str, Sizes], pinned: Sizes, limit: int
) -> tuple[dict[str, pb.Deployed], dict[str, Sizes]]:
    """Current versions stay. Earlier ones follow while they fit, those one step back first."""
    latest_first = sorted(lambdas.values(), key=lambda deployed: -deployed.revision)
    live = [deployed for deployed in latest_first if deployed.version]
    if len(live) > MAX_LAMBDAS:
        raise EdgedError(f"a controller keeps {MAX_LAMBDAS:,} lambdas: remove some")
    kept = {deployed.version: versions[deployed.version] for deployed in live}
    blobs = _union([pinned, *kept.values()])
    total = sum(blobs.values())
    for back in range(1, MAX_EARLIER + 1):
        for version in [d.earlier[-back] for d in live if len(d.earlier) >= back]:
            if version in versions and version not in kept:
                more = sum(size for d, size in versions[version].items() if d not in blobs)
                if total + more <= limit:
                    total += more
                    kept[version] = versions[version]
                    blobs |= versions[version]
    removed = [deployed for deployed in latest_first if not deployed.version][:MAX_REMOVED]
    for index, deployed in enumerate(live):
        earlier = [version for version in deployed.earlier[-MAX_EARLIER:] if version in kept]
        if len(earlier) < len(deployed.earlier):
            live[index] = copy.deepcopy(deployed)
            live[index].earlier[:] = earlier
    return {deployed.name: deployed for deployed in live + removed}, kept
