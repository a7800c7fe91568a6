"""Defines the messages between the user's process and the driver."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path

from edged.lab.model import Scenario
from edged.lab.topology import Link


@dataclass(frozen=True)
class RunConfig:
    scenario: Scenario
    network: str  # "module:Class"
    scratch: Path
    client_token: str
    ingress: dict[str, int]  # For some nodes, the descriptor of a listening socket.
    leftovers: tuple[Path, ...]  # Files to remove if the user's process dies.


@dataclass(frozen=True)
class RemoteResults:
    """Calls these methods of the `Results` in the user's process."""

    send: Callable[[object], None]

    def warn(self, text: str) -> None:
        self.send(methodcaller("warn", text))

    def describe(self, key: str, value: object) -> None:
        self.send(methodcaller("describe", key, value))

    def measured(self, link: Link, rate: float | None, delay: float | None, note: str) -> None:
        self.send(methodcaller("measured", link, rate, delay, note or None))


@dataclass(frozen=True)
class Started:
    """The daemons are ready, and the run is about to begin."""


@dataclass(frozen=True)
class Finished:
    """The daemons have stopped, and their databases are complete."""

    epoch: float  # The Unix time at which the run began.
    length: float
    log_errors: tuple[str, ...]  # About what is in the daemons' logs.
