"""From a deployed lambda's table to what a keeper can start, measure and stop."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from twisted.internet.threads import deferToThread

from edged.computer.config import EchoLambda, RealLambda, SimulatedLambda, parse_lambda
from edged.computer.deployed.instance import RealInstance
from edged.computer.deployed.logs import LambdaLogs
from edged.computer.deployed.version_cache import Version
from edged.computer.instances.spec import InstanceSpec
from edged.computer.instances.virtual import virtual_spec
from edged.computer.lambdas import Lambdas
from edged.computer.pooled import EchoRunner, RealRunner
from edged.computer.real import Recipe, make_runner, read_recipe
from edged.computer.simulated import SimulatedRunner
from edged.computer.workers.home import Home
from edged.computer.workers.program import Program
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.system.clock import Clock

Read = Recipe | SimulatedLambda | EchoLambda


class SpecBuilder:
    def __init__(self, lambdas: Lambdas, reactor: Any, clock: Clock) -> None:
        self.logs = LambdaLogs(clock)
        self._lambdas = lambdas
        self._reactor = reactor
        self._clock = clock

    async def read(self, version: Version, names: Iterable[str]) -> dict[str, Read]:
        """The lambdas' settings, with the files of this computer that they name."""
        processor = self._lambdas.processor

        def read_one(name: str) -> Read:
            section = version.lambdas[name].settings
            settings = parse_lambda(section, processor.config if processor else None)
            try:
                return (
                    read_recipe(settings, False) if isinstance(settings, RealLambda) else settings
                )
            except EdgedError as error:
                raise section.error(str(error)) from None

        try:
            return await deferToThread(lambda: {name: read_one(name) for name in names})
        except EdgedError as error:
            raise EdgedError(version.shorten(str(error))) from None

    def make(
        self,
        deployed: pb.Deployed,
        version: Version,
        read: Read,
        on_cores: Callable[[float], object],
        found: pb.Deployed | None = None,
    ) -> InstanceSpec:
        """With `found` it is for a trial, which fills that in."""
        name, terms = deployed.name, version.lambdas[deployed.name].terms
        if isinstance(read, Recipe):
            spec = self._real(deployed, version, read, on_cores, found)
        elif isinstance(read, SimulatedLambda):
            assert self._lambdas.processor is not None
            runner = SimulatedRunner(name, read, self._lambdas.processor, Random(name))
            spec = virtual_spec(runner, terms, self._clock)
        else:
            spec = virtual_spec(EchoRunner(name, read.retry), terms, self._clock)
        offer = replace(spec.offer, revision=deployed.revision, ready=True)
        return replace(spec, offer=offer, footprint=deployed.footprint, start_up=deployed.start_up)

    def _real(
        self,
        deployed: pb.Deployed,
        version: Version,
        recipe: Recipe,
        on_cores: Callable[[float], object],
        found: pb.Deployed | None,
    ) -> InstanceSpec:
        name, programs = deployed.name, version.environment / "bin"
        variables = {
            "PATH": f"{programs}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
            "VIRTUAL_ENV": str(version.environment),
        }
        if version.has_src:
            variables["PYTHONPATH"] = str(version.folder / "src")

        def on_line(line: str) -> None:
            self.logs.add(name, version.digest, version.shorten(line))

        home = Home(self._lambdas.cores, programs / "python", version.folder, variables, on_line)
        # It is never started. Its offer stands for all instances together.
        model = make_runner(name, recipe, self._reactor, self._clock, home)
        capacity, instances, depth = model.capacity, 1, 1
        if isinstance(recipe.contents, Program):
            instances = math.ceil(model.offer.workers / (recipe.contents.batch or 1))
            depth = 2 if recipe.contents.batch else 1  # The next batch gathers while one runs.
        if deployed.overlap * instances > capacity.slots:
            capacity.resize(deployed.overlap * instances, instances)
        capacity.on_change = lambda: on_cores(capacity.shown)

        def started(runner: RealRunner, footprint: int) -> None:
            if found is not None:
                found.http, found.footprint = runner.offer.http, footprint
                found.overlap = runner.offer.workers // instances

        def new_runner() -> RealRunner:
            fresh = read_recipe(recipe.settings, copy=False)  # A secret may have changed.
            runner = make_runner(name, fresh, self._reactor, self._clock, home)
            runner.capacity = capacity  # What they share shows only over all of them.
            return runner

        make = partial(RealInstance, new_runner, started, tells_cause=found is not None)
        offer = replace(
            model.offer, cores=capacity.shown, workers=depth * capacity.slots, http=deployed.http
        )
        return InstanceSpec(offer, version.lambdas[name].terms, make, instances)
