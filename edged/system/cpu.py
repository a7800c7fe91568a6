"""How many cores this process may use, and how busy it keeps them."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

TICK = 1 / os.sysconf("SC_CLK_TCK")


def usable_cores(limit: float | None = None) -> float:
    """The least of `limit`, this process's affinity and the quotas of its cgroups."""
    return float(min(limit or math.inf, len(os.sched_getaffinity(0)), cgroup_quota()))


def cgroup_quota(proc: Path = Path("/proc/self")) -> float:
    """In cores; infinite if there is none."""
    try:
        return min(map(_quota, cgroup_folders("cpu", proc)), default=math.inf)
    except OSError:
        return math.inf


def cgroup_folders(controller: str, proc: Path) -> Iterator[Path]:
    """The process's cgroups and their ancestors, whose limits bind it too."""
    groups = {}
    for line in os.fsdecode((proc / "cgroup").read_bytes()).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in os.fsdecode((proc / "mountinfo").read_bytes()).splitlines():
        mount, _, filesystem = line.partition(" - ")
        if (own := groups.get(filesystem.partition(" ")[0])) is not None:
            root, mount_point = mount.split()[3:5]
            # A container is shown only its own part of the tree.
            inside = own.relative_to(root) if own.is_relative_to(root) else Path()
            yield from (mount_point / folder for folder in (inside, *inside.parents))


def _quota(folder: Path) -> float:
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in files).split()
            if int(quota) > 0:  # No quota is "max" in version 2, and -1 in version 1.
                return int(quota) / int(period)
    return math.inf


class CpuMeter:
    """The load of this process and its descendants, or of this process `alone`."""

    def __init__(self, limit: float | None = None, alone: bool = False) -> None:
        self._cpu_seconds = time.process_time if alone else _cpu_seconds
        self._cores = usable_cores(limit)
        self._time = time.monotonic()
        self._used = self._cpu_seconds()

    def sample(self) -> float:
        """The share of the usable cores, from 0 to 1, used since the previous sample."""
        now, used = time.monotonic(), self._cpu_seconds()
        available = (now - self._time) * self._cores
        share = (used - self._used) / available if available > 0 else 0.0
        self._time, self._used = now, used
        return min(1.0, max(0.0, share))


def _cpu_seconds() -> float:
    # The id is looked up anew, because twistd may have forked since the last sample.
    total, pending = 0.0, [os.getpid()]
    while pending:
        total += cpu_seconds_of(pid := pending.pop())
        pending += children_of(pid)
    return total


def cpu_seconds_of(pid: int) -> float:
    """With that of its children that have ended."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as stat:
            return sum(map(int, stat.readall().rpartition(b")")[2].split()[11:15])) * TICK
    except OSError:
        return 0.0


def children_of(pid: int) -> list[int]:
    found: list[int] = []
    with suppress(OSError, psutil.Error):
        # psutil reads every process of the host to find these, so ask the kernel if it can tell.
        if not os.path.exists("/proc/thread-self/children"):
            return [child.pid for child in psutil.Process(pid).children()]
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError), open(f"/proc/{pid}/task/{thread}/children", "rb", 0) as listed:
                found += map(int, listed.readall().split())
    return found
