"""Builds the InstanceSpec of a lambda that does real work: a function, a detector or a server."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from edged.calls import DEFAULT_TIMEOUT, Offer
from edged.computer.capacity import Capacity
from edged.computer.config import ImageLambda, PythonLambda, RealLambda
from edged.computer.env import Environment
from edged.computer.instances.spec import Instance, InstanceSpec, Owner
from edged.computer.server_config import Command, ServerLambda
from edged.computer.servers.command import CommandServer
from edged.computer.servers.fingerprint import fingerprint
from edged.computer.servers.instance import UrlServer
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.output_log import OutputLog
from edged.computer.workers.program import Program, program_for
from edged.computer.workers.worker import Worker
from edged.system.clock import Clock

TIMEOUT_MARGIN = 5.0  # For the queue and the network, so that the lambda's own timeout comes first.
_LARGE_INPUTS: dict[type, str] = {ServerLambda: "stream", PythonLambda: "file"}


@dataclass(frozen=True, slots=True)
class Snapshot:
    """A lambda's settings and the files that they name. Equal snapshots make equal lambdas."""

    settings: RealLambda
    environment: Environment
    code: object = None  # A `Program`, or a server's fingerprint.


def take_snapshot(settings: RealLambda, copy: bool = True) -> Snapshot:
    """Reads files, and may raise EdgedError. Modules that never change need no `copy`."""
    if isinstance(settings, ImageLambda | PythonLambda):
        program = program_for(settings, copy)
        return Snapshot(settings, program.environment, program)
    if isinstance(settings, ServerLambda) and isinstance(command := settings.server, Command):
        return Snapshot(settings, command.env.read(), fingerprint(command) if copy else None)
    return Snapshot(settings, Environment())


def real_spec(
    name: str,
    snapshot: Snapshot,
    context: ProcessContext,
    reactor: Any,
    clock: Clock,
    refresh: Callable[[], Snapshot] | None = None,
) -> InstanceSpec:
    """Its least and greatest size are equal. With `refresh`, each instance gets a new snapshot."""
    settings = snapshot.settings
    if isinstance(settings, ImageLambda | PythonLambda):
        most = settings.workers or math.ceil(context.cores.usable)
        batch = settings.batch if isinstance(settings, PythonLambda) else 0
        capacity = Capacity(most * (batch or 1), context.cores.usable)
    else:
        most, batch, capacity = 1, 0, Capacity(settings.workers)
    if isinstance(settings, ImageLambda):  # OpenCV is in the daemon's own environment.
        context = ProcessContext(context.cores, on_line=context.on_line)

    def make(pool: Owner) -> Instance:
        current = refresh() if refresh else snapshot
        output_log = OutputLog(name, current.environment, clock, context.on_line)
        if isinstance(current.code, Program):
            return Worker(pool, current.code, capacity, context, output_log, reactor, clock)
        assert not isinstance(settings, ImageLambda | PythonLambda)
        if isinstance(settings, ServerLambda) and isinstance(settings.server, Command):
            return CommandServer(pool, settings, capacity, context, output_log, reactor)
        return UrlServer(pool, settings, capacity, reactor)

    offer = Offer(name, workers=capacity.slots, retry=settings.retry, hedge=settings.hedge)
    offer = replace(offer, http=isinstance(settings, ServerLambda))
    if isinstance(settings, PythonLambda | ServerLambda):
        offer = replace(offer, models=settings.models)
    if not isinstance(settings, ImageLambda) and settings.timeout > DEFAULT_TIMEOUT:
        offer = replace(offer, timeout=settings.timeout + TIMEOUT_MARGIN)
    spec = InstanceSpec(offer, make, most, most, batch, capacity, on_line=context.on_line)
    return replace(spec, large_inputs=_LARGE_INPUTS.get(type(settings), ""))
