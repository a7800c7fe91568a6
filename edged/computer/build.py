"""Runners for the lambdas that need nothing but a clock, shared by the daemon and the lab."""

from random import Random

from edged.computer.config import ComputerConfig, EchoLambda, SimulatedLambda
from edged.computer.runner import EchoRunner, Runner
from edged.computer.simulated import Processor, SimulatedRunner


def virtual_runners(config: ComputerConfig, processor: Processor | None) -> dict[str, Runner]:
    """Runners for the simulated and echo lambdas of `config`; other kinds are left out."""
    runners: dict[str, Runner] = {}
    for name, settings in config.lambdas.items():
        if isinstance(settings, SimulatedLambda):
            assert processor is not None
            random = Random(f"{config.seed}/{name}")
            runners[name] = SimulatedRunner(name, settings, processor, random)
        elif isinstance(settings, EchoLambda):
            runners[name] = EchoRunner(name, settings.retry, settings.hedge)
    return runners
