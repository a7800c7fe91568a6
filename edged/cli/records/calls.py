"""`edged calls`: the latest, slowest or failed calls in the records."""

import argparse
import shlex
import time
from contextlib import ExitStack
from typing import Any

from edged.cli.deploy import controller_client
from edged.cli.records.fetching import ask_fleet
from edged.files.output import printable, to_json
from edged.telemetry.call_list import Selection
from edged.telemetry.reading import STATE, files_in, nearest_table, open_joined


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", nargs="?", help="only this lambda's")
    add("--slowest", action="store_true", help="the slowest first, in place of the latest")
    add("--failed", action="store_true", help="only those that did not end OK")
    add("--limit", type=_limit, default=20, metavar="N", help="(default: %(default)s)")
    add("--json", action="store_true", help="print JSON, in seconds")
    add(
        "--db",
        action="append",
        metavar="PATH",
        help="a database or a folder of `edged up`; may be repeated"
        f" (default: ask the fleet, or read {STATE})",
    )
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    calls = _find(arguments)
    if arguments.json:
        print(to_json({"calls": calls}))
    elif not calls:
        which = f" of {printable(arguments.name)}" if arguments.name else ""
        print(f"No {'failed ' * arguments.failed}call{which} is recorded.")
    else:
        rows: list[tuple[str, ...]] = [
            ("id", "time", "lambda", "status", "computer", "ms"),
            *map(_row, calls),
        ]
        if any(call["key"] for call in calls):
            keys = ["key", *(printable(call["key"] or "-") for call in calls)]
            rows = [(*row[:3], key, *row[3:]) for row, key in zip(rows, keys, strict=True)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for *words, delay in rows:
            print(*map(str.ljust, words, widths), delay.rjust(widths[-1]), sep="  ")
        command = shlex.join(["edged", "explain", "ID", *(arguments.db or _fleet_flags(arguments))])
        print(f"`{printable(command)}` shows where a call's time went.")
    return 0


def _find(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    selection = Selection(arguments.name, arguments.slowest, arguments.failed, arguments.limit)
    given = {key: value for key, value in selection._asdict().items() if value is not None}
    if not arguments.db and (answer := ask_fleet(arguments, "calls.list", given)):
        return list(answer["calls"])
    paths = [*(arguments.db or ()), *[arguments.state] * (arguments.state != STATE)]
    with ExitStack() as stack:
        files = [stack.enter_context(open_joined([f])) for f in files_in(paths or [STATE])]
        table = nearest_table(files)
        return selection.best([call for file in files for call in selection.read(file, table)])


def _fleet_flags(arguments: argparse.Namespace) -> list[str]:
    words = ["--controller", arguments.controller] if arguments.controller else []
    return words + ["--state", str(arguments.state)] * (arguments.state != STATE)


def _row(call: dict[str, Any]) -> tuple[str, ...]:
    when = f"{call['time']:.3f} s"  # A run of the lab counts from its start.
    if call["time"] > 1e8:
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(call["time"]))
    delay = "-" if call["delay"] is None else f"{call['delay'] * 1e3:,.2f}"
    words = call["id"], when, call["lambda"], call["status"], call["computer"] or "-", delay
    return tuple(printable(str(word)) for word in words)


def _limit(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) <= 10**6):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 1000000")
    return int(text)
