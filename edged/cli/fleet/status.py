"""`edged status`: who is up, what each offers and how busy it is."""

import argparse
import asyncio
import json
import shutil
import sys
import time

from edged.cli import flags
from edged.cli.fleet.status_client import Status, fetch_statuses
from edged.cli.fleet.status_fleet import FleetView
from edged.cli.fleet.status_text import describe, readiness
from edged.client.discovery import find_fleet
from edged.client.settings import Settings
from edged.errors import EdgedError
from edged.files.output import printable, to_json

DEFAULT_TIMEOUT = 3.0
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "addresses",
        metavar="ADDRESS",
        nargs="*",
        help="of any daemons; a controller's dispatchers are asked too"
        " (default: those of `edged up` in this folder, or the three default ports)",
    )
    add(
        *("--controller", "--dispatcher", "--computer"),
        dest="more",
        action="append",
        default=[],
        metavar="ADDRESS",
        help="another way to give an address",
    )
    add("--watch", action="store_true", help="show rates, errors, p99 and memory, until Ctrl-C")
    add("--interval", type=flags.period, default=1.0, metavar="TIME", help="(default: 1 s)")
    add("--json", action="store_true", help="print JSON; with --watch, one line each time")
    flags.add_access(parser, DEFAULT_TIMEOUT)


def run(arguments: argparse.Namespace) -> int:
    given = arguments.addresses + arguments.more
    addresses = given or default_addresses(arguments)
    settings = Settings(addresses, **flags.access_options(arguments, addresses[0]))
    if arguments.watch:
        return _watch(settings, bool(given), arguments)
    statuses = _statuses(settings, bool(given))
    down = [status for status in statuses if not status["up"]]
    if arguments.json:
        print(to_json({"daemons": statuses}))
    elif len(down) < len(statuses):
        print(describe(statuses))
    faults = [f"{s['asked']}: {s['error']}" for s in down]
    faults += [f"{s['asked']}: {readiness(s)}" for s in statuses if s["up"] and not s.get("ready")]
    if faults:
        sys.stdout.flush()
        raise EdgedError(printable("; ".join(faults)))
    return 0


def default_addresses(arguments: argparse.Namespace) -> list[str]:
    fleet = find_fleet(arguments.state)
    computer = fleet.addresses.get("computer", "" if fleet.credentials else flags.DEFAULT_COMPUTER)
    others = [flags.default_controller(arguments.state), *flags.dispatchers(arguments)]
    return [*others, *filter(None, [computer])]


def _statuses(settings: Settings, given: bool, *more_kinds: str) -> list[Status]:
    statuses = asyncio.run(fetch_statuses(settings, ("dispatchers", *more_kinds)))
    if given:
        return statuses
    # A default port on which nothing listens is no fault, unless that is so of all three.
    absent = [
        status
        for status in statuses[: len(settings.addresses)]
        if not status["up"] and status["error"].endswith("Connection refused")
    ]
    return [status for status in statuses if status not in absent] or statuses


def _watch(settings: Settings, given: bool, arguments: argparse.Namespace) -> int:
    fleet = FleetView()
    try:
        while True:
            statuses = _statuses(settings, given, "computers")
            if arguments.json:
                text = json.dumps(json.loads(to_json({"time": time.time(), "daemons": statuses})))
            else:
                # Computers that were only listed have their rows in the others' tables.
                shown = [
                    status
                    for status in statuses
                    if status.get("role") != "computer" or status["asked"] in settings.addresses
                ]
                text = f"{time.strftime('%X')}\n\n{fleet.describe(statuses)}{describe(shown)}\n"
                if sys.stdout.isatty():  # The top matters most, so it must not scroll away.
                    lines = text.split("\n")[: shutil.get_terminal_size().lines - 1]
                    text = _CLEAR_SCREEN + "\n".join(lines)
            print(text, flush=True)
            time.sleep(arguments.interval)
    except KeyboardInterrupt:
        return 0
