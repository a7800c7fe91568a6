"""Keeps `LambdaLogs` in a file, so that `edged logs` outlasts a restart.

New lines are appended. A file that has grown by `BUDGET` is replaced by what is still in memory.
"""

import json
from contextlib import suppress

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.threads import deferToThread

from edged.computer.deployed.logs import BUDGET, LambdaLogs, Line
from edged.deployment.disk import Disk
from edged.system.clock import Clock

FILE = "logs.jsonl"
DELAY = 0.25


class LogFile:
    def __init__(self, logs: LambdaLogs, disk: Disk, clock: Clock) -> None:
        self._logs = logs
        self._disk = disk
        self._path = disk.folder / FILE
        self._clock = clock
        self._changed: set[str] = set()
        self._saved = 0  # The number of the last line in the file.
        self._room = 0  # Bytes that may be appended. At first none, as the last line may be cut.
        self._saving = DeferredLock()

    def load(self) -> None:
        """This blocks. Call it before any lambda runs."""
        with suppress(OSError), self._path.open("rb") as file:
            for row in file:
                with suppress(ValueError, TypeError):
                    name, number, version, text = json.loads(row)
                    self._logs.put(str(name), Line(int(number), str(version), str(text)))
        self._logs.on_change = self._save_soon

    async def save(self) -> None:
        async with self._saving:
            names, self._changed = self._changed, set()
            if not (names and self._disk.claimed):
                return
            kept = self._logs.names()
            whole = self._room <= 0 or not names <= kept
            after, self._saved = 0 if whole else self._saved, self._logs.last_number
            lines = {name: self._logs.read(name, after) for name in (kept if whole else names)}
            try:
                await deferToThread(self._write, lines, whole)
            except OSError:  # They are still in memory, and the next line brings another try.
                self._room = 0

    def _save_soon(self, name: str) -> None:
        if not self._changed:
            self._clock.callLater(DELAY, lambda: Deferred.fromCoroutine(self.save()))
        self._changed.add(name)

    def _write(self, lines: dict[str, list[Line]], whole: bool) -> None:
        rows = ([name, *line] for name in lines for line in lines[name])
        data = "".join(f"{json.dumps(row, ensure_ascii=False)}\n" for row in rows)
        encoded = data.encode(errors="replace")
        if whole:
            self._disk.write(FILE, encoded)
            self._room = BUDGET
        else:
            with self._path.open("ab") as file:
                self._room -= file.write(encoded)
