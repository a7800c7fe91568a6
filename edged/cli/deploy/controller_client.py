"""Connects a command to the controller, and shows the progress of its request."""

import argparse
import os
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from edged.calls import quoted
from edged.cli import flags
from edged.cli.state import DEPLOY_TOKEN, running
from edged.client.discovery import find_fleet
from edged.deployment.blobs import SHOWN
from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import DEPLOY_TOKEN_VARIABLE, read_token
from edged.net.wire.codec import is_name
from edged.net.wire.connect import connector
from edged.net.wire.connection import Wire
from edged.net.wire.control import (
    Answerer,
    ControlChannel,
    ControlClient,
    Disconnected,
    no_questions,
)
from edged.net.wire.operations import Json, perform
from edged.net.wire.tls import Tls
from edged.system.clock import SteadyClock

PATIENCE = 10.0  # With silence. A change may take as long as it needs.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = flags.add_access(parser, PATIENCE).add_argument
    add(
        "--controller",
        metavar="ADDRESS",
        help=f"(default: ${flags.CONTROLLER_VARIABLE} or the fleet's)",
    )
    add(
        "--deploy-token-file",
        metavar="FILE",
        help=f"the token for deploying and logs (default: ${DEPLOY_TOKEN_VARIABLE})",
    )


def add_actions(
    parser: argparse.ArgumentParser, **summaries: str
) -> dict[str, argparse.ArgumentParser]:
    """Subcommands, of which the first is the default. Shared flags may come before or after."""
    subparsers = parser.add_subparsers(dest="action", metavar="ACTION")
    actions = {name: subparsers.add_parser(name, help=text) for name, text in summaries.items()}
    for each in parser, *actions.values():
        each.add_argument("--json", action="store_true", help="print JSON")
        add_arguments(each)
    for each in actions.values():
        for flag in each._actions:  # A default here would replace a flag that came before.
            flag.default = argparse.SUPPRESS
            flag.help = (flag.help or "").replace("%(default)g", f"{PATIENCE:g}")
    parser.set_defaults(action=next(iter(actions)))
    return actions


def lambda_name(arguments: argparse.Namespace) -> str:
    name: str = arguments.name
    if not is_name(name):
        raise EdgedError(f"{quoted(name)} is not a lambda's name")
    return name


def run_connected(
    arguments: argparse.Namespace,
    work: Callable[[ControlChannel], Awaitable[object]],
    answer: Answerer = no_questions,
) -> int:
    """Connect to the controller, and run the reactor until the work has ended."""
    from twisted.internet import reactor

    loop: Any = reactor
    token = read_token(arguments.deploy_token_file, DEPLOY_TOKEN_VARIABLE)
    state, own = arguments.state, arguments.state / DEPLOY_TOKEN
    address = arguments.controller or flags.default_controller(state)
    if not token and address == running("controller", state) and os.access(own, os.R_OK):
        token = read_token(str(own))
    fleet, login = find_fleet(state), None
    if fleet.credentials and fleet.tls_for(address) and not arguments.tls_ca:
        from edged.fleet.login import Login  # Only now, since OpenSSL is slow to load.

        login = Login(fleet.credentials)
        tls: Tls = login.tls
        token = ""  # It would replace the certificate, and a hub takes none for deploying.
    else:
        tls = Tls(arguments.tls_ca, arguments.tls_cert, arguments.tls_key)
        token = token or read_token(arguments.token_file)
    wire = Wire(SteadyClock(loop), "edged", token)
    connect, label = connector(loop, address, tls), f"controller {address}"
    client = ControlClient(wire, connect, label, arguments.timeout, answer)
    outcomes: list[object] = []

    async def talk() -> None:
        welcome = await client.welcomed
        if welcome.role != "controller":
            raise EdgedError(f"{label}: it is a {flags.safe(welcome.role)}, not a controller")
        if not welcome.deploys:
            raise EdgedError(f"{label}: it is of a release that cannot deploy: upgrade it")
        if login is not None:
            await login.renew_if_due(client)
        await work(client)

    # A closed link reports nothing, so the work does not fail after Ctrl-C.
    loop.addSystemEventTrigger("before", "shutdown", client.link.close)
    Deferred.fromCoroutine(talk()).addBoth(outcomes.append).addBoth(lambda _: loop.stop())
    loop.run()
    if not outcomes:
        raise KeyboardInterrupt
    if isinstance(outcomes[0], Failure):
        outcomes[0].raiseException()
    return 0


def operate(arguments: argparse.Namespace, name: str, given: Json | None = None) -> Json:
    """Have the controller run one operation, and show its progress."""
    result: Json = {}

    async def ask(channel: ControlChannel) -> None:
        result.update(await perform(channel, name, given, show))

    run_connected(arguments, ask)
    return result


async def change(channel: ControlChannel, **question: Any) -> pb.Answer:
    """Ask for a deploy, a rollback or a removal, and show its progress."""
    try:
        answer = await channel.ask(show, **question)
    except Disconnected as error:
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
    return answer


def show(text: str) -> None:
    stream = sys.stderr if text.startswith("Warning") else sys.stdout
    with suppress(BrokenPipeError):  # A reader that has had enough must not undo a deploy.
        print("\n  | ".join(map(flags.safe, text.split("\n"))), file=stream, flush=True)


def few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 5 else f"{len(names)} computers"
