"""Rolls out one change: tries it on one computer, prepares the others, and switches them all.

Nothing shows to callers until the catalogue is saved. From then on the change is finished whatever
happens: by this controller, or by the next as the computers return to it.
"""

import copy
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from edged.calls import quoted
from edged.controller.registry import Registry
from edged.controller.store import Sizes, Store
from edged.deployment.manifest import terms_of
from edged.deployment.tasks import abandon, together
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.codec import MAX_OFFERS
from edged.net.wire.control import ControlChannel, Disconnected, Report
from edged.placement.settings import Capacity


@dataclass(eq=False)
class Target:
    """A computer that has `[deployed]`."""

    name: str
    capacity: Capacity
    guarded: bool
    channel: ControlChannel = field(repr=False)
    is_recent: bool = True  # Whether its release knows secrets, schedules and models.
    secrets: dict[str, str] | None = field(default=None, repr=False)  # As last sent.

    def problem(self, deployed: pb.Deployed) -> str:
        if not self.is_recent and (deployed.secrets or deployed.schedule or deployed.every):
            return "it has a secret or a schedule, which this computer's release cannot read"
        if not self.is_recent and deployed.models:
            return "it has `models`, which this computer's release cannot read"
        return terms_of(deployed).problem(self.capacity)


def check_hosts(hosts: dict[str, Target]) -> None:
    if not hosts:
        raise EdgedError(
            "no computer takes deployed lambdas: give one this controller's address, and a"
            ' [deployed] table in its configuration, with a line such as memory = "2 GB"'
        )


class Rollout:
    def __init__(self, store: Store, registry: Registry, hosts: dict[str, Target], report: Report):
        self.lambdas: list[pb.Deployed] = []
        self._prepared: set[Target] = set()
        self._store = store
        self._registry = registry
        self._hosts = hosts
        self._report = report

    def add(self, deployed: pb.Deployed) -> None:
        """Give it its revision, which passes any that was given before the disk was lost."""
        current = self._store.lambdas.get(deployed.name, pb.Deployed())
        if current.version == deployed.version and current.version:
            deployed.revision = current.revision
        else:
            deployed.revision = max(int(1000 * time.time()), current.revision + 1)
        self.lambdas.append(deployed)

    def check_models(self, coming: Iterable[pb.Deployed]) -> None:
        """No other lambda may have one of the names, or be about to get it."""
        ours = {deployed.name for deployed in self.lambdas}
        claims = {model for deployed in self.lambdas for model in deployed.models}
        offers = (o for each in self._registry.table() for o in each.offers if not o.revision)
        others = [(each.name, each.models) for each in (*self._store.lambdas.values(), *coming)]
        for name, models in (*others, *((offer.name, offer.models) for offer in offers)):
            if name not in ours and (both := claims.intersection(models)):
                raise EdgedError(
                    f"the lambda {quoted(name)} has the model {quoted(min(both))} already:"
                    " take the name out of one lambda's `models`, or remove that lambda"
                )

    async def prepare(self, cold: bool = False) -> None:
        """Try each lambda on one computer, and then have the others fetch and install it."""
        self._check_offers()
        untried = {deployed.name: deployed for deployed in self.lambdas}
        while untried:
            plan: dict[Target, list[pb.Deployed]] = {}
            for deployed in untried.values():
                deployed.cold = cold
                plan.setdefault(self._trial_host(deployed), []).append(deployed)
            await together(self._try(host, lambdas, untried) for host, lambdas in plan.items())
        for deployed in self.lambdas:
            if deployed.models and not deployed.http:
                raise EdgedError(
                    f"nothing was changed: {quoted(deployed.name)} has `models`, so its"
                    " function's parameter must be annotated as edged.Request"
                )
        await together(self._prepare(host) for host in list(self._hosts.values()))

    def forget(self) -> None:
        for host in self._hosts.values():
            abandon(host.channel.ask(forget=pb.Catalogue(lambdas=self.lambdas)), cancel=False)

    async def switch(self, blobs: Sizes) -> None:
        """Ends with each lambda's `served_on` filled in."""
        await self._store.commit(self.lambdas, blobs)
        saved = pb.Catalogue(lambdas=[self._store.lambdas[each.name] for each in self.lambdas])
        self.lambdas = list(copy.deepcopy(saved).lambdas)
        hosts = list(self._hosts.values())
        # Those that only give a lambda up go last, or for a moment nobody would offer it.
        await together(self._serve(host, saved) for host in hosts if host in self._prepared)
        await together(self._serve(host, saved) for host in hosts if host not in self._prepared)
        for deployed in self.lambdas:
            deployed.served_on.sort()

    def _check_offers(self) -> None:
        names = {deployed.name for deployed in self.lambdas}
        for announcement in self._registry.table():
            for offer in announcement.offers:
                if offer.name in names and not offer.revision:
                    raise EdgedError(
                        f"{announcement.name} offers a lambda {quoted(offer.name)} from its own"
                        " configuration: take it out of there, or deploy under another name"
                    )
            if host := self._hosts.get(announcement.name):
                offered = {offer.name for offer in announcement.offers}
                offered |= {d.name for d in self.lambdas if not host.problem(d)}
                if len(offered) > MAX_OFFERS:
                    raise EdgedError(
                        f"{host.name} would offer {len(offered):,} lambdas, and the limit is"
                        f" {MAX_OFFERS:,}: remove some, or divide them among computers by `needs`"
                    )

    def _trial_host(self, deployed: pb.Deployed) -> Target:
        check_hosts(self._hosts)
        hosts = sorted(self._hosts.values(), key=lambda host: (-host.capacity.memory, host.name))
        if fit := next((host for host in hosts if not host.problem(deployed)), None):
            return fit
        causes = "; ".join(f"on {host.name} {host.problem(deployed)}" for host in hosts[:3])
        raise EdgedError(f"no computer with [deployed] can run {quoted(deployed.name)}: {causes}")

    async def _try(
        self, host: Target, lambdas: list[pb.Deployed], untried: dict[str, pb.Deployed]
    ) -> None:
        self._report(f"Trying it on {host.name}")
        try:
            answer = await self._ask(host, trial=pb.Catalogue(lambdas=lambdas))
        except Disconnected:
            if not self._hosts:
                raise EdgedError(
                    f"nothing was changed, as {host.name} was lost meanwhile"
                ) from None
            self._report(f"{host.name}: the connection was lost")
            return
        except EdgedError as error:
            raise EdgedError(f"nothing was changed, as it failed on {host.name}: {error}") from None
        for deployed, found in zip(lambdas, answer.lambdas, strict=True):
            deployed.footprint, deployed.start_up = found.footprint, found.start_up
            deployed.http, deployed.overlap = found.http, found.overlap
            deployed.cold = False
            del untried[deployed.name]

    async def _prepare(self, host: Target) -> None:
        """One computer's full disk or odd system must not hold back the fleet."""
        if lambdas := [deployed for deployed in self.lambdas if not host.problem(deployed)]:
            try:
                await self._ask(host, prepare=pb.Catalogue(lambdas=lambdas))
                self._prepared.add(host)
                self._report(f"{host.name}: ready")
            except EdgedError as error:
                self._report(f"Warning: {host.name} is not ready for it: {error}")

    async def _serve(self, host: Target, saved: pb.Catalogue) -> None:
        try:
            answer = await self._ask(host, serve=saved)
        except EdgedError as error:
            self._report(f"Warning: {host.name} did not switch: {error}")
            return
        served = {deployed.name for deployed in answer.lambdas}
        for deployed in self.lambdas:
            if deployed.name in served:
                deployed.served_on.append(host.name)

    async def _ask(self, host: Target, **question: Any) -> pb.Answer:
        return await host.channel.ask(lambda text: self._report(f"{host.name}: {text}"), **question)
