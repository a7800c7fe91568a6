"""Defines the interface of a backend, and loads one by its name."""

from typing import Protocol

from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.lab.model import Scenario
from edged.lab.results import Results
from edged.system import plugins

# Imported only when asked for, so that `sim` needs neither a reactor nor Mininet.
BACKENDS = {
    "sim": "edged.lab.sim.backend:SimBackend",
    "local": "edged.lab.realtime.backend:RealTimeBackend",
    "mininet": "edged.lab.realtime.emulated:MininetBackend",
}
VIRTUAL = "sim"


class Backend(Protocol):
    """Made without arguments. A process may make several in turn, each for one run."""

    def check(self, scenario: Scenario) -> None:
        """Raise EdgedError if it cannot run this scenario here. Start and write nothing."""

    def run(self, scenario: Scenario, results: Results) -> None:
        """Run to the end, and leave nothing running, whatever is raised.

        Add the rows of calls, dispatches, executions, loads, events and link_throughput, with
        times from the start of the run. `run`, `nodes` and `links` are already filled.
        `edged.lab.clients.Clients` makes the calls.
        """


def load_backend(name: str) -> Backend:
    if name not in BACKENDS:
        raise EdgedError(f"there is no backend {name!r}; {suggestion(name, BACKENDS)}")
    backend: Backend = plugins.load(BACKENDS[name])()
    return backend
