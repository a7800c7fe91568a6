"""A computer's answers to the controller about deployments."""

import math
from collections.abc import Iterable
from functools import partial

from twisted.internet.defer import Deferred, DeferredLock, DeferredSemaphore
from twisted.internet.threads import deferToThread

from edged.computer.deployed.active_versions import Item
from edged.computer.deployed.reconciler import Reconciler
from edged.computer.deployed.specs import Read
from edged.computer.deployed.version_cache import Version
from edged.computer.instances.pool import STARTING, STOPPED
from edged.deployment.tasks import abandon, together
from edged.errors import EdgedError
from edged.files.units import size_text
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import ControlChannel, Report
from edged.placement.settings import Capacity
from edged.system.cpu import usable_cores

LAST_LINES = 20


class DeployAgent:
    """Lasts for one connection."""

    def __init__(self, name: str, reconciler: Reconciler, channel: ControlChannel) -> None:
        self.channel = reconciler.cache.channel = channel
        self.informed = False  # Whether the controller has said what is deployed.
        self._name = name
        self._reconciler = reconciler
        self._active = reconciler.active
        self._specs = reconciler.active.specs
        self._logs = self._specs.logs
        self._left_over = list(reconciler.coming)  # Prepared over an earlier connection.
        self._labels: frozenset[str] = frozenset()
        self._starts = DeferredSemaphore(math.ceil(usable_cores()))
        self._measuring = DeferredLock()  # Large folders must not take up every thread.

    def enlist(self, capacity: Capacity, guarded: bool) -> None:
        self._labels = capacity.labels
        enlist = pb.Enlist(
            name=self._name, labels=capacity.labels, memory=capacity.memory, guarded=guarded
        )
        abandon(Deferred.fromCoroutine(self._enlist(enlist)), cancel=False)

    async def _enlist(self, enlist: pb.Enlist) -> None:
        """What the controller does not name stays, since it may have lost its disk."""
        try:
            answer = await self.channel.ask(enlist=enlist)
        finally:
            self.informed = True
        self._reconciler.want(answer.lambdas)
        self._forget(self._left_over)
        self._left_over = []
        await self._reconciler.save()
        await self._reconciler.delete_data(answer.lambdas, lambda progress: None)

    def _forget(self, names: Iterable[str]) -> None:
        for name in names:
            self._reconciler.coming.pop(name, None)
            self._active.stage(name, None)
        self._reconciler.settle_soon()

    async def answer(self, question: pb.Question) -> pb.Answer:
        kind, report = question.WhichOneof("body"), partial(self.channel.report, question)
        if kind == "trial":
            return await self._try(list(question.trial.lambdas), report)
        if kind == "prepare":
            return await self._prepare(list(question.prepare.lambdas), report)
        if kind == "serve":
            return await self._serve(list(question.serve.lambdas), report)
        if kind == "forget":
            self._forget(deployed.name for deployed in question.forget.lambdas)
            return pb.Answer()
        if kind == "list":
            wanted = {n: d for n, d in self._reconciler.wanted.items() if question.only in ("", n)}
            async with self._measuring:
                sizes = await deferToThread(self._specs.data.sizes, list(wanted))
            return pb.Answer(lambdas=map(self._describe, wanted.values()), data_sizes=sizes)
        if kind == "logs":
            lines = self._logs.read(question.logs.name, question.logs.after.get(self._name, 0))
            printed = partial(pb.Printed, computer=self._name)
            return pb.Answer(printed=[printed(time=n.number / 1e6, **n._asdict()) for n in lines])
        raise EdgedError("this computer does not take that question")

    async def _get(
        self, lambdas: list[pb.Deployed], report: Report
    ) -> tuple[Version, dict[str, Read]]:
        """They are all of one version."""
        self._reconciler.coming |= {deployed.name: deployed.version for deployed in lambdas}
        version = await self._reconciler.cache.get(lambdas[0].version, report)
        return version, await self._specs.read(version, [each.name for each in lambdas])

    async def _try(self, lambdas: list[pb.Deployed], report: Report) -> pb.Answer:
        """Lambdas whose tables are equal share a trial."""
        version, read = await self._get(lambdas, report)
        alike: dict[str, list[pb.Deployed]] = {}
        for deployed in lambdas:
            listed = version.lambdas[deployed.name]
            alike.setdefault(repr((listed.terms, listed.settings.table)), []).append(deployed)
        await together(
            self._try_one(version, read[group[0].name], group, report) for group in alike.values()
        )
        return pb.Answer(lambdas=lambdas)

    async def _try_one(
        self, version: Version, read: Read, group: list[pb.Deployed], report: Report
    ) -> None:
        """Its instance stays, as the first warm one of the new version."""
        async with self._starts:
            item = self._stage(group[0], version, read)
            await self._start(item, version, report)
        pool = item.pool
        if group[0].cold:
            self._active.stage(group[0].name, None)
        found = pb.Deployed(http=pool.offer.http, overlap=pool.offer.workers // pool.spec.most)
        found.start_up = pool.resident.start_up
        if pool.spec.measured or pool.spec.terms.footprint:
            found.footprint = pool.resident.footprint
        for deployed in group:
            deployed.MergeFrom(found)
        held = f" and holds {size_text(found.footprint)}" if found.footprint else ""
        report(f"{group[0].name} started in {group[0].start_up:.2f} s{held}")

    async def _prepare(self, lambdas: list[pb.Deployed], report: Report) -> pb.Answer:
        """What is warm now is started in its new version too, so that no call waits."""
        version, read = await self._get(lambdas, report)
        warm = []
        for deployed in lambdas:
            item = self._stage(deployed, version, read[deployed.name])
            if (former := self._active.serving.get(deployed.name)) and former.pool.warm:
                warm.append(item)
        await together(self._start(item, version, report) for item in warm)
        return pb.Answer()

    def _stage(self, deployed: pb.Deployed, version: Version, read: Read) -> Item:
        if (item := self._active.find(deployed)) is None:
            item = self._active.add(deployed, version, read)
            self._active.stage(deployed.name, item)
        return item

    async def _serve(self, lambdas: list[pb.Deployed], report: Report) -> pb.Answer:
        self._reconciler.want(lambdas)
        self._forget(deployed.name for deployed in lambdas)
        await self._reconciler.save()
        await self._reconciler.delete_data(lambdas, report)
        return pb.Answer(lambdas=[each for each in lambdas if each.name in self._active.serving])

    async def _start(self, item: Item, version: Version, report: Report) -> None:
        name, since = item.pool.offer.name, self._logs.last_number
        if cause := await self._active.warm_up(item.pool, report):
            lines = [n.text for n in self._logs.read(name, since) if n.version == item.version]
            lines = [line for line in lines if not line.startswith("edged: ")]
            cause = f"{name} cannot start: {version.shorten(cause).splitlines()[0]}"
            raise EdgedError("\n".join([cause, *lines[-LAST_LINES:]]))

    def troubles(self) -> dict[str, str]:
        wanted, serving = self._reconciler.wanted.values(), self._active.serving
        held = (self._describe(d) for d in wanted if d.version and d.name not in serving)
        return {each.name: each.troubles[self._name] for each in held if each.troubles}

    def _describe(self, deployed: pb.Deployed) -> pb.Deployed:
        held = pb.Deployed(name=deployed.name, version=deployed.version)
        if item := self._active.serving.get(deployed.name):
            held.served_on.append(self._name)
            if item.pool.problem not in ("", STARTING, STOPPED) and not item.pool.warm:
                held.troubles[self._name] = item.pool.problem
            held.warm_on.extend([self._name] if item.pool.warm else [])
            if item.pool.restarts:
                held.restarts[self._name] = item.pool.restarts
                held.last_restarts[self._name] = item.pool.last_restart
            if item.pool.starts and item.pool.spec.measured:
                held.footprint = item.pool.resident.footprint
        elif not set(deployed.needs) - self._labels:
            failure = self._reconciler.failures.get(
                deployed.version, "it is fetching and installing"
            )
            held.troubles[self._name] = self._active.problem(deployed) or failure
        return held
