"""Prequal (Wydrowski et al., NSDI 2024): hot-cold choice from a pool of recent probes."""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial

from edged.calls import OK, Request, Response
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.options import Count, Duration, Share

_REMOVALS = 1  # For each call.
_DRIFT = 1.0  # The paper's delta: how much faster than it drains the pool should fill.
_COUNTS_KEPT = 128  # Of recent probes, for the quantile.
_IDLE_ROUNDS = 60  # Of probes, after a lambda's last call.


@dataclass(slots=True)
class _Probe:
    computer: Computer
    time: float
    cores: float
    in_flight: float  # For each core: the paper's servers are alike, and ours are not.
    latency: float
    uses: int = 0


class _Pool:
    """Of one lambda."""

    def __init__(self) -> None:
        self.probes: dict[Computer, _Probe] = {}  # Oldest first.
        self.counts: deque[float] = deque(maxlen=_COUNTS_KEPT)
        self.candidates: Candidates = ()
        self.calls = self.idle_rounds = 0


class Prequal(Policy):
    """A probe is a `dry` call with no input. The defaults are the paper's."""

    def __init__(
        self,
        host: Host,
        probes: Count = 3,
        pool: Count = 16,
        quantile: Share = 2**-0.25,
        lifetime: Duration = 1.0,
    ) -> None:
        super().__init__(host)
        self._rate, self._size, self._quantile, self._lifetime = probes, pool, quantile, lifetime
        self._pools: dict[str, _Pool] = {}
        self._present: set[Computer] = set()

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer:
        pool = self._pools.get(call.name)
        if pool is None:
            pool = self._pools[call.name] = _Pool()
            self.host.clock.callLater(self._lifetime / 2, self._keep_fresh, call.name, pool)
        pool.candidates, pool.calls, pool.idle_rounds = candidates, pool.calls + 1, 0
        usable = [
            probe
            for probe in pool.probes.values()
            if now - probe.time <= self._lifetime and probe.computer in candidates
        ]
        chosen = self._take(pool, usable) if len(usable) > 1 else None
        self._send_probes(call.name, pool)
        return chosen or self.host.random.choice(candidates)

    def added(self, computer: Computer, now: float) -> None:
        self._present.add(computer)

    def removed(self, computer: Computer, now: float) -> None:
        self._present.remove(computer)

    def _take(self, pool: _Pool, usable: list[_Probe]) -> Computer:
        hot_above = sorted(pool.counts)[math.ceil(self._quantile * len(pool.counts)) - 1]

        def rank(probe: _Probe) -> tuple[float, float]:
            return probe.in_flight if probe.in_flight > hot_above else 0, probe.latency

        best = min(usable, key=rank)
        best.in_flight += 1 / best.cores
        best.uses += 1
        # The worst and the oldest go in turn, or only probes of busy computers would be left.
        if len(usable) > 2:
            del pool.probes[(max(usable, key=rank) if pool.calls % 2 else usable[0]).computer]
        gain = (1.0 - self._size / len(pool.candidates)) * self._rate - _REMOVALS
        if best.uses * gain >= 1.0 + _DRIFT:
            pool.probes.pop(best.computer, None)
        return best.computer

    def _send_probes(self, name: str, pool: _Pool) -> None:
        now = self.host.clock.seconds()
        count = min(self._rate, len(pool.candidates))
        for computer in self.host.random.sample(pool.candidates, count):
            if computer in self._present and name in computer.offers:
                question = Request(name, b"", 0, timeout=self._lifetime, dry=True)
                cores = computer.offers[name].cores
                computer.link.handle(question, partial(self._answered, pool, computer, cores, now))

    def _answered(
        self, pool: _Pool, computer: Computer, cores: float, sent_at: float, response: Response
    ) -> None:
        if response.code is not OK:
            return
        now = self.host.clock.seconds()
        # The computer's usual time at its present count. A released one gives only an estimate.
        usual = response.service_time * max(1.0, (response.present + 1) / cores)
        latency = now - sent_at + (usual or response.estimate)
        pool.probes.pop(computer, None)
        pool.probes[computer] = _Probe(computer, now, cores, response.present / cores, latency)
        pool.counts.append(response.present / cores)
        if len(pool.probes) > self._size:
            del pool.probes[next(iter(pool.probes))]

    def _keep_fresh(self, name: str, pool: _Pool) -> None:
        """Probe while calls are rare, so that the next one does not find the pool empty."""
        if pool.idle_rounds:
            self._send_probes(name, pool)
        pool.idle_rounds += 1
        if pool.idle_rounds > _IDLE_ROUNDS:
            del self._pools[name]
        else:
            self.host.clock.callLater(self._lifetime / 2, self._keep_fresh, name, pool)
