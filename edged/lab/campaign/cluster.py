"""Executes a campaign's runs on the workers of a Dask scheduler, with no shared files."""

import itertools
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import CancelledError
from pathlib import Path

from edged.errors import EdgedError
from edged.lab.campaign.work import RunOutput, RunRequest, execute

CONNECT_TIMEOUT = 10
_SPARE_RUNS = 8


def on_cluster(
    requests: Iterator[RunRequest],
    address: str,
    modules: Collection[Path],
    notify: Callable[[str], None],
) -> Generator[RunOutput, None, None]:
    """The scheduler itself gives the runs of a worker that dies to another."""
    try:
        import distributed
    except ImportError:
        raise EdgedError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        # A client that is given a malformed address takes long to fail, and prints a traceback.
        distributed.comm.addressing.resolve_address(address)
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EdgedError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            for module in modules:
                client.upload_file(str(module))
            if not client.nthreads():
                notify(f"waiting for a worker to join {address}")
            running = distributed.as_completed(loop=client.loop)
            while True:
                room = 2 * sum(client.nthreads().values()) + _SPARE_RUNS - running.count()
                for request in itertools.islice(requests, max(0, room)):
                    running.add(client.submit(execute, request, pure=False))
                if running.is_empty():
                    return
                yield next(running).result()
        except (CancelledError, OSError, distributed.KilledWorker) as error:
            raise EdgedError(
                f"the cluster at {address} failed: {error}; run this again to resume"
            ) from None
