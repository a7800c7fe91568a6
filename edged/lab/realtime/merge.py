"""Merges the databases of a run's processes into its results.db."""

from pathlib import Path

from edged.lab.realtime.messages import Finished
from edged.lab.results import Results
from edged.telemetry import database

CLIENTS_DATABASE = "clients.db"

# For each table that daemons write: a row's time in the run, and which rows belong to the run.
_SINCE_EPOCH = "time - :epoch"
_FROM_DAEMONS = {
    "dispatches": (_SINCE_EPOCH, "1"),
    "executions": (_SINCE_EPOCH, "1"),
    # The controller's copies of the loads add nothing to the daemons' own.
    "loads": (_SINCE_EPOCH, f"{_SINCE_EPOCH} BETWEEN 0 AND :length AND NOT :is_controller"),
    # The computers join before the run begins, and all leave once it is over.
    "warmth": (f"max(0.0, {_SINCE_EPOCH})", f"{_SINCE_EPOCH} <= :length"),
    "events": (f"max(0.0, {_SINCE_EPOCH})", f"{_SINCE_EPOCH} <= :length"),
}
_FROM_CLIENTS = dict.fromkeys(
    ("calls", "link_throughput", "handovers", "handover_calls", "positions", "sites"), ("time", "1")
)


def merge(scratch: Path, finished: Finished, results: Results) -> None:
    results.flush()
    connection = results.connection
    for file in sorted(scratch.glob("*.db")):
        values = vars(finished) | {"is_controller": file.name.startswith("controller-")}
        connection.execute("ATTACH ? AS part", (str(file),))
        # A computer that died as soon as it started may not have made its tables.
        present = {name for (name,) in connection.execute("SELECT name FROM part.sqlite_master")}
        rules = _FROM_CLIENTS if file.name == CLIENTS_DATABASE else _FROM_DAEMONS
        for table in present & rules.keys():
            time, wanted = rules[table]
            names = database.COLUMNS[table]
            columns = ", ".join(time if name == "time" else f'"{name}"' for name in names)
            connection.execute(
                f"INSERT INTO main.{table} SELECT {columns} FROM part.{table} WHERE {wanted}",
                values,
            )
        connection.execute("DETACH part")
