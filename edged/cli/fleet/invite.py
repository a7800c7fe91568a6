"""`edged invite`: print a code with which a machine joins, or an administrator logs in."""

import argparse
import sys

from edged.cli import flags
from edged.cli.deploy import controller_client
from edged.files.output import local_time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--admin", action="store_true", help="for `edged login`, which gives full control")
    add("--expires", type=flags.period, default=3600.0, metavar="TIME", help="(default: 1h)")
    add("--uses", type=int, default=1, metavar="N", help="(default: 1)")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    given = {key: getattr(arguments, key) for key in ("admin", "expires", "uses")}
    invite = controller_client.operate(arguments, "invite", given)
    print(invite["code"], flush=True)
    command = "edged login CODE" if arguments.admin else "edged join CODE --detach"
    times = "once" if arguments.uses == 1 else f"{arguments.uses} times"
    print(
        f"Run `{command}` on the other machine. The code works {times}, until"
        f" {local_time(invite['expires'])}. Keep it secret.",
        file=sys.stderr,
    )
    return 0
