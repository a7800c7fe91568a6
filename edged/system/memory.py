"""How much memory this process may use, and how much a tree of processes holds."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from edged.system.cpu import cgroup_folders, children_of


def usable_memory(proc: Path = Path("/proc/self")) -> int:
    """The machine's, or less if a container or a systemd unit sets a limit."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for folder in cgroup_folders("memory", proc):
            for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # No limit is "max".
                    limits.append(int((folder / name).read_text()))
    return int(min(limits))


def tree_memory(pid: int) -> int:
    """The proportional set sizes of a process and all below it, so a shared page counts once."""
    return _own_memory(pid) + sum(map(tree_memory, children_of(pid))) if pid else 0


def _own_memory(pid: int) -> int:
    with suppress(OSError, IndexError):
        rollup = Path(f"/proc/{pid}/smaps_rollup").read_bytes()
        return 1024 * int(rollup.partition(b"\nPss:")[2].split()[0])
    with suppress(OSError):  # Only root may read the map of a process that cannot dump core.
        resident, from_files = map(int, Path(f"/proc/{pid}/statm").read_bytes().split()[1:3])
        return (resident - from_files) * os.sysconf("SC_PAGE_SIZE")
    return 0
