"""`edged login`: save an administrator's credentials, with which commands find a hub's fleet."""

import argparse
import getpass
from contextlib import suppress

from edged.cli import flags
from edged.cli.fleet.join import add_code, host_name, read_code
from edged.client.discovery import login_folder
from edged.fleet.joining import join
from edged.net.wire.identity import check_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code(parser)
    text = "by which the records name you (default: USER@HOST)"
    parser.add_argument("--name", type=flags.checked(check_name), help=text)


def run(arguments: argparse.Namespace) -> int:
    code, user = read_code(arguments.code, admin=True), "admin"
    with suppress(KeyError, OSError):
        user = getpass.getuser()[:15]
    name = arguments.name or f"{user}@{host_name()}"
    credentials = join(code, login_folder(), name=name, exact=bool(arguments.name))
    print(f"Logged in to the hub at {code.address} as {credentials.identity.name}.")
    print(f"The credentials are in {credentials.folder}.")
    return 0
