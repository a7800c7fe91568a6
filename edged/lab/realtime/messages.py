"""Defines the messages between the user's process and the driver."""

from dataclasses import dataclass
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
class Caveat:
    """A reason why the results may be wrong."""

    text: str


@dataclass(frozen=True)
class Fact:
    key: str
    value: object


@dataclass(frozen=True)
class Measurement:
    link: Link
    bandwidth: float | None
    delay: float | None
    note: str | None


@dataclass(frozen=True)
class Started:
    """The daemons are ready, and the run is about to begin."""


@dataclass(frozen=True)
class Finished:
    """The daemons have stopped, and their databases are complete."""

    epoch: float  # The Unix time at which the run began.
    length: float
    log_errors: tuple[str, ...]  # About what is in the daemons' logs.


@dataclass(frozen=True)
class Failed:
    cause: str


Report = Caveat | Fact | Measurement | Started | Finished | Failed
