"""Writes the results.db of one run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from edged.lab.topology import Link
from edged.telemetry import database
from edged.telemetry.recorder import Sink

FILE_NAME = "results.db"


class Results:
    """A `Recorder` that holds rows until `flush`, which blocks: keep it off a running reactor."""

    def __init__(self, path: Path, notify: Callable[[str], None] = lambda text: None) -> None:
        self.path = path
        self.folder = path.parent  # A backend may leave logs here.
        self.notify = notify  # Tells the user something at once, without recording it.
        self.connection = database.open_for_writing(path)  # In autocommit mode.
        # A run that is cut short is thrown away, so it need not survive a crash.
        self.connection.execute("PRAGMA journal_mode = MEMORY")
        self.connection.execute("PRAGMA synchronous = OFF")
        self._values: dict[str, list[Any]] = {table: [] for table in database.WIDTHS}

    def sink(self, table: str) -> Sink:
        return self._values[table].extend

    @property
    def held(self) -> int:
        """How many values wait for `flush`."""
        return sum(map(len, self._values.values()))

    def flush(self) -> None:
        self.connection.execute("BEGIN")
        with self.connection:
            for table, values in self._values.items():
                if values:
                    database.insert(self.connection, table, values)
                    values.clear()

    def describe(self, key: str, value: object) -> None:
        """Add a row to the `run` table."""
        self.sink("run")((key, str(value)))

    def warn(self, text: str) -> None:
        """Record a reason why the results may be wrong, and tell the user."""
        self.describe("warning", text)
        self.notify(f"warning: {text}")

    def measured(
        self, link: Link, bandwidth: float | None, delay: float | None, note: str | None = None
    ) -> None:
        """Store what a link really did beside what was configured."""
        self.flush()
        self.connection.execute(
            "UPDATE links SET measured_bandwidth = ?, measured_delay = ?, note = ?"
            " WHERE source = ? AND target = ?",
            (bandwidth, delay, note, link.source, link.target),
        )

    def close(self) -> None:
        self.connection.close()
