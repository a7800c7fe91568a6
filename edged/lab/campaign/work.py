"""Executes one run of a campaign in a worker, from a request that holds all its inputs."""

import fcntl
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from edged import __version__
from edged.analysis.metrics import DELAYS, metrics_of, user_p90s
from edged.analysis.study import quantiles_of
from edged.analysis.summary import summarise
from edged.errors import EdgedError
from edged.files.settings import errors_at
from edged.lab.backend import VIRTUAL
from edged.lab.campaign.design import Run, describe_run
from edged.lab.experiment import Experiment
from edged.lab.model import Scenario, Workload

_LARGEST_TRACE_SENT = 64 * 2**20


@dataclass(frozen=True)
class RunRequest:
    run: Run
    backend: str
    experiment: type[Experiment]
    keep_database: bool
    scratch: Path | None = None  # By default, the worker's temporary folder.
    files: Mapping[Path, bytes] = field(default_factory=dict)  # Pictures and traces.
    version: str = field(default_factory=lambda: __version__)


@dataclass(frozen=True)
class RunOutput:
    number: int
    metrics: dict[str, float]
    user_p90s: dict[str, float]
    warnings: list[str]
    quantiles: list[float]  # Of the delays of so many `jobs`.
    jobs: int
    database: bytes | None


def execute(request: RunRequest) -> RunOutput:
    run = request.run
    if request.version != __version__:
        raise EdgedError(f"a worker has edged {__version__}, and the campaign {request.version}")
    notes: list[str] = []
    with _work_folder(request.scratch) as folder:
        scenario = _with_files(run.scenario, request.files, folder)
        lock = nullcontext() if request.backend == VIRTUAL else real_time_lock()
        with errors_at(describe_run(run.number, run.levels)), lock:
            path = request.experiment(scenario, request.backend, notes.append).run(folder)
        summary, tagged = summarise(path, by="workload"), scenario.tagged
        metrics = metrics_of(summary)
        studied = summary.groups.get(tagged) if tagged else summary.total
        delays = (quantiles_of(studied.jobs), studied.jobs.count) if studied else ([], 0)
        if tagged:
            metrics |= {key: metrics.get(f"{key}.{tagged}", float("nan")) for key in DELAYS}
        users = user_p90s(path, tagged) if not tagged or f"calls.{tagged}" in metrics else {}
        database = path.read_bytes() if request.keep_database else None
    warnings = [note.removeprefix("warning: ") for note in notes if note.startswith("warning: ")]
    return RunOutput(run.number, metrics, users, warnings, *delays, database)


@contextmanager
def _work_folder(parent: Path | None) -> Iterator[Path]:
    """A temporary folder, which stays only if a backend left a folder of logs in it."""
    folder = Path(tempfile.mkdtemp(prefix="edged-run-", dir=parent))
    try:
        yield folder
    finally:
        for file in filter(Path.is_file, folder.iterdir()):
            file.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def real_time_lock() -> Iterator[None]:
    """Wait until no other campaign, worker or thread here has a real-time run under way."""
    file = Path(tempfile.gettempdir(), "edged-real-time.lock")
    # Linux may refuse O_CREAT on another user's file in /tmp, even if it is only to be read.
    creation = 0 if file.exists() else os.O_CREAT
    descriptor = os.open(file, os.O_RDONLY | os.O_NOFOLLOW | creation, 0o444)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def files_of(scenario: Scenario, backend: str) -> list[Path]:
    """Those that travel with a run to another machine."""
    files: list[Path] = []
    for workload in scenario.workloads:
        if isinstance(workload, Workload):
            files += workload.sizes.pictures if backend != VIRTUAL else ()
        else:
            files += (f for f in workload.trace.files if f.stat().st_size <= _LARGEST_TRACE_SENT)
    return files


def _with_files(scenario: Scenario, files: Mapping[Path, bytes], folder: Path) -> Scenario:
    copies = {file: folder / f"{index}{file.suffix}" for index, file in enumerate(files)}
    for file, copy in copies.items():
        copy.write_bytes(files[file])

    def here(paths: tuple[Path, ...]) -> tuple[Path, ...]:
        return tuple(copies.get(path, path) for path in paths)

    workloads = (
        replace(each, sizes=replace(each.sizes, pictures=here(each.sizes.pictures)))
        if isinstance(each, Workload)
        else replace(each, trace=replace(each.trace, files=here(each.trace.files)))
        for each in scenario.workloads
    )
    return replace(scenario, workloads=tuple(workloads))
