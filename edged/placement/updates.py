"""What computers, dispatchers and the controller tell each other about placement."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

PINNED = math.inf  # The worth of an instance that must stay.
USUAL_FOOTPRINT = 20_000_000  # About a small Python worker's. Assumed until one is measured.
USUAL_START_UP = 0.1


class Order(NamedTuple):
    """The controller's word on one lambda at one computer, until the next or an eviction."""

    name: str
    worth: float  # In place of the computer's own estimate.
    hold: bool = False  # Start it if lesser ones make room, and keep it however idle it is.
    stay: float = 0.0  # Otherwise for how long it may be idle. 0 leaves that to the computer.


class Held(NamedTuple):
    """A lambda that is warm on a computer, or on its way."""

    name: str
    footprint: int  # Of one instance.
    start_up: float
    worth: float = 0.0  # Of each byte. The least is evicted first.
    ready: bool = True  # Otherwise it is starting, or waits for room.
    busy: bool = False  # With a call that will not end soon.
    order: Order | None = None  # In force.


class Warmth(NamedTuple):
    """All that a computer holds. Each replaces the one before."""

    computer: str
    memory: int
    labels: frozenset[str]
    held: tuple[Held, ...]


class Use(NamedTuple):
    """A dispatcher's calls of one lambda since its last report."""

    name: str
    calls: int
    ago: float  # Since the last of them.
    load: float  # How many computers its calls have lately kept busy.


class Report(NamedTuple):
    """From a dispatcher."""

    uses: Sequence[Use]
    distances: Mapping[str, float]  # Round trips to computers, where they have changed.
