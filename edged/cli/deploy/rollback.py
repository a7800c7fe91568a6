"""`edged rollback`: serve the version that a lambda had before."""

import argparse
from functools import partial

from edged.cli.deploy import controller_client
from edged.cli.deploy.controller_client import change, lambda_name, run_connected


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="each rollback goes one version further back")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return run_connected(arguments, partial(change, rollback=lambda_name(arguments)))
