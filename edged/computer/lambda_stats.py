"""Measures one lambda's calls on a computer, to estimate how long a new call would wait."""

from edged.calls import Request, Response
from edged.calls.failures import FailureTracker
from edged.computer.capacity import Capacity
from edged.computer.fair_queue import FairQueue
from edged.computer.runner import Job, Runner

_SMOOTHING = 0.05
_ROOM_SMOOTHING = 0.2


class LambdaStats:
    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.queue = FairQueue(runner, lambda: self.present)
        self.failures = FailureTracker()
        self.learns_room = runner.calls_hold_memory
        self.streams = False  # Whether its latest success was a stream.
        self.follow()
        self.present = 0
        self.inflows = 0  # Of those, WebSockets and uploads. No call waits for one to end.
        self.room = 0.0  # As in `Response`.
        self.service_time = 0.0  # With a core to itself, and smoothed; 0 until a call has run.
        self._samples = 0
        # The time between completions while calls queue. It exceeds service_time / cores when
        # other lambdas share the cores, or memory keeps some idle.
        self._pace = 0.0
        self._saturated_since: float | None = None

    def follow(self) -> None:
        """Adopt the runner's latest offer."""
        self.offer = self.runner.offer
        self.capacity: Capacity | None = self.runner.capacity
        self.cores = self.capacity.value if self.capacity else self.offer.cores
        self.workers = self.offer.workers

    def problem(self, now: float) -> str:
        """Why it serves no calls, or nothing if it does."""
        if not self.runner.offer.ready:
            return self.runner.problem or "its workers are starting"
        return self.failures.problem(now)

    def time_left(self, request: Request, default: float) -> float:
        span = request.timeout or default
        is_default = request.soft or not request.timeout
        return max(span, self.runner.offer.timeout) if is_default else span

    def estimate(self, request: Request) -> float:
        """The processing time of a call that arrives now."""
        self.queue.expect(request.client)
        exact, passed = self.runner.predict(request.size), self.queue.passed_by(request.client)
        if exact is None:
            return self.expected_wait(passed) + self.service_time
        return exact + self.time_for(self.queue.parked - passed)  # The runner knows none of them.

    def expected_wait(self, passed: int = 0) -> float:
        """For a new call that goes before so many of those that wait."""
        return self.time_for(max(0.0, self.present - self.inflows - passed + 1 - self.cores))

    def time_for(self, calls: float) -> float:
        return calls * max(self._pace, self.service_time / self.cores)

    def learn_room(self, started: bool) -> None:
        """Note whether the newest call could start. If not, with a worker free, memory is short."""
        room = self.room or self.present - 1.0
        if not started and self.present <= self.workers and self.present - 1 <= room:
            self.room = max(1.0, room + _ROOM_SMOOTHING * (self.present - 1 - room))
        elif started and self.present > room:
            room += _ROOM_SMOOTHING * (self.present - room)
            self.room = room if room < self.workers - _ROOM_SMOOTHING else 0.0

    def learn(self, response: Response, now: float, cold_start: float = 0.0) -> None:
        """Note a completion, after `present` has been lowered, and report on the lambda with it."""
        self._samples += 1
        weight = 1.0 / self._samples if self._samples * _SMOOTHING < 1.0 else _SMOOTHING
        # Calls beyond the cores stretched it, and `time_for` counts those itself.
        if self.capacity is None:
            sharing = max(1.0, min(self.present + 1, self.workers) / max(1.0, self.cores))
        else:
            self.cores, sharing = self.capacity.value, self.capacity.stretch
            self.queue.ahead = self.capacity.ahead
        self.service_time += weight * (response.service_time / sharing - self.service_time)
        if self._saturated_since is not None and not cold_start:
            self._pace += _SMOOTHING * (now - self._saturated_since - self._pace)
        self._saturated_since = now if self.present - self.inflows >= self.cores else None
        response.peers, response.served = self.present, self._samples
        if self.room:
            response.room = round(self.room)

    def dequeue(self, job: Job) -> None:
        self.present -= 1
        if self.present - self.inflows < self.cores:
            self._saturated_since = None
        self.queue.dequeue(job)
