"""`edged queries`: list the example SQL queries, print one, or run one."""

import argparse
import csv
import sys
from importlib import resources

from edged.errors import EdgedError
from edged.files.output import spreadsheet_text
from edged.files.settings import suggestion
from edged.telemetry.reading import STATE, nearest_table, open_joined, replace_table, select_calls


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="without it, all are listed")
    parser.add_argument("databases", nargs="*", help=f"run it on these (default: {STATE})")
    parser.add_argument("--sql", action="store_true", help="print it, as with no database")


def run(arguments: argparse.Namespace) -> int:
    files = (resources.files("edged.analysis") / "queries").iterdir()
    queries = {file.name.removesuffix(".sql"): file.read_text("utf-8") for file in files}
    if arguments.name is None:
        for name, text in sorted(queries.items()):
            print(f"{name:{max(map(len, queries))}}  {text.splitlines()[0].removeprefix('-- ')}")
        return 0
    name = arguments.name.removesuffix(".sql")
    if name not in queries:
        raise EdgedError(f"no query is named {name!r}; {suggestion(name, queries)}")
    if arguments.sql or not (arguments.databases or STATE.is_dir()):
        print(queries[name], end="")
        return 0
    with open_joined(arguments.databases or [STATE]) as connection:
        # If no client has recorded, the daemons' rows stand in.
        if (table := nearest_table([connection])) != "calls":
            replace_table(connection, "calls", select_calls(connection, table))
        rows = connection.execute(queries[name])
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(column[0] for column in rows.description)
        for row in rows:
            writer.writerow(spreadsheet_text(c) if isinstance(c, str) else c for c in row)
    return 0
