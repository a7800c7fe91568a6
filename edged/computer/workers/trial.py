"""A quick trial of a computer's functions before it starts, so that a fault ends the command."""

import itertools
import math
import os
import subprocess
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from edged.computer.workers.context import ProcessContext
from edged.computer.workers.messages import one_line
from edged.computer.workers.program import Program, nameless_file
from edged.errors import EdgedError
from edged.system import process_tree
from edged.system.clock import pause
from edged.worker import pipe


def try_out(
    programs: Mapping[str, Program],
    context: ProcessContext,
    patience: float = math.inf,
    **account: Any,
) -> set[str]:
    """Raise EdgedError if one cannot load, and else name those that are seen to take requests.

    This blocks, and leaves nothing running. Those that have not loaded after `patience` seconds
    pass. `account` is as `Popen` takes it.
    """
    until = time.monotonic() + patience

    def try_one(name: str) -> bool:
        program = programs[name]
        try:
            return time.monotonic() < until and _takes_requests(program, context, until, account)
        except (OSError, EdgedError) as error:
            cause = f"cannot start a worker: {error}" if isinstance(error, OSError) else str(error)
        raise EdgedError(f"lambdas.{name}: {one_line(program.environment.redact(cause))}")

    # One more than the cores, so that a slow import does not use up the others' time.
    with ThreadPoolExecutor(math.ceil(context.cores.usable) + 1) as threads:
        return set(itertools.compress(programs, list(threads.map(try_one, programs))))


def _takes_requests(
    program: Program, context: ProcessContext, until: float, account: dict[str, Any]
) -> bool:
    """Start a worker whose pipe of calls has ended, so that it only loads its function."""
    descriptors = os.open(os.devnull, os.O_RDONLY), nameless_file(), program.share(context)
    try:
        with context.cores.confining():
            process = subprocess.Popen(
                program.command(context, *descriptors),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=context.environment(program.environment),
                pass_fds=descriptors,
                **account,
            )
        try:
            until = min(until, time.monotonic() + program.start_timeout)
            while (status := process.poll()) is None:
                if time.monotonic() > until:
                    return False
                pause(0.01)
        finally:
            process.send_signal(process_tree.END)
            process.wait()
        answer = os.pread(descriptors[1], pipe.MAX_HEAD, 0)
    finally:
        for descriptor in descriptors:
            os.close(descriptor)
    for kind, _, head, *_ in pipe.Parser(range(256), pipe.MAX_HEAD).feed(answer):
        if kind != pipe.READY:
            raise EdgedError(head.decode(errors="replace"))
        return head.split()[1] == b"1"
    raise EdgedError(f"loading {program.target}, the worker {process_tree.describe_exit(status)}")
