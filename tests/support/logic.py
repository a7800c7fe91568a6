"""Stand-ins for testing logic on a fake clock."""

import math

from hypothesis import settings
from twisted.internet.task import Clock

from edged.calls import OK, Request, Response
from edged.computer.build import virtual_runners
from edged.computer.config import ComputerConfig, ProcessorConfig, QueueConfig
from edged.computer.core import Computer
from edged.computer.simulated import Processor
from edged.telemetry.recorder import MemoryRecorder

quick = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def request(name="work", size=0, **fields):
    return Request(name, b"", size, **fields)


def run_until(clock, end):
    """Fire each timer at its own time; `Clock.advance` would fire them all at the end."""
    while (due := min((call.getTime() for call in clock.getDelayedCalls()), default=end)) < end:
        clock.advance(max(0.0, due - clock.seconds()))
    clock.advance(end - clock.seconds())


class Outcomes(list):
    """A `Reply` that keeps each response and when it came."""

    def __init__(self, clock):
        self.clock = clock
        self.times = []

    def __call__(self, response):
        self.append(response)
        self.times.append(self.clock.seconds())

    @property
    def codes(self):
        return [response.code for response in self]


class Bench:
    """A computer with simulated lambdas."""

    def __init__(self, cores=1, memory=math.inf, seed=0, queue=None, **lambdas):
        self.clock = Clock()
        self.recorder = MemoryRecorder()
        config = ComputerConfig(ProcessorConfig(cores, 1.0, memory), lambdas, seed=seed)
        self.processor = Processor(config.processor, self.clock)
        self.computer = Computer("c", self.clock, self.recorder, timeout=1e9)
        runners = virtual_runners(config, self.processor)
        self.computer.install(runners, [self.processor.sample], queue or QueueConfig(wait=1e9))

    def call(self, size, at=None, name="work", **fields):
        if at is not None:
            run_until(self.clock, at)
        outcome = Outcomes(self.clock)
        outcome.ticket = self.computer.handle(request(name, size, **fields), outcome)
        return outcome

    def ends(self, *outcomes):
        run_until(self.clock, 1e6)
        return [round(outcome.times[0], 6) for outcome in outcomes]


class ScriptedComputer:
    """Answers every call alike, after a delay or, with None, at once."""

    def __init__(self, clock, name, delay=0.01, code=OK, **fields):
        self.clock = clock
        self.name = name
        self.delay = delay
        self.code = code
        self.fields = fields
        self.timeouts = []

    @property
    def calls(self):
        return len(self.timeouts)

    def handle(self, request, reply):
        self.timeouts.append(request.timeout)
        response = Response(self.code, responder=self.name, **self.fields)
        if self.delay is None:
            return reply(response)
        return self.clock.callLater(self.delay, reply, response)
