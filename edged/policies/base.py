"""What a policy is given, and what it must do. No sockets and no reactor: time is passed in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from random import Random
from typing import Any, Protocol

from edged.calls import Handler, Offer, Request, Response
from edged.system.clock import Clock


@dataclass(slots=True, eq=False)
class Computer:
    """A computer as one dispatcher knows it. The dispatcher keeps these fields current."""

    name: str
    index: int  # Small, unique among current computers, and reused after `Policy.removed`.
    link: Handler  # For policies that send calls of their own, such as `dry` ones.
    offers: Mapping[str, Offer] = field(default_factory=dict)
    hops: int = 0
    in_flight: int = 0  # This dispatcher's unanswered calls there, over all lambdas.
    load: float = 0.0  # As last reported.
    recent_delay: float = 0.0  # Smoothed over all lambdas; 0 before the first answer.


# Never empty. It stays the same object until the lambda's usable computers change, so a policy may
# keep what it derives from one for as long as `is` holds. A retry gets a tuple of its own.
Candidates = tuple[Computer, ...]


class Call:
    """A call on its way through a dispatcher."""

    __slots__ = (
        *("cold", "name", "request", "size"),
        *("estimated_latency", "estimated_processing_time", "memo"),
    )

    name: str
    size: int
    request: Request
    cold: bool  # The attempt waits for its lambda to start, so its delay says nothing of health.
    # A policy that makes estimates sets these in `choose`, and they are recorded.
    estimated_latency: float | None
    estimated_processing_time: float | None
    memo: Any  # The policy's own, from `choose` to the end of that attempt.

    def __init__(self, request: Request) -> None:
        self.name = request.name
        self.size = request.size
        self.request = request
        self.cold = False
        self.estimated_latency = self.estimated_processing_time = self.memo = None


class Host(Protocol):
    """The dispatcher, as its policy sees it."""

    clock: Clock
    random: Random  # Seeded in the lab: use no other source of chance.

    def decide(self, call: Call, computer: Computer) -> None:
        """Forward a call for which `choose` returned None.

        If the call has ended or the computer has gone meanwhile, `failed` follows at once,
        perhaps after `removed`.
        """


class Policy:
    """Chooses a computer for each call. Only `choose` is required.

    A policy's options are the keyword arguments of its constructor. Each choice is followed by
    exactly one `succeeded` or `failed`.
    """

    def __init__(self, host: Host) -> None:
        self.host = host

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        """Raise EdgedError if options that are each valid do not go together."""

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        """One of `candidates`, or None after arranging to call `host.decide` later."""
        raise NotImplementedError

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        """Where a `dry` call would go and the delay to expect, without changing any state."""
        best = min(candidates, key=lambda computer: computer.recent_delay)
        return best, best.recent_delay

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        """The attempt was answered OK after `delay`. The response's figures are finite and sane."""

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        """The attempt ended with any other code."""

    def added(self, computer: Computer, now: float) -> None:
        """A computer joined."""

    def removed(self, computer: Computer, now: float) -> None:
        """A computer left, and has no attempt under way."""

    def describe(self, computer: Computer, now: float) -> dict[str, float]:
        """Current estimates, in seconds, for `edged status`."""
        return {"delay": computer.recent_delay}
