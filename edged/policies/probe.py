"""The paper's Probe: ask every computer how long the call would take there."""

import math
from functools import partial

from edged.calls import OK, Request, Response
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.options import Duration
from edged.system.clock import Cancellable


class Probe(Policy):
    def __init__(self, host: Host, timeout: Duration = 1.0) -> None:
        super().__init__(host)
        self._timeout = timeout

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        if len(candidates) == 1:
            return candidates[0]
        _Poll(self.host, call, candidates, self._timeout)
        return None


class _Poll:
    """One call's questions. It ends with the last answer, or at the timeout."""

    def __init__(self, host: Host, call: Call, candidates: Candidates, timeout: float) -> None:
        self._host = host
        self._call = call
        self._estimates = dict.fromkeys(candidates, math.inf)
        self._unanswered: dict[Computer, Cancellable | None] = dict.fromkeys(candidates)
        self._timer = host.clock.callLater(timeout, self._decide)
        for computer in self._estimates:
            # The wire has no size but the input's own, so each question carries the input.
            question = Request(call.name, call.request.input, call.size, 0, timeout, dry=True)
            question.client = call.request.client
            ticket = computer.link.handle(question, partial(self._answered, computer))
            if computer in self._unanswered:
                self._unanswered[computer] = ticket

    def _answered(self, computer: Computer, response: Response) -> None:
        del self._unanswered[computer]
        if response.code is OK and response.estimate >= 0.0:
            self._estimates[computer] = response.estimate
        if not self._unanswered:
            self._timer.cancel()
            self._decide()

    def _decide(self) -> None:
        for ticket in self._unanswered.values():
            if ticket is not None:
                ticket.cancel()
        best = min(self._estimates, key=self._estimates.__getitem__)
        if self._estimates[best] < math.inf:
            self._call.estimated_processing_time = self._estimates[best]
        self._host.decide(self._call, best)
