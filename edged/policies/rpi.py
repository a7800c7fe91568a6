"""The paper's RPI: profile each computer once, then rotate with fixed weights."""

from edged.calls import Response
from edged.policies.base import Call, Candidates, Computer, Host
from edged.policies.options import Count
from edged.policies.regression import WindowedLine
from edged.policies.rotation import Rotating


class _Profile:
    """A computer's first calls of one lambda."""

    def __init__(self, calls: int) -> None:
        self.line = WindowedLine(calls)
        self.answers = 0
        self.total_size = 0
        self.shortest = float("inf")


class RelativePerformance(Rotating[_Profile]):
    """Profiles with the callers' own calls, so that no call ever runs twice."""

    def __init__(self, host: Host, profile_calls: Count = 5) -> None:
        super().__init__(host, lambda: _Profile(profile_calls))
        self._calls = profile_calls

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        profiles = {computer: self._states[computer][call.name] for computer in candidates}
        done = {c: profile for c, profile in profiles.items() if profile.answers > self._calls}
        if len(done) < len(profiles):
            unknown = [computer for computer in candidates if computer not in done]
            idlest = min(unknown, key=lambda c: (c.in_flight, profiles[c].answers))
            if not idlest.in_flight or not done:
                return idlest
        # The profiles were made with different inputs, so compare them at one size.
        size = sum(profile.total_size for profile in done.values()) / (len(done) * self._calls)
        times = {c: max(profile.line(size), profile.shortest / 2) for c, profile in done.items()}
        return self._rotate(call.name, times)

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        profile = self._states[computer][call.name]
        if 0 < profile.answers <= self._calls:  # The very first call may pay for a cold start.
            # The response time at zero load: the network counts, and a wait for a worker does not.
            worked = response.service_time or response.processing_time
            idle_time = delay - response.processing_time + worked
            profile.line.add(call.size, idle_time)
            profile.total_size += call.size
            profile.shortest = min(profile.shortest, idle_time)
        profile.answers += 1
