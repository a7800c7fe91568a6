"""A computer with an instance manager, and instances that a test controls, on a fake clock."""

from dataclasses import replace

from twisted.internet.task import Clock

from edged.calls import OK, Offer, Response
from edged.computer.config import QueueConfig
from edged.computer.core import Computer
from edged.computer.instances.manager import InstanceManager
from edged.computer.instances.spec import Instance, InstanceSpec
from edged.placement.settings import Capacity, Terms
from edged.telemetry.recorder import MemoryRecorder
from tests.support.logic import Outcomes, request

MB = 10**6


class Time(Clock):
    now = property(Clock.seconds)

    def advance(self, seconds):
        """Fire each timer at its own time."""
        end = self.now + seconds
        while self.calls and self.calls[0].getTime() < end:
            super().advance(max(0.0, self.calls[0].getTime() - self.now))
        super().advance(max(0.0, end - self.now))


class Process(Instance):
    def __init__(self, pool, host, name, size, start_up, service, failure, stopping, each):
        super().__init__(pool)
        self.host, self.name, self.holds = host, name, size
        self.start_up, self.service, self.failure = start_up, service, failure
        self.stopping, self.concurrency = stopping, each
        self.ending = None

    def start(self):
        self.host.alive.append(self)
        self.host.starts.append(self.name)
        self.host.peak = max(self.host.peak, sum(process.holds for process in self.host.alive))
        self.host.clock.callLater(self.start_up, self.started)

    def started(self):
        self.crash(self.failure) if self.failure else self.pool.ready(self)

    def crash(self, cause):
        self.pool.lost(self, cause)
        self.stop()

    def run(self, jobs, now):
        assert self in self.host.alive
        self.host.clock.callLater(self.service, self.answer, *jobs)

    def answer(self, job):
        self.has_worked = True
        self.pool.answered(self, job, Response(OK, self.name.encode()), self.host.clock.now)
        self.pool.freed(self)

    def memory(self):
        """It loads at a steady rate."""
        share = (self.host.clock.now - self.created_at) / self.start_up if self.start_up else 1
        return int(self.holds * min(1, share))

    def stop(self):
        assert not self.running, "a running instance was stopped"

        def end():
            self.host.alive.remove(self)
            self.pool.exited(self)

        self.ending = self.ending or self.host.clock.callLater(self.stopping, end)


class Managed:
    def __init__(self, memory, name="c", clock=None, **capacity):
        self.clock = clock or Time()
        self.recorder = MemoryRecorder()
        self.manager = InstanceManager(
            name, Capacity(memory * MB, **capacity), self.clock, self.recorder
        )
        self.computer = Computer(name, self.clock, self.recorder, timeout=1e6)
        self.failures = {}  # By lambda: why its next starts fail.
        self.alive, self.starts, self.peak = [], [], 0

    def add(
        self, name, size=100, start_up=1.0, service=0.01, instances=1, each=1, failure="",
        stopping=0.0, declared=True, label=None, revision=0, idle=None, offered=(),
    ):  # fmt: skip
        def make(pool):
            cause = self.failures.get(name, failure)
            return Process(
                pool, self, label or name, size * MB, start_up, service, cause, stopping, each
            )

        offer = Offer(name, instances * each, instances * each, revision=revision)
        offer = replace(offer, **dict(offered))
        terms = Terms(size * MB if declared else None, idle=idle)
        return self.manager.add(InstanceSpec(offer, make, instances, terms=terms))

    def serve(self, pool):
        self.manager.serve(pool)
        self.computer.install(self.manager.pools, [], QueueConfig(wait=1e9))
        return pool

    def deploy(self, name, **settings):
        return self.serve(self.add(name, **settings))

    def call(self, name, then=0.0, **fields):
        outcome = Outcomes(self.clock)
        outcome.ticket = self.computer.handle(request(name, **fields), outcome)
        self.clock.advance(then)
        return outcome

    def keep_calling(self, name, clients=1):
        """Closed loops. Returns the list to which their delays are added."""
        delays = []

        def call():
            sent = self.clock.now

            def answered(response):
                delays.append(self.clock.now - sent)
                self.clock.callLater(0.002, call)

            self.computer.handle(request(name), answered)

        for _ in range(clients):
            call()
        return delays

    @property
    def warm(self):
        return sorted(process.name for process in self.alive)

    @property
    def cold_starts(self):
        return [round(row[9], 3) for row in self.recorder.rows["executions"]]
