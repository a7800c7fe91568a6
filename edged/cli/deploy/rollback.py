"""`edged rollback`: serve the version that a lambda had before."""

import argparse

from edged.cli.deploy import controller_client


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="each rollback goes one version further back")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    name = controller_client.lambda_name(arguments)
    return controller_client.run_connected(
        arguments, lambda to: controller_client.change(to, rollback=name)
    )
