"""What the benchmarks and the chaos run share in running daemons."""

import fcntl
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from edged.errors import EdgedError

PATIENCE = 60.0
FIRST_RELEASE, RELEASE = "d4b56c2", "3b05e92"
_CHECKOUT = Path(__file__).parents[1]
TWISTD = ("-c", "from twisted.scripts.twistd import run; run()", "-n")  # Python's arguments.


def clean_environment() -> dict[str, str]:
    """Without the user's tokens and addresses."""
    return {name: value for name, value in os.environ.items() if not name.startswith("EDGED_")}


def unpack_release(folder: Path, release: str = RELEASE, checkout: Path = _CHECKOUT) -> Path:
    """Put a release's source there, from the git history. A shallow clone is deepened first."""

    def git(*words: str) -> subprocess.CompletedProcess[bytes]:
        env = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
        return subprocess.run(["git", *words], cwd=checkout, env=env, capture_output=True)

    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Git refuses to deepen a clone twice at once.
        archive = git("archive", release, "edged", "twisted")
        if archive.returncode and git("rev-parse", "--is-shallow-repository").stdout == b"true\n":
            if (fetch := git("fetch", "--unshallow")).returncode:
                cause = fetch.stderr.decode(errors="replace").strip()
                raise EdgedError(f"this clone is shallow, and cannot be deepened: {cause}")
            archive = git("archive", release, "edged", "twisted")
    if archive.returncode:
        cause = archive.stderr.decode(errors="replace").strip()
        raise EdgedError(f"the git history here lacks the release {release}: {cause}")
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    return folder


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
