"""`edged secrets`: set, list and remove the values that deployed lambdas name."""

import argparse
import getpass
import sys

from edged.cli.deploy.controller_client import add_actions, operate, show
from edged.deployment.manifest import MAX_VALUE, as_label
from edged.errors import EdgedError
from edged.files.output import columns, local_time, to_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        list="show their names, which is the default",
        set="take a value from standard input, and restart the instances that use it",
        remove="delete one that no lambda uses",
    )
    for action in "set", "remove":
        actions[action].add_argument("name", metavar="NAME")


def run(arguments: argparse.Namespace) -> int:
    given = {} if arguments.action == "list" else {"name": as_label(arguments.name)}
    if arguments.action == "set":
        given["value"] = _read_value(arguments.name)
    result = operate(arguments, f"secrets.{arguments.action}", given)
    if arguments.json:
        print(to_json(result))
    elif arguments.action != "list":
        show(f"The secret {arguments.name} is {'set' if 'value' in given else 'removed'}.")
    elif secrets := result["secrets"]:
        rows = [(s["name"], local_time(s["changed"]), ", ".join(s["lambdas"])) for s in secrets]
        print(columns([("secret", "changed", "used by"), *rows]))
    else:
        print("There are no secrets. `edged secrets set NAME` takes one from standard input.")
    for computer, cause in result.get("failures", {}).items():
        show(f"Warning: on {computer}, {cause}")
    if result.get("failures"):
        raise EdgedError("the value is saved, but not every computer uses it yet")
    return 0


def _read_value(name: str) -> str:
    if sys.stdin.isatty():
        return getpass.getpass(f"The value of {name}: ")
    try:
        return sys.stdin.buffer.read(MAX_VALUE + 5).decode().removesuffix("\n")
    except UnicodeDecodeError:
        advice = "encode other data with base64"
        raise EdgedError(f"a secret is at most {MAX_VALUE:,} bytes of UTF-8: {advice}") from None
