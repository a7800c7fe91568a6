"""The `sim` backend: checks that a scenario can be simulated, and runs it."""

from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from edged.computer.config import EchoLambda, SimulatedLambda
from edged.errors import EdgedError
from edged.lab.deployed import with_room
from edged.lab.model import Scenario
from edged.lab.policy import policy_maker
from edged.lab.results import FILE_NAME, Results
from edged.lab.sim.oracle import Oracle
from edged.lab.sim.placement_oracle import CallLogger, Future
from edged.lab.sim.simulation import MakePolicy, Simulation
from edged.placement.loading import ORACLE


class SimBackend:
    def check(self, scenario: Scenario) -> None:
        for node, computer in scenario.computers.items():
            for name, settings in {**computer.config.lambdas, **computer.deployed}.items():
                if not isinstance(settings, SimulatedLambda | EchoLambda):
                    raise EdgedError(
                        f"{scenario.name}: {name!r} on {node} is a real lambda, which cannot run in"
                        ' virtual time; give it kind = "simulated", or use --backend local or'
                        " --backend mininet"
                    )

    def run(self, scenario: Scenario, results: Results) -> None:
        future = _calls_of(scenario) if scenario.placement == ORACLE else None
        Simulation(scenario, results, _policy(scenario), future).run()


def _policy(scenario: Scenario) -> MakePolicy:
    if scenario.policy == ORACLE:
        return partial(Oracle, defaultdict(list))
    make = policy_maker(scenario)
    return lambda simulation, node, host: make(host)


def _calls_of(scenario: Scenario) -> Future:
    """The calls of a run in which everything is warm everywhere."""
    roomy = {node: with_room(each, scenario.deployed) for node, each in scenario.computers.items()}
    future: Future = []
    with TemporaryDirectory() as folder, closing(Results(Path(folder, FILE_NAME))) as results:
        first_pass = Simulation(replace(scenario, computers=roomy), results, _policy(scenario))
        first_pass.make_scheme = partial(CallLogger, future)
        first_pass.run()
    return future
