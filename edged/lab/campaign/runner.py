"""Runs a campaign: checks every run, executes the missing ones, and writes the tables."""

import os
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from edged.errors import EdgedError
from edged.files.settings import errors_at
from edged.files.text import StrPath
from edged.lab.backend import VIRTUAL
from edged.lab.campaign.design import Campaign, Level, describe_run, load_campaign
from edged.lab.campaign.executors import in_processes, on_cluster
from edged.lab.campaign.journal import Journal, fingerprint
from edged.lab.campaign.outcomes import CampaignResults, Outcome, write_tables
from edged.lab.campaign.work import RunRequest, files_of

_SCRATCH = ".edged-scratch"
_MOST_NOTES = 6


def run_campaign(
    campaign: Campaign | StrPath | Mapping[str, Any],
    folder: StrPath,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
) -> CampaignResults:
    """Run a `Campaign`, a file, a shipped name or a dict, resuming whatever `folder` holds of it.

    `jobs` is the number of processes, by default one for each core. `scheduler` is the address of
    a Dask scheduler to use instead. `force` starts afresh.
    """
    if not isinstance(campaign, Campaign):
        campaign = load_campaign(campaign)
    if jobs is not None and jobs < 1:
        raise EdgedError(f"the number of jobs must be at least 1, not {jobs}")
    folder, checked = Path(folder), _Preflight(campaign, here=scheduler is None)
    notes = list(checked.notes)[:_MOST_NOTES]

    def notify(text: str) -> None:
        if progress:
            tqdm.write(text, file=sys.stderr)

    for note in notes:
        notify(note)
    with closing(Journal(folder, checked.fingerprints, force)) as journal:
        missing = {
            number
            for number in checked.fingerprints
            if number not in journal.entries
            or (campaign.keep_databases and not journal.database(number).exists())
        }
        scratch = folder.absolute() / _SCRATCH
        if scheduler is None:
            cores = jobs or len(os.sched_getaffinity(0))
            simulated = campaign.backend == VIRTUAL
            # Real-time runs stay out of the scratch folder, so that a failed one's logs are kept.
            requests = _requests(campaign, missing, scratch if simulated else scratch.parent)
            outputs = in_processes(requests, min(cores, len(missing)) if simulated else 1)
        else:
            requests = _requests(campaign, missing, None)
            outputs = on_cluster(requests, scheduler, checked.modules, notify)
        bar = tqdm(
            desc=campaign.name,
            total=campaign.size,
            initial=campaign.size - len(missing),
            unit="run",
            disable=not progress,
            mininterval=0.2 if sys.stderr.isatty() else 10,
        )
        scratch.mkdir(exist_ok=True)
        try:
            with bar, closing(outputs):
                for output in outputs if missing else ():
                    journal.add(output)
                    bar.update()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        results = CampaignResults(campaign, folder, list(_outcomes(checked, journal)), notes)
        write_tables(results)
    return results


class _Preflight:
    """A pass over all the runs, which refuses a faulty one before any starts."""

    def __init__(self, campaign: Campaign, here: bool) -> None:
        self.fingerprints: dict[int, str] = {}
        self.labels: dict[int, tuple[int, int, Mapping[str, Level]]] = {}
        self.notes: dict[str, None] = {}
        names = {campaign.experiment.__module__}
        for run in campaign.runs():
            # Whether Mininet works here says nothing of the workers' machines.
            if here or campaign.backend == VIRTUAL:
                with errors_at(describe_run(run.number, run.levels)):
                    campaign.experiment(run.scenario, campaign.backend).check()
            self.fingerprints[run.number] = fingerprint(campaign, run)
            self.labels[run.number] = (run.replication, run.seed, run.levels)
            self.notes |= dict.fromkeys(run.scenario.notes)
            if ":" in run.scenario.policy:
                names.add(run.scenario.policy.partition(":")[0])
        folders = [Path.cwd(), campaign.folder, campaign.scenario.folder]
        files = {
            name: folder / f"{name}.py"
            for folder in folders
            for name in sorted(names)
            if (folder / f"{name}.py").is_file()
        }
        self.modules = list(files.values())  # The user's own, which workers will need.


def _requests(
    campaign: Campaign, numbers: Collection[int], scratch: Path | None
) -> Iterator[RunRequest]:
    """Without a `scratch` folder, they are for other machines."""
    for run in campaign.runs():
        if run.number in numbers:
            to_send = [] if scratch else files_of(run.scenario, campaign.backend)
            files = {file: file.read_bytes() for file in to_send}
            yield RunRequest(
                run, campaign.backend, campaign.experiment, campaign.keep_databases, scratch, files
            )


def _outcomes(checked: _Preflight, journal: Journal) -> Iterator[Outcome]:
    for number, labels in checked.labels.items():
        entry, database = journal.entries[number], journal.database(number)
        found = entry["metrics"], entry["user_p90s"], entry["warnings"]
        yield Outcome(number, *labels, *found, database if database.exists() else None)
