"""Executes a campaign's runs in a pool of local processes."""

import itertools
import multiprocessing
import os
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress

from edged.errors import EdgedError
from edged.lab.campaign.work import RunOutput, RunRequest, execute
from edged.system import process_tree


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
