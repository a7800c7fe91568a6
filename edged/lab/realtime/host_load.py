"""Samples this machine's CPU use during a run, and warns if it could not keep up."""

import os
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import psutil

from edged.lab.clients import LATE
from edged.lab.realtime.messages import RemoteResults

_FULL = 0.9
_STOLEN = 0.1
_TOLERATED_SAMPLES = 0.1
_TOLERATED_LATE_CALLS = 0.01


class Sample(NamedTuple):
    """Shares of our cores' time."""

    busy: float  # With anyone's work, or stolen.
    stolen: float = 0.0  # By a hypervisor.


class CpuSampler:
    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self._before = _core_times()

    def sample(self) -> None:
        now = _core_times()
        idle, stolen, total = (new - old for new, old in zip(now, self._before, strict=True))
        if total > 0:
            self.samples.append(Sample(1 - idle / total, stolen / total))
        self._before = now


def report_load(
    results: RemoteResults, samples: Sequence[Sample], sent: int, late: int, worst_lag: float
) -> None:
    """Given a `CpuSampler`'s samples and what the clients counted."""
    results.describe("late_calls", late)
    signs = []
    if samples:
        results.describe("host_load", f"{fmean(sample.busy for sample in samples):.3f}")
        results.describe("host_stolen", f"{fmean(sample.stolen for sample in samples):.3f}")
        if (share := fmean(sample.busy > _FULL for sample in samples)) > _TOLERATED_SAMPLES:
            signs.append(f"its cores were over {_FULL:.0%} busy for {share:.0%} of the run")
        if (share := fmean(sample.stolen > _STOLEN for sample in samples)) > _TOLERATED_SAMPLES:
            signs.append(f"a hypervisor took over {_STOLEN:.0%} of it for {share:.0%} of the run")
    if late > _TOLERATED_LATE_CALLS * sent:
        signs.append(
            f"{late} of {sent} calls were sent over {LATE * 1e3:g} ms late"
            f" (at worst {worst_lag * 1e3:.0f} ms)"
        )
    if signs:
        results.warn(f"the host could not keep up, so delays are too long: {'; '.join(signs)}")


def _core_times() -> tuple[float, float, float]:
    """The seconds of the cores that we may use: idle, stolen and in all."""
    ours = os.sched_getaffinity(0)
    cores = psutil.cpu_times(percpu=True)
    cores = [times for number, times in enumerate(cores) if number in ours] or cores
    return (
        sum(times.idle + times.iowait for times in cores),
        sum(times.steal for times in cores),
        # Guests' time is counted in the user's as well.
        sum(sum(times) - times.guest - times.guest_nice for times in cores),
    )
