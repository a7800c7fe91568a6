"""What the benchmarks and the chaos run share in running daemons."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psutil

from edged.errors import EdgedError

PATIENCE = 60.0
TWISTD = ("-c", "from twisted.scripts.twistd import run; run()", "-n")  # Python's arguments.


def clean_environment() -> dict[str, str]:
    """Without the user's tokens and addresses."""
    return {name: value for name, value in os.environ.items() if not name.startswith("EDGED_")}


def wait_until(condition: Callable[[], object], what: str) -> None:
    give_up_at = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > give_up_at:
            raise EdgedError(f"gave up waiting for {what}")
        time.sleep(0.01)


@contextmanager
def reporting_steal() -> Iterator[None]:
    before = psutil.cpu_times()
    yield
    after = psutil.cpu_times()
    stolen = (after.steal - before.steal) / (sum(after) - sum(before))
    print(f"The hypervisor took {stolen:.1%} of the cores' time.", flush=True)
