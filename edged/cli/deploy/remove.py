"""`edged remove`: stop serving a deployed lambda, and forget its versions."""

import argparse

from edged.cli.deploy import controller_client


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="its running calls finish")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    name = controller_client.lambda_name(arguments)
    controller_client.run_connected(arguments, lambda to: controller_client.change(to, remove=name))
    controller_client.show(f"{name} is removed")
    return 0
