"""Builds the InstanceSpec of a deployed lambda from its entry in edged.toml."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from twisted.internet.threads import deferToThread

from edged.computer.config import EchoLambda, RealLambda, SimulatedLambda, parse_lambda
from edged.computer.deployed.data import DATA_VARIABLE, DataFolders
from edged.computer.deployed.logs import LambdaLogs
from edged.computer.deployed.secrets import SecretCache
from edged.computer.deployed.version_cache import Version
from edged.computer.env import with_secrets
from edged.computer.instances.spec import InstanceSpec
from edged.computer.instances.virtual import virtual_spec
from edged.computer.lambdas import Lambdas
from edged.computer.real import Snapshot, real_spec, take_snapshot
from edged.computer.runner import EchoRunner
from edged.computer.simulated import SimulatedRunner
from edged.computer.workers.context import ProcessContext
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.system.clock import Clock

Read = Snapshot | SimulatedLambda | EchoLambda


class SpecBuilder:
    def __init__(
        self, lambdas: Lambdas, data: DataFolders, secrets: SecretCache, reactor: Any, clock: Clock
    ) -> None:
        self.logs = LambdaLogs(clock)
        self.data = data
        self.secrets = secrets
        self._lambdas = lambdas
        self._reactor = reactor
        self._clock = clock

    async def read(self, version: Version, names: Iterable[str]) -> dict[str, Read]:
        """The lambdas' settings, with the secrets and the files of this computer that they name."""
        names = list(names)
        while True:
            secrets = self.secrets.values
            read = await self._read(version, names, secrets)
            if secrets == self.secrets.values:
                return read

    async def _read(
        self, version: Version, names: list[str], secrets: dict[str, str]
    ) -> dict[str, Read]:
        processor = self._lambdas.processor

        def read_one(name: str) -> Read:
            with suppress(OSError):  # A full disk must not keep it from serving.
                self.data.path(name).mkdir(parents=True, exist_ok=True)
            section = with_secrets(version.lambdas[name].settings, secrets)
            settings = parse_lambda(section, processor.config if processor else None)
            try:
                return (
                    take_snapshot(settings, False) if isinstance(settings, RealLambda) else settings
                )
            except EdgedError as error:
                raise section.error(str(error)) from None

        try:
            return await deferToThread(lambda: {name: read_one(name) for name in names})
        except EdgedError as error:
            raise EdgedError(version.shorten(str(error))) from None

    def make(self, deployed: pb.Deployed, version: Version, read: Read) -> InstanceSpec:
        """`deployed` has what a trial found out, if there has been one."""
        name, terms = deployed.name, version.lambdas[deployed.name].terms
        if isinstance(read, Snapshot):
            refresh = partial(take_snapshot, read.settings, copy=False)  # A file may change.
            context = self._context(name, version)
            spec = real_spec(name, read, context, self._reactor, self._clock, refresh)
            if spec.capacity and deployed.overlap * spec.most > spec.capacity.slots:
                spec.capacity.resize(deployed.overlap * spec.most, spec.most)
        elif isinstance(read, SimulatedLambda):
            assert self._lambdas.processor is not None
            runner = SimulatedRunner(name, read, self._lambdas.processor, Random(name))
            spec = virtual_spec(runner, terms, self._clock)
        else:
            spec = virtual_spec(EchoRunner(name, read.retry, read.hedge), terms, self._clock)
        offer = replace(
            spec.offer,
            revision=deployed.revision,
            http=deployed.http or spec.offer.http,
            footprint=deployed.footprint,
            start_up=deployed.start_up,
        )
        return replace(spec, offer=offer, terms=terms)

    def _context(self, name: str, version: Version) -> ProcessContext:
        programs = version.environment / "bin"
        variables = {
            "PATH": f"{programs}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
            "VIRTUAL_ENV": str(version.environment),
            DATA_VARIABLE: str(self.data.path(name)),
        }
        if version.has_src:
            variables["PYTHONPATH"] = str(version.folder / "src")

        def on_line(line: str) -> None:
            self.logs.add(name, version.digest, version.shorten(line))

        cores, dispatch = self._lambdas.cores, self._lambdas.dispatch
        return ProcessContext(
            cores, programs / "python", version.folder, variables, on_line, dispatch
        )
