"""`edged ca`: print the certificate of the fleet's authority, which clients need for TLS."""

import argparse

from edged.cli import flags
from edged.client.discovery import CA, find_fleet
from edged.errors import EdgedError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_state(parser)


def run(arguments: argparse.Namespace) -> int:
    if (folder := find_fleet(arguments.state).credentials) is None:
        raise EdgedError(
            "no fleet with an authority is known here: start a hub with `edged up --advertise"
            " HOST`, or use `edged join` or `edged login`"
        )
    print((folder / CA).read_text(), end="")
    return 0
