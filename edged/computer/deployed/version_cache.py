"""Fetches, unpacks and installs versions on a computer's disk, and removes unused ones."""

from collections.abc import Callable, Collection, Set
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from twisted.internet.defer import DeferredLock
from twisted.internet.threads import deferToThread

from edged.computer.deployed.installing import CACHE, install
from edged.computer.deployed.released import released_keys
from edged.deployment.archive import MAX_ARCHIVE, inspect, unpack
from edged.deployment.blobs import SHOWN, Blobs
from edged.deployment.disk import Disk
from edged.deployment.manifest import MANIFEST, Entry, read_manifest
from edged.deployment.requirements import Requirements, read_requirements
from edged.deployment.tasks import Locks, abandon, uninterrupted
from edged.errors import EdgedError
from edged.files.settings import load_toml
from edged.net.wire.control import ControlChannel, Report


@dataclass(frozen=True, slots=True)
class Version:
    digest: str
    folder: Path
    lambdas: dict[str, Entry]
    wants: Requirements
    environment: Path
    has_src: bool  # A project whose packages lie in src/.

    def shorten(self, text: str) -> str:
        """Name its files as their author does."""
        return text.replace(f"{self.folder}/", "")


class VersionCache:
    def __init__(self, disk: Disk, reactor: Any) -> None:
        self.channel: ControlChannel | None = None  # To the controller.
        self._disk = disk
        self._reactor = reactor
        self._blobs = Blobs(disk)
        self._versions = disk.folder / "versions"
        self._environments = disk.folder / "environments"
        self._released = cache(partial(released_keys, disk))
        self._ready: dict[str, Version] = {}
        self._making = Locks()
        self._collecting = DeferredLock()
        self._getting = 0

    async def get(self, digest: str, report: Report) -> Version:
        """Fetch and install what is missing."""
        async with self._collecting:
            self._getting += 1
        try:
            async with self._making.hold([digest]):
                if digest not in self._ready:
                    self._ready[digest] = await self._make(digest, report)
                return self._ready[digest]
        finally:
            self._getting -= 1

    async def collect(self, used: Callable[[], Collection[str]]) -> None:
        """Does nothing while a version is being made, so call it again after each."""
        async with self._collecting:
            if not self._getting:
                digests = used()
                self._ready = {key: self._ready[key] for key in digests if key in self._ready}
                await uninterrupted(self._remove_all_but(digests))

    async def _make(self, digest: str, report: Report) -> Version:
        archive = self._blobs.path(digest)
        await deferToThread(self._disk.claim)
        await deferToThread(self._released)
        if not await deferToThread((self._versions / digest).exists):
            report(f"fetching {digest[:SHOWN]}")
            await self._fetch(digest, MAX_ARCHIVE, report)
            contents = await deferToThread(inspect, archive)
            for large, size in contents.large.items():
                await self._fetch(large, size, report)
            await uninterrupted(self._unpack(digest, contents.lambdas.keys()))
        version = await deferToThread(self._read, digest)
        async with self._making.hold([version.wants.key]):
            if not await deferToThread((version.environment / "bin" / "python").exists):
                await self._install(version, report)
        return version

    async def _fetch(self, digest: str, limit: int, report: Report) -> None:
        async with self._making.hold([f"blob {digest}"]):
            if not await deferToThread(self._blobs.has, digest):
                if self.channel is None:
                    raise EdgedError("the controller is not connected")
                await self._blobs.fetch(self.channel, digest, limit, report)

    async def _unpack(self, digest: str, names: Set[str]) -> None:
        related = (v.folder for v in reversed(self._ready.values()) if names & v.lambdas.keys())
        earlier = next(related, None)

        def work() -> None:
            draft = self._disk.draft()
            try:
                draft.mkdir()
                shared = unpack(self._blobs.path(digest), draft, self._blobs, earlier)
                self._disk.publish(draft, self._versions / digest, shared)
            finally:
                self._disk.discard(draft)

        await deferToThread(work)

    def _read(self, digest: str) -> Version:
        folder = self._versions / digest
        try:
            wants = self._wants(digest)
        except EdgedError as error:
            raise EdgedError(str(error).replace(f"{folder}/", "")) from None
        lambdas = read_manifest(load_toml(folder / MANIFEST))
        has_src = (folder / "pyproject.toml").exists() and (folder / "src").is_dir()
        return Version(digest, folder, lambdas, wants, self._environments / wants.key, has_src)

    def _wants(self, digest: str) -> Requirements:
        key = self._released().get(digest)
        if key and (self._environments / key / "bin" / "python").exists():
            return Requirements(key)
        return read_requirements(self._versions / digest, digest)

    async def _install(self, version: Version, report: Report) -> None:
        if version.wants.file:
            report(f"installing {version.wants.file}")
        draft = await deferToThread(self._disk.draft)
        try:
            await install(version.wants, version.folder, draft, self._disk, self._reactor, report)
            await deferToThread(self._disk.discard, version.environment)  # Its Python is gone.
            await deferToThread(self._disk.publish, draft, version.environment)
        finally:
            abandon(deferToThread(self._disk.discard, draft), cancel=False)

    async def _remove_all_but(self, digests: Collection[str]) -> None:
        def work() -> None:
            self._disk.keep_only(self._versions, digests)
            # A large file that a version holds has a second link.
            linked = [
                path.name for path in self._blobs.folder.glob("*") if path.stat().st_nlink > 1
            ]
            self._disk.keep_only(self._blobs.folder, linked)
            keys = {self._key(path.name) for path in self._versions.glob("*")}
            unused = {path.name.partition("-")[0] for path in self._environments.glob("*")}
            self._disk.keep_only(self._environments, keys)
            if unused - {key.partition("-")[0] for key in keys}:
                self._disk.discard(self._disk.folder / CACHE)  # The others keep their files.

        await deferToThread(work)

    def _key(self, digest: str) -> str:
        if digest in self._ready:
            return self._ready[digest].wants.key
        try:
            return self._wants(digest).key
        except EdgedError:
            return ""
