"""The interpreter, folder, variables and CPUs with which a lambda's processes are started."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from edged.computer.env import Environment
from edged.computer.nested import Dispatch
from edged.computer.workers.cores import Cores

_PYTHONS_OWN = ("PYTHONHOME", "PYTHONPATH", "VIRTUAL_ENV")


@dataclass(frozen=True, slots=True)
class ProcessContext:
    cores: Cores
    python: str | Path | None = None  # Another environment's interpreter. It need not have edged.
    folder: Path | None = None  # The working directory, and the only place of the user's modules.
    variables: Mapping[str, str] = field(default_factory=dict)
    on_line: Callable[[str], object] | None = None  # Gets what is printed, as the log does.
    dispatch: Dispatch | None = None  # Takes their nested calls.

    def environment(self, own: Environment) -> dict[str, str]:
        """All the variables of a process. The lambda's `own` override the others."""
        inherited = Environment().variables()
        for name in _PYTHONS_OWN if self.python else ():
            inherited.pop(name, None)
        return inherited | self.cores.variables() | dict(self.variables) | dict(own.values)
