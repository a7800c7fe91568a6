"""Wires together the parts of a computer that install, serve and scale deployed lambdas."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from edged.computer.core import Computer
from edged.computer.deployed.active_versions import ActiveVersions
from edged.computer.deployed.agent import DeployAgent
from edged.computer.deployed.data import DataFolders
from edged.computer.deployed.log_file import LogFile
from edged.computer.deployed.placement_sync import ComputerSync
from edged.computer.deployed.reconciler import Reconciler
from edged.computer.deployed.secrets import SecretCache
from edged.computer.deployed.specs import SpecBuilder
from edged.computer.instances.manager import InstanceManager
from edged.computer.instances.monitor import Sizes
from edged.computer.instances.spec import Instance
from edged.computer.lambdas import Lambdas
from edged.daemon.base import Daemon, log
from edged.daemon.uplink import Uplink
from edged.deployment.disk import Disk
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import no_questions
from edged.net.wire.link import Observer
from edged.placement.settings import Capacity

_NOTHING = Capacity(0)


class Deployments(Observer):
    """Does nothing, and touches no file, until it is given a capacity."""

    def __init__(
        self,
        daemon: Daemon,
        computer: Computer,
        lambdas: Lambdas,
        uplink: Uplink | None,
        announce: Callable[[], object],
    ) -> None:
        self.manager = InstanceManager(
            daemon.node, _NOTHING, daemon.clock, daemon.recorder, _sample_in_thread
        )
        self._daemon = daemon
        self._uplink = uplink
        disk = Disk(state_folder(daemon))
        specs = SpecBuilder(
            lambdas, DataFolders(disk), SecretCache(disk), daemon.reactor, daemon.clock
        )
        self._log_file = LogFile(specs.logs, disk, daemon.clock)
        active = ActiveVersions(computer, self.manager, specs)
        self._reconciler = Reconciler(active, disk, daemon.reactor, announce)
        daemon.operations.add("secrets.replace", self._reconciler.replace_secrets)
        self._agent: DeployAgent | None = None
        self._started = self._cut_off = False
        self._sync = ComputerSync(daemon.server)
        if uplink is not None:
            self._sync.link = uplink.link
            uplink.observers += [self._sync, self]

    @property
    def informed(self) -> bool:
        """Whether it has read its disk, and has heard the controller or has failed to."""
        if self._agent is not None:
            return self._agent.informed
        return self._started and (self._cut_off or self._uplink is None)

    def awaited(self, name: str) -> pb.Deployed | None:
        """A lambda that it will serve once its version is here."""
        return next(iter(self._reconciler.unserved([name])), None)

    async def configure(self, capacity: Capacity | None) -> None:
        """Call it once the computer's own lambdas are in place, and again after each reload."""
        if capacity is None and not self._started:
            return
        self.manager.configure(capacity or _NOTHING)
        if not self._started:
            await deferToThread(self._log_file.load)
            await self._reconciler.start()
            self._started = True
            if self._uplink is None:
                log.warn("there is a [deployed] table, but no --controller to deploy through")
        if not self._daemon.draining:
            self._reconciler.review()
            self._sync.attach(self.manager)
            self._enlist()

    def begin_draining(self) -> None:
        self._sync.detach()
        if self._agent is not None:
            self._agent.channel.close("the computer is stopping")
        self._reconciler.stop()

    async def stop(self) -> None:
        stopped: Deferred[None] = Deferred()
        self.manager.stop(lambda: stopped.callback(None))
        await stopped
        await self._log_file.save()

    def status(self) -> dict[str, Any]:
        manager = self.manager
        if not manager.memory:
            return {}
        warm = {name: pool.size for name, pool in manager.pools.items() if pool.instances}
        held = {"memory": manager.memory, "used": manager.used, "warm": warm}
        return {"deployed": held | {"labels": sorted(manager.capacity.labels)}}

    def troubles(self) -> dict[str, str]:
        """Why each lambda that should be served here is not."""
        return self._agent.troubles() if self._agent else {}

    def link_up(self, welcome: pb.Welcome) -> None:
        self._cut_off = not welcome.deploys
        if welcome.deploys and self._uplink is not None and not self._daemon.draining:
            self._agent = DeployAgent(self._daemon.node, self._reconciler, self._uplink.channel)
            self._uplink.answer = self._agent.answer
            self._enlist()

    def link_down(self, cause: str) -> None:
        self._cut_off = True
        self._agent = None
        if self._uplink is not None:
            self._uplink.answer = no_questions

    def _enlist(self) -> None:
        if self._agent is not None and self._started:
            self._agent.enlist(self.manager.capacity, self._daemon.tokens.required)


def _sample_in_thread(instances: list[Instance], done: Callable[[Sizes], object]) -> None:
    deferToThread(lambda: [instance.memory() for instance in instances]).addCallback(done)


def state_folder(daemon: Daemon) -> Path:
    """Computers may share a folder and even a database. A port outlasts a change of address."""
    options = daemon.options
    own = quote(options["name"] or daemon.listener.address.rpartition(":")[2], safe="")[-200:]
    return Path(options["state"] or f"{options['db']}.deployed/computer-{own}")
