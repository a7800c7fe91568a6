"""The twistd plugin edged-computer: its flags, and the daemon that wires its parts together."""

import os
import pwd
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from edged import __version__
from edged.calls import Announcement
from edged.calls.failures import all_failing, listed
from edged.computer.config import load_config
from edged.computer.core import Computer
from edged.computer.deployed.service import Deployments, state_folder
from edged.computer.drain import Drain
from edged.computer.lambdas import Lambdas, Plan, read_plan
from edged.computer.large_inputs import LargeInputs
from edged.computer.nested import Dispatch
from edged.computer.reloading import ReloadPort, Reloads
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.cores import Cores
from edged.computer.workers.program import Program
from edged.computer.workers.trial import try_out
from edged.daemon.base import Daemon, log, make_daemon
from edged.daemon.options import DaemonOptions, Rows, memory_size, place_parameters, seconds
from edged.daemon.records import serve_records
from edged.daemon.uplink import Uplink
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.server import Server
from edged.system.clock import Cancellable
from edged.system.cpu import usable_cores
from edged.system.memory import usable_memory

TRIAL_TIME = 3.0  # A function that takes longer to load does so while the others serve.
_OVERRIDES = ("memory", "idle", "labels")


class Options(DaemonOptions):
    role = "computer"
    longdesc = "Runs the lambdas of its configuration file. SIGHUP reads the file again."
    parsers: ClassVar = DaemonOptions.parsers | {
        "timeout": seconds,
        "memory": memory_size,
        "idle": seconds,
    }
    optParameters: ClassVar[Rows] = [
        *place_parameters(role, 6480),
        ["config", None, None, "TOML file of lambdas. [default: only an echo]"],
        ["controller", None, None, "Address of the controller."],
        ["timeout", None, "30s", "Deadline of a call that brings none."],
        ["state", None, None, "Folder for deployed versions. [default: beside --db]"],
        ["memory", None, None, "Overrides deployed.memory. auto: that, or half of all memory."],
        ["idle", None, None, "Overrides deployed.idle."],
    ]

    def opt_label(self, label: str) -> None:
        """Overrides deployed.labels. Repeat it for each."""
        self["labels"] = [*self.get("labels", ()), label]


class ComputerDaemon(Daemon):
    def __init__(self, options: Options, reactor: Any) -> None:
        self._config_path = options["config"] and os.path.abspath(options["config"])
        self._overrides = {key: options[key] for key in _OVERRIDES if options.get(key)}
        self._plan = self._read_plan()
        self._takers = _try_out(self._plan, options, reactor)
        super().__init__(options, reactor)
        self.handler = self.computer = Computer(
            self.node, self.clock, self.recorder, options["timeout"]
        )
        self.server = Server(self.role, self.wire, self.tokens, self.computer, self.status)
        self.uplink = None
        if options["controller"]:
            self.uplink = Uplink(
                self, options["controller"], lambda: pb.Frame(announcement=self._announcement())
            )
        self.has_started = False
        self.dispatch = Dispatch(self)
        self._large_inputs = LargeInputs(
            self.computer, Path(f"{state_folder(self)}.inputs"), self.clock
        )
        self.computer.large_inputs = self._large_inputs
        marker = Path(f"{state_folder(self)}.drained")
        self._drain = Drain(self, marker, self._announce, self.computer.wind_down, self._configure)
        self.operations.add("computer.describe", lambda asked: _describe_machine())
        self._reloads = Reloads(self._reload)
        self._offers_stale = False  # Whether an offer has changed since the last announcement.
        self._announcing: Cancellable | None = None
        self.computer.on_load = self._sampled
        self.computer.on_offers = self._offers_changed
        serve_records(self.operations, self.writer, "executions")
        self.operations.add("daemon.show", lambda _: self._summary())

    @property
    def in_flight(self) -> int:
        return self.computer.present + self._large_inputs.arriving

    @property
    def problem(self) -> str:
        lambdas, now = self.computer.lambdas, self.clock.seconds()
        if not self.has_started:
            own = "the workers are starting"
        elif any(stats.runner.offer.ready for stats in lambdas.values()):
            own = all_failing({name: stats.failures for name, stats in lambdas.items()}, now)
        else:
            own = listed({name: stats.problem(now) for name, stats in lambdas.items()})
        return super().problem or ("drained" if self._drain.offers_nothing else own)

    def lambda_names(self) -> list[str]:
        return list(self.computer.lambdas)

    def takes_requests(self, name: str) -> bool | None:
        if stats := self.computer.lambdas.get(name):
            return stats.runner.offer.http or not stats.runner.offer.ready
        awaited = self._deployments.awaited(name)
        return awaited.http if awaited else None

    def begin(self) -> None:
        self.lambdas = Lambdas(self.computer, self.reactor, self.wire, self.dispatch)
        self._deployments = Deployments(
            self, self.computer, self.lambdas, self.uplink, self._announce_changes
        )
        self.computer.why_late = self._why_late
        Deferred.fromCoroutine(self._warm_up())
        self.computer.start()
        self._announce()
        try:
            ReloadPort(self.reactor, self._reloads.ask)
        except OSError as error:
            log.warn("only SIGHUP can reload this computer: {error}", error=str(error))

    def reload(self) -> None:
        self._reloads.ask()

    def begin_draining(self) -> None:
        self.computer.draining = True
        self.computer.wind_down()
        self._deployments.begin_draining()
        self._announce()

    async def end(self) -> None:
        self.computer.stop()
        self.dispatch.stop()
        await self.lambdas.stop()
        await self._deployments.stop()
        if self.uplink is not None:
            self.uplink.link.close()

    def status(self) -> dict[str, Any]:
        computer = self.computer
        lambdas = {
            name: {
                "workers": stats.runner.offer.workers,
                "capacity": stats.runner.offer.cores,
                "ready": not (fault := stats.problem(self.clock.seconds())),
                "trouble": fault,
                "restarts": stats.runner.restarts,
                "last_restart": stats.runner.last_restart,
                "in_flight": stats.present,
                "service_time": stats.service_time,
                "expected_wait": stats.expected_wait(),
            }
            for name, stats in computer.lambdas.items()
        }
        return (
            super().status()
            | self._deployments.status()
            | {
                "load": computer.load,
                "lambdas": lambdas,
                **computer.outcomes.counters(),
            }
        )

    def _summary(self) -> dict[str, Any]:
        """For the web page. Unlike the status, it says nothing of each healthy, idle lambda."""
        runners = {name: stats.runner for name, stats in self.computer.lambdas.items()}
        troubles = {n: r.problem for n, r in runners.items() if not r.offer.ready and r.problem}
        return {
            **self._deployments.status().get("deployed", {}),
            "offers": len(runners),
            "troubles": troubles | self._deployments.troubles(),
            "records_fault": self.writer.fault if self.writer else "",
        }

    def _why_late(self, name: str) -> str:
        if self._plan.config.deployed and not self._deployments.informed:
            return "it is still finding out what is deployed"
        if self._deployments.awaited(name):
            return "its version is not installed; `edged list` shows why"
        return ""

    def _announcement(self) -> pb.Announcement:
        offers = () if self._drain.offers_nothing else self.computer.offers
        message = codec.announcement_message(Announcement(self.node, self.address, offers))
        message.starting, message.stays = not self.has_started, not self.draining
        return message

    def _offers_changed(self, urgent: bool) -> None:
        """A measured capacity can wait for the next load sample."""
        self._offers_stale = True
        if urgent and self._announcing is None and not self.draining:
            self._announcing = self.clock.callLater(0, self._announce_changes)

    def _announce_changes(self) -> None:
        if self._offers_stale:
            self._announce()

    def _sampled(self) -> None:
        self._announce_changes()
        if self.uplink is not None:
            self.uplink.report_load(self.computer.load)

    def _announce(self) -> None:
        self._offers_stale, self._announcing = False, None
        self.server.announce(self._announcement())
        if self.uplink is not None:
            self.uplink.introduce()

    def _read_plan(self) -> Plan:
        return read_plan(load_config(self._config_path, **self._overrides))

    async def _configure(self) -> None:
        """A drained computer gives deployed lambdas no memory, so nothing is placed on it."""
        await self._deployments.configure(
            None if self._drain.is_idle else self._plan.config.deployed
        )

    async def _warm_up(self) -> None:
        """A cold worker's first call would teach every dispatcher that this computer is slow."""
        await self.lambdas.start(self._plan, self._takers)
        await self._configure()
        self.has_started = True
        self._announce()
        if self.uplink is not None and not self.draining:
            self.uplink.link.connect()
        self._reloads.open()

    async def _reload(self, restart: bool) -> str:
        try:
            plan = await deferToThread(self._read_plan)
            if self.draining:
                raise EdgedError("the computer is stopping")
            await self.lambdas.reload(plan, restart)
        except EdgedError as error:
            log.warn("kept the old lambdas: {error}", error=str(error))
            return f"kept the old lambdas: {error}"
        except Exception:
            log.failure("kept the old lambdas")
            return "kept the old lambdas; the computer's log has the cause"
        self._plan = plan
        await self._configure()
        self._announce()
        log.info("reloaded; offering {names}", names=", ".join(plan.config.lambdas))
        return ""


def _describe_machine() -> dict[str, Any]:
    return {"version": __version__, "cores": usable_cores(), "memory": usable_memory()}


def _try_out(plan: Plan, options: Options, reactor: Any) -> set[str]:
    """twistd sheds its privileges only later, so the trial's processes shed their own."""
    twistd: Any = options.parent or {}
    account: dict[str, Any] = {}
    if (group := twistd.get("gid")) is not None:
        account["group"] = group
    if (user := twistd.get("uid")) not in (None, os.getuid()):
        account |= {"user": user, "extra_groups": []}
        with suppress(KeyError):
            entry = pwd.getpwuid(user)
            group = account.setdefault("group", entry.pw_gid)
            account["extra_groups"] = os.getgrouplist(entry.pw_name, group)
    contents = ((name, snapshot.code) for name, snapshot in plan.snapshots.items())
    programs = {name: each for name, each in contents if isinstance(each, Program)}
    return try_out(
        programs, ProcessContext(Cores(reactor, plan.config.cores)), TRIAL_TIME, **account
    )


def makeService(options: Options) -> Service:
    return make_daemon(ComputerDaemon, options)
