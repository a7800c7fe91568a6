"""Applies a run's timed events, and samples its links and CPUs each second."""

import threading
import time
from collections import deque

from edged.lab.model import BandwidthChanges, LinksChange, Scenario
from edged.lab.realtime.deployment import Deployment
from edged.lab.realtime.host_load import CpuSampler
from edged.lab.realtime.network import Network
from edged.telemetry.recorder import Recorder

SAMPLE_INTERVAL = 1.0


class Timeline:
    """It runs commands and writes files, so it needs a thread of its own."""

    def __init__(
        self, scenario: Scenario, deployment: Deployment, network: Network, recorder: Recorder
    ) -> None:
        self.cores = CpuSampler()
        self._scenario = scenario
        self._deployment = deployment
        self._network = network
        self._record = recorder.sink("link_throughput")
        self.calls_ended = threading.Event()
        self._counts: dict[tuple[str, str], int] = {}
        self._epoch = self._sampled_at = 0.0

    def run(self, epoch: float) -> float:
        """From `epoch` on the monotonic clock. Return how long the run lasted."""
        self._epoch = epoch
        self._network.begin(epoch)
        self._wait_until(0.0)
        self.cores = CpuSampler()
        self._counts = {(source, target): n for source, target, n in self._network.counts()}
        events, duration = deque(self._scenario.events), self._scenario.duration
        while self._sampled_at < duration:
            sample_due = min(self._sampled_at + SAMPLE_INTERVAL, duration)
            while events and events[0].at <= sample_due:
                event = events.popleft()
                self._wait_until(event.at)
                if isinstance(event, BandwidthChanges):
                    self._network.change(event)
                elif isinstance(event, LinksChange):
                    self._network.reroute(event)
                else:
                    self._deployment.apply(event)
            self._wait_until(sample_due)
            self._sample(sample_due)
            self.cores.sample()
        while not self.calls_ended.is_set():
            self.calls_ended.wait(SAMPLE_INTERVAL)
            self._sample(self._now())
        return self._now()

    def _now(self) -> float:
        return time.monotonic() - self._epoch

    def _wait_until(self, moment: float) -> None:
        time.sleep(max(0.0, moment - self._now()))

    def _sample(self, now: float) -> None:
        self._deployment.check()
        self._network.check()
        for source, target, count in self._network.counts():
            carried, self._counts[source, target] = count - self._counts[source, target], count
            self._record((now, source, target, now - self._sampled_at, carried))
        self._sampled_at = now
