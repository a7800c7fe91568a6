"""`edged logs`: what a deployed lambda has printed, on all computers."""

import argparse
import time
from typing import Any

from twisted.internet.task import deferLater

from edged.cli import flags
from edged.cli.deploy import controller_client
from edged.deployment.blobs import SHOWN
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.control import ControlChannel

_INTERVAL = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("-f", "--follow", action="store_true", help="go on, until Ctrl-C")
    controller_client.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from twisted.internet import reactor

    loop: Any = reactor
    question = pb.Logs(name=controller_client.lambda_name(arguments))

    async def read(channel: ControlChannel) -> None:
        while True:
            for line in (await channel.ask(logs=question)).printed:
                question.after[line.computer] = max(line.number, question.after[line.computer])
                when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(line.time))
                print(flags.safe(f"{when} {line.computer} {line.version[:SHOWN]} {line.text}"))
            print(end="", flush=True)
            if not arguments.follow:
                return
            await deferLater(loop, _INTERVAL)

    try:
        return controller_client.run_connected(arguments, read)
    except KeyboardInterrupt:
        return 0
