"""What the commands that ask the controller about deployments share."""

import argparse
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from edged.calls import quoted
from edged.cli import flags
from edged.deployment.blobs import SHOWN
from edged.deployment.channel import Answerer, Channel, Gone
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import DEPLOY_TOKEN_VARIABLE, read_token
from edged.net.wire.codec import is_name
from edged.net.wire.connect import connector
from edged.net.wire.connection import Wire
from edged.net.wire.link import Link, Observer
from edged.net.wire.tls import Tls
from edged.system.clock import SteadyClock

PATIENCE = 10.0  # With silence. A change may take as long as it needs.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = flags.add_access(parser, PATIENCE).add_argument
    add(
        "--controller",
        default=flags.default_controller(),
        metavar="ADDRESS",
        help=f"(default: ${flags.CONTROLLER_VARIABLE} or {flags.DEFAULT_CONTROLLER})",
    )
    add(
        "--deploy-token-file",
        metavar="FILE",
        help=f"the token for deploying and logs (default: ${DEPLOY_TOKEN_VARIABLE})",
    )


def lambda_name(arguments: argparse.Namespace) -> str:
    name: str = arguments.name
    if not is_name(name):
        raise EdgedError(f"{quoted(name)} is not a lambda's name")
    return name


async def _take_no_question(question: pb.Question) -> pb.Answer:
    raise EdgedError("this command takes no questions")


def converse(
    arguments: argparse.Namespace,
    work: Callable[[Channel], Awaitable[object]],
    answer: Answerer = _take_no_question,
) -> int:
    """Connect, and run the reactor until the work has ended."""
    from twisted.internet import reactor

    loop: Any = reactor
    connection = _Connection(loop, arguments, answer)
    outcomes: list[object] = []

    async def talk() -> None:
        connection.link.connect()
        await connection.welcomed
        await work(connection.channel)

    def ended(outcome: object) -> None:
        if not connection.interrupted:
            outcomes.append(outcome)
            loop.stop()

    loop.addSystemEventTrigger("before", "shutdown", connection.hang_up)
    loop.callWhenRunning(lambda: Deferred.fromCoroutine(talk()).addBoth(ended))
    loop.run()
    if not outcomes:
        raise KeyboardInterrupt
    if isinstance(outcomes[0], Failure):
        outcomes[0].raiseException()
    return 0


async def change(channel: Channel, **question: Any) -> None:
    """Ask for a deploy, a rollback or a removal, and show how it goes."""
    try:
        answer = await channel.ask(show, **question)
    except Gone as error:
        unknown = "the change was made whole or not at all, and `edged list` will show which"
        raise EdgedError(f"{error}; {unknown}") from None
    except EdgedError as error:
        cause, *output = str(error).split("\n")
        for line in output:
            print(f"  | {flags.safe(line)}", file=sys.stderr)
        raise EdgedError(flags.safe(cause)) from None
    for deployed in answer.lambdas:
        where = few(deployed.served_on)
        show(f"{deployed.name} is at version {deployed.version[:SHOWN]} on {where}")


def show(text: str) -> None:
    stream = sys.stderr if text.startswith("Warning") else sys.stdout
    with suppress(BrokenPipeError):  # A reader that has had enough must not undo a deploy.
        print("\n  | ".join(map(flags.safe, text.split("\n"))), file=stream, flush=True)


def few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 5 else f"{len(names)} computers"


class _Connection(Observer):
    def __init__(self, reactor: Any, arguments: argparse.Namespace, answer: Answerer) -> None:
        token = read_token(arguments.deploy_token_file, DEPLOY_TOKEN_VARIABLE)
        if not token:
            token = read_token(arguments.token_file)
        tls = Tls(arguments.tls_ca, arguments.tls_cert, arguments.tls_key)
        connect = connector(reactor, arguments.controller, tls)
        wire = Wire(SteadyClock(reactor), "edged", token)
        self.link = Link(
            wire, connect, f"controller {arguments.controller}", self, arguments.timeout
        )
        self.link.watchful = True
        self.channel = Channel(self.link.send_control, answer)
        self.welcomed: Deferred[None] = Deferred()
        self.interrupted = False

    def link_up(self, welcome: pb.Welcome) -> None:
        if welcome.role != "controller":
            self.link.failed(f"it is a {flags.safe(welcome.role)}, not a controller")
        elif not welcome.deploys:
            self.link.failed("it is of a release that cannot deploy: upgrade it")
        else:
            self.welcomed.callback(None)

    def link_down(self, cause: str) -> None:
        self.link.close()
        self.channel.close(cause)
        if not self.welcomed.called:
            self.welcomed.errback(EdgedError(cause))

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        if kind == "part":
            self.channel.received(frame.part)

    def hang_up(self) -> None:
        self.interrupted = True
        self.link.close()
