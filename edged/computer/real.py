"""Runners for the lambdas that do real work: pictures, users' Python functions and HTTP servers."""

import math
from dataclasses import dataclass, replace
from typing import Any

from edged.calls import DEFAULT_TIMEOUT, Offer
from edged.computer.config import ImageLambda, PythonLambda, RealLambda
from edged.computer.pooled import PooledRunner, RealRunner
from edged.computer.servers.executors import fingerprint, make_executor
from edged.computer.workers.home import Home
from edged.computer.workers.pool import WorkerPool
from edged.computer.workers.program import Program, program_for
from edged.system.clock import Clock

TIMEOUT_MARGIN = 5.0  # For the queue and the way, so that the lambda's own timeout comes first.


@dataclass(frozen=True, slots=True)
class Recipe:
    """A lambda's settings and what they name on the disk. Equal ones make equal lambdas."""

    settings: RealLambda
    contents: object


def read_recipe(settings: RealLambda, copy: bool = True) -> Recipe:
    """Reads files, and may raise EdgedError. Modules that never change need no `copy`."""
    if isinstance(settings, ImageLambda | PythonLambda):
        return Recipe(settings, program_for(settings, copy))
    return Recipe(settings, fingerprint(settings) if copy else None)


def make_runner(name: str, recipe: Recipe, reactor: Any, clock: Clock, home: Home) -> RealRunner:
    """Not yet started. Its offer is the one that the settings give."""
    settings = recipe.settings
    own = 0.0 if isinstance(settings, ImageLambda) else settings.timeout
    timeout = own + TIMEOUT_MARGIN if own > DEFAULT_TIMEOUT else 0.0
    runner: RealRunner
    if isinstance(settings, ImageLambda | PythonLambda):
        assert isinstance(recipe.contents, Program)
        if isinstance(settings, ImageLambda):
            home = Home(home.cores, on_line=home.on_line)  # OpenCV is in the daemon's environment.
        workers = settings.workers or math.ceil(home.cores.usable)
        offer = Offer(name, workers=workers, retry=settings.retry, timeout=timeout)
        runner = WorkerPool(offer, recipe.contents, home, reactor, clock)
    else:
        executor, offer = make_executor(name, settings, reactor, home)
        runner = PooledRunner(replace(offer, timeout=timeout), executor, clock)
    home.cores.users.add(runner)
    return runner
