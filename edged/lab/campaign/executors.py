"""Executes a campaign's runs in local processes, or on Dask workers that share no files."""

import itertools
import multiprocessing
import os
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

from edged.errors import EdgedError
from edged.lab.campaign.work import RunOutput, RunRequest, execute
from edged.system import process_tree

CONNECT_TIMEOUT = 10
_SPARE_RUNS = 8


def in_processes(requests: Iterator[RunRequest], jobs: int) -> Generator[RunOutput, None, None]:
    if jobs == 1:
        yield from map(execute, requests)
        return
    others = set(multiprocessing.active_children())
    # Forked, so that a script needs no main guard and its own classes reach the workers.
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(jobs, context, process_tree.keep, (os.getpid(),))
    running: set[Future[RunOutput]] = set()
    try:
        while True:
            for request in itertools.islice(requests, 2 * jobs - len(running)):
                running.add(pool.submit(execute, request))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield future.result()
    except BrokenProcessPool:
        raise EdgedError(
            "a worker was killed, perhaps for lack of memory; run this again to resume, with"
            " fewer --jobs"
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            assert worker.pid is not None
            with suppress(ProcessLookupError):
                os.kill(worker.pid, process_tree.END)
        pool.shutdown()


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
