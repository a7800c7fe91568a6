"""Write edged/telemetry/edged.sql from the tables that SQLAlchemy defines."""

from pathlib import Path

from sqlalchemy.dialects import sqlite
from sqlalchemy.schema import CreateTable

from edged.telemetry import database, tables

_HEADING = """\
-- The current format. `make generate` writes it from edged/telemetry/tables.py.
-- docs/records.rst explains the columns.
"""


def schema() -> str:
    statements = [
        f"PRAGMA application_id = {database.APPLICATION_ID}",
        f"PRAGMA user_version = {database.FORMAT_VERSION}",
    ]
    for table in tables.metadata.tables.values():
        text = str(CreateTable(table).compile(dialect=sqlite.dialect()))
        statements.append(text.strip().replace(" \n", "\n").replace("\t", "    "))
    return _HEADING + "".join(f"\n{statement};\n" for statement in statements)


if __name__ == "__main__":
    Path(database.__file__).with_name("edged.sql").write_text(schema())
