"""Carries out `edged deploy`, `rollback`, `remove`, `list` and `logs` in the controller."""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.task import deferLater

from edged.calls import quoted
from edged.controller.placement_sync import REJOIN_TIME
from edged.controller.registry import Registry
from edged.controller.rollout import Rollout, Target, check_hosts
from edged.controller.secrets import Secrets
from edged.controller.store import Sizes, Store
from edged.daemon.base import Daemon
from edged.deployment.blobs import SHOWN
from edged.deployment.manifest import Entry, terms_of
from edged.deployment.schedule import Schedule
from edged.deployment.tasks import Locks, abandon, uninterrupted
from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import ControlChannel, Report
from edged.placement.planner import Planner

MAX_PRINTED = 4000  # Lines in one answer.
_WARMING = 5.0  # Besides three start-up times, for the copies that `warm` asks for.

Floors = dict[str, int]  # The earliest revision of each lambda that may be called.


class Deployer:
    def __init__(
        self,
        store: Store,
        registry: Registry,
        planner: Planner,
        daemon: Daemon,
        tell_dispatchers: Callable[[Floors], Coroutine[Any, Any, int]],
    ) -> None:
        self.store = store
        self.hosts: dict[str, Target] = {}
        self.floors: Floors = {}  # Raised only once computers have switched, or calls would fail.
        self._planner = planner
        self._registry = registry
        self._daemon = daemon
        self._tell_dispatchers = tell_dispatchers
        self._changing = Locks()
        self._rollouts: set[Rollout] = set()
        self._rejoined = self._restarted = False
        self.secrets = Secrets(store, registry, self.hosts, self._changing, self._coming)
        self.secrets.add_operations(daemon.operations)

    def start(self) -> None:
        self._finishing = Deferred.fromCoroutine(self._finish_earlier_changes())
        self.store.open(create=False)
        self._restarted = bool(self.store.lambdas)
        self._tell_planner()

    def stop(self) -> None:
        abandon(self._finishing)

    async def await_members(self, for_hosts: bool) -> None:
        """Just after our start, computers and dispatchers may still be on their way."""
        if self._restarted or for_hosts:
            await self._daemon.wait_for(
                lambda: self._rejoined or (self.hosts and not self._restarted)
            )

    async def deploy(
        self, channel: ControlChannel, upload: pb.Upload, report: Report, actor: str
    ) -> pb.Answer:
        check_hosts(self.hosts)
        self.store.open(create=True)
        try:
            with self.store.holding(upload.version) as blobs:
                listed = (await self.store.receive(channel, upload, blobs, report)).lambdas
                async with self._change(listed, report) as rollout:
                    before = {self._current(name).version for name in listed} - {""}
                    for name in listed:
                        current = self._current(name)
                        history = [*current.earlier, current.version]
                        if current.version in ("", upload.version):
                            history.pop()
                        rollout.add(_deployed(name, upload.version, listed[name], history))
                    await self._prepare(rollout, upload.cold)
                    await self._finish(rollout, blobs, report, "deploy", actor)
        finally:
            with suppress(OSError):
                await self.store.commit([], {})
        for name, other in self.store.lambdas.items():
            if other.version in before and name not in listed:
                report(f"{name} is not in this version, and keeps its own until `edged remove`")
        return pb.Answer(lambdas=rollout.lambdas)

    async def roll_back(self, name: str, report: Report, actor: str) -> pb.Answer:
        async with self._change([name], report) as rollout:
            self._check_known(name)
            if not self._current(name).earlier:
                raise EdgedError(f"{quoted(name)} has no earlier version to go back to")
            *history, version = self._current(name).earlier
            with self.store.holding(version) as blobs:
                listed = (await self.store.inspect(version)).lambdas
                rollout.add(_deployed(name, version, listed[name], history))
                await self._prepare(rollout)
                await self._finish(rollout, blobs, report, "rollback", actor)
        return pb.Answer(lambdas=rollout.lambdas)

    async def remove(self, name: str, delete_data: bool, report: Report, actor: str) -> pb.Answer:
        """Data can be deleted after its lambda has gone. The answer says how much remains."""
        if not (delete_data and (name in self.store.lambdas or await self._data_size(name))):
            self._check_known(name)
        self.store.open(create=True)
        async with self._change([name], report) as rollout:
            rollout.add(pb.Deployed(name=name, delete_data=delete_data))
            await self._finish(rollout, {}, report, "remove", actor)
        return pb.Answer(data_sizes={name: await self._data_size(name)})

    async def describe(self, only: str = "") -> pb.Answer:
        """A lambda that only computers know, after the loss of our disk, has no revision."""
        saved = pb.Catalogue(lambdas=[self._current(only)] if only else self.store.lambdas.values())
        known = {deployed.name: deployed for deployed in saved.lambdas}
        sizes: Counter[str] = Counter()
        for answer in await self._ask_all(list=pb.Empty(), only=only):
            sizes.update(answer.data_sizes)
            for held in answer.lambdas:
                deployed = known.setdefault(
                    held.name, pb.Deployed(name=held.name, version=held.version)
                )
                if held.version == deployed.version:
                    deployed.served_on.extend(held.served_on)
                    deployed.warm_on.extend(held.warm_on)
                    deployed.troubles.update(held.troubles)
                    deployed.restarts.update(held.restarts)
                    deployed.last_restarts.update(held.last_restarts)
                    deployed.footprint = max(deployed.footprint, held.footprint)
        lambdas = [known[n] for n in sorted(known) if known[n].version and only in ("", n)]
        return pb.Answer(lambdas=lambdas, data_sizes=sizes)

    async def logs(self, question: pb.Logs) -> pb.Answer:
        answers = await self._ask_all(logs=question)
        printed = sorted((p for a in answers for p in a.printed), key=lambda line: line.time)
        if not (printed or question.after):
            self._check_known(question.name)
        return pb.Answer(printed=printed[-MAX_PRINTED:])

    async def _data_size(self, name: str) -> int:
        return (await self.describe()).data_sizes.get(name, 0)

    def _tell_planner(self) -> None:
        self._planner.deploy({n: terms_of(d) for n, d in self.store.lambdas.items() if d.version})

    def _current(self, name: str) -> pb.Deployed:
        return self.store.lambdas.get(name) or pb.Deployed()

    def _check_known(self, name: str) -> None:
        if self._current(name).version:
            return
        offers = [offer for member in self._registry.table() for offer in member.offers]
        known = {deployed.name for deployed in self.store.lambdas.values() if deployed.version}
        known |= {offer.name for offer in offers if offer.revision}
        if name not in known:
            hint = suggestion(name, sorted(known)[:20]) if known else "nothing is"
            if any(offer.name == name for offer in offers):
                hint = "it is in a computer's own configuration"
            raise EdgedError(f"{quoted(name)} is not deployed; {hint}")

    @asynccontextmanager
    async def _change(self, names: Iterable[str], report: Report) -> AsyncIterator[Rollout]:
        async with self._changing.hold(names, lambda: report("Waiting for another change to end")):
            rollout = Rollout(self.store, self._registry, self.hosts, report)
            self._rollouts.add(rollout)
            try:
                yield rollout
            except BaseException:
                rollout.forget()
                raise
            finally:
                self._rollouts.remove(rollout)
                self.secrets.deliver(self.hosts.values())  # Some may no longer be needed.

    def _coming(self) -> list[pb.Deployed]:
        return [deployed for rollout in self._rollouts for deployed in rollout.lambdas]

    async def _prepare(self, rollout: Rollout, cold: bool = False) -> None:
        self.secrets.check(rollout.lambdas)
        rollout.check_models(self._coming())
        self.secrets.deliver(self.hosts.values())
        await rollout.prepare(cold)

    async def _finish(
        self, rollout: Rollout, blobs: Sizes, report: Report, event: str, actor: str
    ) -> None:
        await uninterrupted(self._switch(rollout, blobs, report, event, actor))
        for deployed in rollout.lambdas:
            if deployed.version and not deployed.served_on:
                name = quoted(deployed.name)
                raise EdgedError(f"the version is saved, but no computer serves {name} yet")
        await self._await_copies([each for each in rollout.lambdas if each.warm], report)

    async def _await_copies(self, lambdas: list[pb.Deployed], report: Report) -> None:
        """So that the first call after the command does not wait for a start."""
        for each in lambdas:
            if (count := len(each.served_on)) < each.warm:
                serving = "1 computer serves" if count == 1 else f"{count} computers serve"
                report(f"Warning: {each.name} has warm = {each.warm}, but only {serving} it")
        allowed = _WARMING + 3 * max((each.start_up for each in lambdas), default=0.0)
        names = [each.name for each in lambdas]
        is_cold = self._planner.lacks_copies
        await self._daemon.wait_for(lambda: not any(map(is_cold, names)), allowed)
        for name in filter(is_cold, names):
            report(
                f"Warning: {name} is not yet warm on as many computers as it asks: it is slow to"
                " start there, or other lambdas hold their memory"
            )

    async def _switch(
        self, rollout: Rollout, blobs: Sizes, report: Report, event: str, actor: str
    ) -> None:
        await rollout.switch(blobs)
        for deployed in rollout.lambdas:
            self._registry.audit(
                actor, event, f"{deployed.name} {deployed.version[:SHOWN]}".strip()
            )
        self._tell_planner()
        if not await self._raise_floors(d for d in rollout.lambdas if d.served_on or not d.version):
            report("Warning: no dispatcher is connected to the controller")

    async def _ask_all(self, **question: Any) -> list[pb.Answer]:
        """A computer that fails to answer is left out."""
        asked = [self.hosts[name].channel.ask(**question) for name in sorted(self.hosts)]
        return [answer for ok, answer in await DeferredList(asked, consumeErrors=True) if ok]

    async def _raise_floors(self, lambdas: Iterable[pb.Deployed]) -> int:
        floors = {deployed.name: deployed.revision for deployed in lambdas}
        self.floors = {n: floor for n, floor in self.floors.items() if n in self.store.lambdas}
        self.floors |= floors
        return await self._tell_dispatchers(floors)

    async def _finish_earlier_changes(self) -> None:
        """Until some computer has a lambda's current version, an old one is better than none."""
        while True:
            await deferLater(self._daemon.reactor, REJOIN_TIME)
            self._rejoined = True
            lambdas = self.store.lambdas
            unannounced = [d for d in lambdas.values() if d.revision != self.floors.get(d.name)]
            table = self._registry.table() if unannounced else []
            offered = {(offer.name, offer.revision) for each in table for offer in each.offers}
            due = [d for d in unannounced if not d.version or (d.name, d.revision) in offered]
            if due := [deployed for deployed in due if deployed.name not in self._changing.held]:
                await self._raise_floors(due)


def _deployed(name: str, version: str, listed: Entry, earlier: Iterable[str]) -> pb.Deployed:
    terms, schedule = listed.terms, listed.schedule or Schedule()
    return pb.Deployed(
        name=name,
        version=version,
        earlier=earlier,
        needs=sorted(terms.needs),
        warm=terms.warm,
        footprint=terms.footprint,
        start_up=terms.start_up,
        secrets=listed.secrets,
        schedule=schedule.cron,
        timezone=schedule.timezone,
        every=schedule.every,
        models=listed.models,
    )
