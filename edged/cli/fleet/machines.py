"""`edged machines`: list, drain, resume and remove the fleet's machines."""

import argparse
from typing import Any

from edged.cli.deploy.controller_client import add_actions, operate, show
from edged.files.output import columns, local_time, to_json
from edged.files.units import size_text

_HEADER = ("machine", "state", "link", "version", "cores", "memory", "load", "last seen")
_OUTCOMES = {
    "drain": "is drained: it runs no calls until `edged machines resume`",
    "resume": "takes calls again",
    "remove": "is removed, and needs a new code to return",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        list="show the machines, which is the default",
        drain="send a machine no more calls, and wait for those that it has",
        resume="undo a drain",
        remove="revoke the certificate of a machine or an administrator",
    )
    for action in _OUTCOMES:
        actions[action].add_argument("name", metavar="NAME")


def run(arguments: argparse.Namespace) -> int:
    given = {"name": arguments.name} if arguments.action in _OUTCOMES else {}
    result = operate(arguments, f"machines.{arguments.action}", given)
    if arguments.json:
        print(to_json(result))
    elif given:
        show(f"{arguments.name} {_OUTCOMES[arguments.action]}.")
    else:
        print(columns([_HEADER, *map(_row, result["machines"])]))
        if admins := [admin["name"] for admin in result["admins"]]:
            show(f"Administrators: {', '.join(admins)}")
    return 0


def _row(machine: dict[str, Any]) -> tuple[str, ...]:
    cores, memory, load, seen = (machine[key] for key in ("cores", "memory", "load", "last_seen"))
    return (
        *(machine[key] or "-" for key in ("name", "state", "link", "version")),
        f"{cores:g}" if cores else "-",
        size_text(memory) if memory else "-",
        "-" if load is None else f"{load:.0%}",
        "now" if load is not None else local_time(seen) if seen else "never",
    )
