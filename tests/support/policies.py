"""A dispatcher with a real policy and simulated computers, on a fake clock."""

import math
from collections import Counter
from itertools import cycle
from random import Random

from twisted.internet.task import Clock

from edged.calls import OK, Offer
from edged.computer.config import Linear, ProcessorConfig, QueueConfig, SimulatedLambda
from edged.computer.core import Computer
from edged.computer.simulated import Processor, SimulatedRunner
from edged.dispatcher.core import Dispatcher
from edged.policies import load_policy
from tests.support.logic import Outcomes, ScriptedComputer, request, run_until


class _Unrecorded:
    def sink(self, table):
        return lambda row: None


class Site:
    """At speed 1, a call of `work` takes 10 ms and 1 ms more for each kilobyte."""

    def __init__(self, policy, **options):
        self.clock = Clock()
        make = load_policy(policy, options) if isinstance(policy, str) else policy
        self.dispatcher = Dispatcher("dispatcher", self.clock, make, _Unrecorded(), Random(1))
        self.policy = self.dispatcher.policy
        self.outcomes = Outcomes(self.clock)
        self.processors = {}

    def add(self, name, speed=1.0, cores=1, memory=math.inf, hops=0, queue=None, **settings):
        processor = Processor(ProcessorConfig(cores, speed * 1e9, memory), self.clock)
        config = SimulatedLambda(
            **{"workers": cores, "operations": Linear(1e7, 1e3), "memory": Linear(0, 1)} | settings
        )
        runners = {n: SimulatedRunner(n, config, processor, Random(1)) for n in ("work", "other")}
        computer = Computer(name, self.clock, _Unrecorded())
        computer.install(runners, [], queue or QueueConfig())
        self.processors[name] = processor
        self.dispatcher.endpoints.join(name, computer.offers, computer, hops)
        return computer

    def add_scripted(self, name, **script):
        computer = ScriptedComputer(self.clock, name, **script)
        self.dispatcher.endpoints.join(name, [Offer("work")], computer)
        return computer

    def send(self, count, **fields):
        for _ in range(count):
            self.dispatcher.handle(request(**fields), self.outcomes)

    def wait(self, seconds):
        run_until(self.clock, self.clock.seconds() + seconds)

    def stream(self, count, gap=0.1, sizes=(0,), **fields):
        """Send calls, wait for their answers, and count the successes of each computer."""
        before = len(self.outcomes)
        for _, size in zip(range(count), cycle(sizes)):
            self.send(1, size=size, **fields)
            if gap:
                self.wait(gap)
        while len(self.outcomes) < before + count:
            self.wait(0.1)
        return Counter(each.responder for each in self.outcomes[before:] if each.code is OK)
