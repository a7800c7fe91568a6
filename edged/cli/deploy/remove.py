"""`edged remove`: stop serving a deployed lambda, and forget its versions."""

import argparse
import shlex

from edged.cli.deploy import controller_client
from edged.cli.deploy.controller_client import show
from edged.errors import EdgedError
from edged.files.units import size_text
from edged.net.wire.control import ControlChannel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="its running calls finish")
    parser.add_argument("--data", action="store_true", help="also delete its $EDGED_DATA")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    name = controller_client.lambda_name(arguments)

    async def remove(channel: ControlChannel) -> None:
        answer = await controller_client.change(channel, remove=name, delete_data=arguments.data)
        size = answer.data_sizes.get(name)
        if arguments.data and size != 0:
            cause = "the controller is too old" if size is None else f"{size_text(size)} remains"
            raise EdgedError(f"{name} is removed, but its data is not: {cause}")
        show(f"{name} is removed{', with its data' * arguments.data}")
        if size:
            show(kept(name, size))

    return controller_client.run_connected(arguments, remove)


def kept(name: str, size: int) -> str:
    command = f"edged remove {shlex.quote(name)} --data"
    return f"The removed {name} has left {size_text(size)} of data, which `{command}` deletes."
