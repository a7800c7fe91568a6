"""Records each finished run of a campaign on disk, so that the campaign can resume."""

import fcntl
import hashlib
import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edged import __version__
from edged.errors import EdgedError
from edged.files.output import folder_for
from edged.lab.campaign.design import Campaign, Run
from edged.lab.campaign.outcomes import write_whole
from edged.lab.campaign.work import RunOutput
from edged.lab.model import Workload

_NOT_JOURNALED = ("number", "database")
_OUTPUTS = ("results.csv", "users.csv", "campaign.json")


def fingerprint(campaign: Campaign, run: Run) -> str:
    """It changes with anything but code that could change the run's results."""
    scenario = run.scenario
    from_other_files = (
        scenario.topology.links,
        [computer.table for computer in scenario.computers.values()],
        scenario.workloads,
        *(w.mobility.digest for w in scenario.workloads if isinstance(w, Workload) and w.mobility),
    )
    how = (__version__, campaign.backend, campaign.experiment.__qualname__)
    text = repr((how, scenario.text, from_other_files))
    text = text.replace("summary=TraceSummary(", "survey=Survey(")  # As saved journals have it.
    text = text.replace(", workflow=None", "")
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class Journal:
    """`planned` holds the fingerprint of each run, by number."""

    def __init__(self, folder: Path, planned: dict[int, str], force: bool) -> None:
        self.entries: dict[int, dict[str, Any]] = {}
        self._folder = folder
        self._planned = planned
        path = self._path = folder / "journal.jsonl"
        folder_for("the results", folder)
        if not (force or path.exists()):
            for name in (*_OUTPUTS, "runs"):
                if (folder / name).exists():
                    raise EdgedError(f"{folder / name} exists; name another folder, or use --force")
        folder.mkdir(parents=True, exist_ok=True)
        self._files = ExitStack()
        self._file = self._files.enter_context(path.open("a+b"))
        try:
            self._take_over(force)
        except BaseException:
            self.close()
            raise

    def database(self, number: int) -> Path:
        return self._folder / "runs" / str(number) / "results.db"

    def add(self, output: RunOutput) -> None:
        if output.database is not None:
            file = self.database(output.number)
            file.parent.mkdir(parents=True, exist_ok=True)
            write_whole(file, output.database)
        found = {key: value for key, value in vars(output).items() if key not in _NOT_JOURNALED}
        entry = {"run": output.number, "fingerprint": self._planned[output.number], **found}
        self.entries[output.number] = entry
        self._write(entry)

    def _write(self, entry: dict[str, Any]) -> None:
        self._file.write(json.dumps(entry).encode() + b"\n")
        self._file.flush()

    def close(self) -> None:
        self._files.close()

    def _take_over(self, force: bool) -> None:
        try:
            # Unlike flock, this lock does not pass to forked workers.
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise EdgedError(f"another campaign is running in {self._folder}") from None
        self._read()
        if force:
            for file in [*map(self.database, self.entries), *map(self._folder.joinpath, _OUTPUTS)]:
                file.unlink(missing_ok=True)
            self.entries.clear()
            self._file.truncate(0)
        self._renumber(self._new_numbers())

    def _new_numbers(self) -> dict[int, int]:
        """A run is known by its fingerprint, since a new level moves the runs that follow it."""
        free: dict[str, list[int]] = {}
        for number, mark in reversed(self._planned.items()):
            if self.entries.get(number, {}).get("fingerprint") != mark:
                free.setdefault(mark, []).append(number)
        moves = {}
        for number, entry in self.entries.items():
            if self._planned.get(number) != entry["fingerprint"]:
                if not free.get(entry["fingerprint"]):
                    raise EdgedError(
                        f"{self._folder} holds a campaign whose run {number} is not one of this"
                        " one's; name another folder, or start afresh with --force"
                    )
                moves[number] = free[entry["fingerprint"]].pop()
        return moves

    def _renumber(self, moves: dict[int, int]) -> None:
        """Databases wait under their fingerprints meanwhile, so an interruption mixes none up."""
        for number in moves:
            if self.database(number).exists():
                self.database(number).replace(self._waiting(number))
        if moves:
            # The tables would now give the runs the wrong numbers.
            for name in _OUTPUTS:
                (self._folder / name).unlink(missing_ok=True)
            self.entries = {moves.get(n, n): entry for n, entry in self.entries.items()}
            partial = self._path.with_name(f".{self._path.name}.partial")
            # The old file stays locked too, for whoever has opened it already.
            self._file = self._files.enter_context(partial.open("w+b"))
            fcntl.lockf(self._file, fcntl.LOCK_EX)
            for number, entry in self.entries.items():
                self._write(entry | {"run": number})
            os.replace(partial, self._path)
        for number in self.entries:
            if self._waiting(number).exists():
                self.database(number).parent.mkdir(exist_ok=True)
                self._waiting(number).replace(self.database(number))

    def _waiting(self, number: int) -> Path:
        return self._folder / "runs" / f".{self.entries[number]['fingerprint']}.db"

    def _read(self) -> None:
        """Up to the first line that an interruption or a full disk cut short, which is dropped."""
        self._file.seek(0)
        whole = 0
        for line in self._file:
            try:
                entry = json.loads(line) if line.endswith(b"\n") else {}
                self.entries[int(entry["run"])] = entry
            except (ValueError, LookupError, TypeError):
                break
            whole += len(line)
        self._file.truncate(whole)
