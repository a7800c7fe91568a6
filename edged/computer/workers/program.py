"""Describes the function that a lambda's workers run, and the command that starts one."""

import marshal
import os
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path

from edged.calls import MAX_OUTPUT
from edged.computer.config import ImageLambda, PythonLambda
from edged.computer.env import Environment
from edged.computer.server_config import START_TIMEOUT
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.sources import gather, own_folders
from edged.worker import launch, pipe

PICTURE_TIMEOUT = 60.0


@dataclass(frozen=True, slots=True)
class Program:
    """Workers of two equal programs behave alike, so a reload need not replace them."""

    target: str  # "module:function"
    timeout: float
    arguments: tuple[str, ...] | None = None  # If given, the target makes the function from them.
    search_path: tuple[str, ...] = ()
    start_timeout: float = START_TIMEOUT
    batch: int = 0
    concurrency: int = 1  # If the function turns out to be async.
    retry: bool = True
    error_text: bool = False
    environment: Environment = field(default_factory=Environment)
    sources: dict[str, bytes] = field(default_factory=dict, repr=False)
    stamp: tuple[int, ...] = ()  # Of a file that it needs, and of which it has no copy.

    def command(self, context: ProcessContext, calls: int, answers: int, shared: int) -> list[str]:
        """The numbers are the worker's descriptors."""
        numbers = map(str, (os.getpid(), calls, answers, shared))
        return [str(context.python or sys.executable), _LAUNCH, *numbers]

    def share(self, context: ProcessContext) -> int:
        """A descriptor of the memory that a new worker shares with us, with its setup in it."""
        setup = {
            "target": self.target,
            "arguments": self.arguments,
            "folder": str(context.folder or ""),
            "search_path": (str(context.folder),) if context.folder else self.search_path,
            "sources": self.sources,
            "batch": self.batch,
            "max_output": MAX_OUTPUT,
        }
        descriptor = nameless_file()
        with open(descriptor, "wb", closefd=False) as file:
            # Every Python 3 reads version 2 of this format, and with no import.
            file.write(bytes(pipe.MARKS_SIZE) + marshal.dumps(setup, 2))
        return descriptor

    def too_slow_to_load(self) -> str:
        return f"{self.target} did not load within its start_timeout of {self.start_timeout:g} s"


_LAUNCH = os.path.abspath(launch.__file__)


def program_for(settings: ImageLambda | PythonLambda, copy: bool = True) -> Program:
    """Reads files, and may raise EdgedError. Modules that never change need no `copy`."""
    if isinstance(settings, ImageLambda):
        return Program(
            "edged.vision.detectors:detector",
            PICTURE_TIMEOUT,
            (settings.kind, str(settings.model or "")),
            start_timeout=settings.start_timeout,
            stamp=_stamp(settings.model),
        )
    module = settings.callable.partition(":")[0]
    sources = gather(module, own_folders(settings.search_path)) if copy else {}
    installed = copy and not sources and PathFinder.find_spec(module.partition(".")[0])
    return Program(
        settings.callable,
        settings.timeout,
        search_path=tuple(map(str, settings.search_path)),
        start_timeout=settings.start_timeout,
        batch=settings.batch,
        concurrency=settings.concurrency,
        retry=settings.retry,
        error_text=settings.error_text,
        environment=settings.env.read(),
        sources=sources,
        stamp=_stamp(installed.origin if installed else None),
    )


def nameless_file() -> int:
    """In memory where that can be had, so that a full disk stops no worker."""
    with suppress(AttributeError, OSError):
        return os.memfd_create("edged")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def _stamp(path: str | Path | None) -> tuple[int, ...]:
    with suppress(OSError):
        status = os.stat(path or "")
        return status.st_size, status.st_mtime_ns
    return ()
