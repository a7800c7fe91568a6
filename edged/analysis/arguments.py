"""The command-line arguments that `edged report` and `edged plot` share."""

import argparse

from edged.analysis.records import GROUPINGS, SOURCES
from edged.analysis.summary import Summary, summarise
from edged.errors import EdgedError
from edged.files import units


def add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "databases",
        metavar="DB",
        nargs="+",
        help="a run's results.db or folder, daemons' and clients' files, or for report a campaign",
    )
    add("--by", choices=GROUPINGS, default="lambda", help="how to group calls (default: lambda)")
    add(
        "--warm-up",
        metavar="TIME",
        help="how much to leave out at the start, such as 5 or '2 min' (default: the scenario's)",
    )
    add("--workload", metavar="NAME", help="keep this workload's calls alone")
    add(
        "--seen-by",
        choices=SOURCES,
        help="whose delays to use (default: the first of these that recorded any)",
    )


def summarise_selection(arguments: argparse.Namespace, *databases: str) -> Summary:
    try:
        warm_up = None if arguments.warm_up is None else units.duration(arguments.warm_up)
    except EdgedError as error:
        raise EdgedError(f"--warm-up: {error}") from None
    paths = databases or arguments.databases
    return summarise(paths, arguments.by, warm_up, arguments.workload, seen_by=arguments.seen_by)
