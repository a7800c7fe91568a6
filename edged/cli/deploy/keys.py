"""`edged keys`: create, list and revoke the keys with which applications call."""

import argparse
import time
from typing import Any

from edged.cli import flags
from edged.cli.deploy.controller_client import add_actions, operate, show
from edged.files.output import columns, local_time, to_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        list="show the keys, which is the default",
        create="make a key, and print it this once",
        revoke="end a key on every dispatcher",
    )
    actions["revoke"].add_argument("name", metavar="NAME")
    add = actions["create"].add_argument
    add("name", metavar="NAME", help="for the records, and for revoking it")
    add(
        "--lambda",
        dest="lambdas",
        action="append",
        metavar="PATTERN",
        help="a lambda that it may call, or a pattern such as 'shop-*'; may be repeated"
        " (default: all)",
    )
    add("--rate", metavar="N", help="calls a second at each dispatcher (default: no limit)")
    add("--expires", type=flags.period, metavar="TIME", help="such as 90d (default: never)")


def run(arguments: argparse.Namespace) -> int:
    given = {
        k: v for k, v in vars(arguments).items() if k in ("name", "lambdas", "rate", "expires")
    }
    result = operate(arguments, f"keys.{arguments.action}", given)
    if arguments.json:
        print(to_json(result))
    elif arguments.action == "create":
        print(result["key"])
    elif arguments.action == "revoke":
        show(f"The key {arguments.name} is revoked.")
    elif result["keys"]:
        print(
            columns([("key", "lambdas", "rate", "created", "expires"), *map(_row, result["keys"])])
        )
    else:
        print("There are no keys. `edged keys create NAME` makes one.")
    if late := result.get("unconfirmed"):
        show(f"Warning: these dispatchers have not confirmed it: {', '.join(late)}")
    return 0


def _row(key: dict[str, Any]) -> tuple[str, ...]:
    expires = local_time(key["expires"]) if key["expires"] else "never"
    return (
        key["name"],
        " ".join(key["lambdas"]) or "*",
        f"{key['rate']:g}/s" if key["rate"] else "-",
        local_time(key["created"]),
        "expired" if key["expires"] and key["expires"] <= time.time() else expires,
    )
