"""Keeping one client's flood of calls from standing in front of the others' calls.

A lambda's runner is first come, first served. Once its queue is long and has more than one client,
the calls are parked here instead, and handed to it from each client in turn until none is left.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from edged.computer.runner import Job, Runner

SHORT_QUEUE = 8  # Up to here the order of arrival is kept, as it gives the shortest tail.


@dataclass(slots=True, eq=False)
class Share:
    """Those of a client's calls that could not start at once, and have not ended."""

    at_runner: dict[Job, None] = field(default_factory=dict)
    parked: OrderedDict[Job, None] = field(default_factory=OrderedDict)
    bytes: int = 0

    def last_waiting(self) -> Job | None:
        job = next(reversed(self.parked or self.at_runner), None)
        return None if job is None or job.started else job


class FairQueue:
    """`present` counts all the calls of the lambda, the parked ones too."""

    def __init__(self, runner: Runner, present: Callable[[], int]) -> None:
        self.shares: dict[int, Share] = {}
        self.parked = 0
        self.ahead = 0  # Calls so short that they are no reason to take turns.
        self._runner = runner
        self._present = present
        self._rotation: OrderedDict[Share, None] = OrderedDict()  # Those with parked calls.
        self._feeding = False

    def expect(self, client: int) -> None:
        """Begin to take turns, if a call of this client is a reason to."""
        others, workers = len(self.shares) - (client in self.shares), self._runner.offer.workers
        if self.parked or not others or self._present() <= workers + self.ahead + SHORT_QUEUE:
            return
        for share in self.shares.values():
            for job in list(share.at_runner):
                if not job.started:
                    self._runner.withdraw(job)
                    del share.at_runner[job]
                    self._park(share, job)
        self._feed()

    def passed_by(self, client: int) -> int:
        """About how many of the parked calls a new call of this client would not wait for."""
        return max(0, self.parked - (self._parked_of(client) + 1) * len(self._rotation))

    def greediest(self, client: int) -> Share | None:
        """The share with most parked calls, if that is more than this client would have."""
        share = max(self._rotation, key=lambda share: len(share.parked), default=None)
        return share if share and len(share.parked) > self._parked_of(client) + 1 else None

    def park(self, job: Job) -> None:
        """Take a new job while others are parked."""
        self._park(self._enter(job), job)

    def count(self, job: Job) -> None:
        """Note a new job that waits at the runner."""
        self._enter(job).at_runner[job] = None

    def withdraw(self, job: Job) -> None:
        share = self.shares.get(job.request.client)
        if share is None or job not in share.parked:
            self._runner.withdraw(job)
        self.ended(job)

    def ended(self, job: Job) -> None:
        share = self.shares.get(job.request.client)
        if share is not None and (job in share.at_runner or job in share.parked):
            if job in share.parked:
                self._unpark(share, job)
            share.at_runner.pop(job, None)
            share.bytes -= job.request.size
            if not (share.at_runner or share.parked):
                del self.shares[job.request.client]
        if self.parked:
            self._feed()

    def _parked_of(self, client: int) -> int:
        return len(self.shares[client].parked) if client in self.shares else 0

    def _enter(self, job: Job) -> Share:
        share = self.shares.get(job.request.client)
        if share is None:
            share = self.shares[job.request.client] = Share()
        share.bytes += job.request.size
        return share

    def _park(self, share: Share, job: Job) -> None:
        share.parked[job] = None
        self._rotation[share] = None
        self.parked += 1

    def _unpark(self, share: Share, job: Job) -> None:
        del share.parked[job]
        self.parked -= 1
        if not share.parked:
            del self._rotation[share]

    def _feed(self) -> None:
        """Give the runner a call for each worker, and a spare one that starts with no gap."""
        if self._feeding:  # A job that ends at once must not deepen the stack.
            return
        self._feeding = True
        try:
            wanted = self._runner.offer.workers + self.ahead
            while self.parked and self._present() - self.parked <= wanted:
                share = next(iter(self._rotation))
                self._rotation.move_to_end(share)
                job = next(iter(share.parked))
                self._unpark(share, job)
                share.at_runner[job] = None
                self._runner.submit(job)
        finally:
            self._feeding = False
