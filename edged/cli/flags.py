"""The flags of the subcommands that talk to daemons."""

import argparse
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from edged.calls import Code
from edged.cli.state import STATE
from edged.client.discovery import default_dispatchers, find_fleet
from edged.client.settings import (
    DEFAULT_DISPATCHER,
    DISPATCHER_VARIABLE,
    LARGEST_FRAME,
    SOFT_TIMEOUT,
    Options,
)
from edged.errors import EdgedError
from edged.files import units
from edged.net.wire.access import CLIENT_TOKEN_VARIABLE, read_token

T = TypeVar("T")

CONTROLLER_VARIABLE = "EDGED_CONTROLLER"
DEFAULT_CONTROLLER = "127.0.0.1:6470"
DEFAULT_COMPUTER = "127.0.0.1:6480"


def checked(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse type that shows the cause of an EdgedError."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except EdgedError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


@checked
def period(text: str) -> float:
    if not 0 < (seconds := units.duration(text)) <= 1e9:
        raise EdgedError(f"{text!r} must be more than 0 and less than 30 years")
    return seconds


def default_controller(state: Path = STATE) -> str:
    given = os.environ.get(CONTROLLER_VARIABLE, "").strip()
    return given or str(find_fleet(state).addresses.get("controller", DEFAULT_CONTROLLER))


def dispatchers(arguments: argparse.Namespace) -> list[str]:
    return vars(arguments).get("dispatcher") or default_dispatchers(arguments.state)


def add_state(parser: "argparse._ActionsContainer") -> None:
    text = "use the fleet of this state folder (default: .edged, or else that of `edged login`)"
    parser.add_argument("--state", type=Path, default=STATE, metavar="DIR", help=text)


def add_access(parser: argparse.ArgumentParser, timeout: float) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("connection")
    add = group.add_argument
    add("--timeout", type=period, default=timeout, metavar="TIME", help="(default: %(default)g s)")
    add("--token-file", metavar="FILE", help=f"the token (default: ${CLIENT_TOKEN_VARIABLE})")
    add("--tls-ca", metavar="FILE", help="use TLS, with daemons that this CA has signed")
    add("--tls-cert", metavar="FILE", help="our own certificate, for mutual TLS")
    add("--tls-key", metavar="FILE", help="its key, unless that is in the same file")
    add_state(group)
    return group


def add_calling(parser: argparse.ArgumentParser) -> None:
    add = add_access(parser, SOFT_TIMEOUT).add_argument
    add(
        "--dispatcher",
        action="append",
        metavar="ADDRESS",
        help="a dispatcher or a computer; repeat it to have others to move on to"
        f" (default: ${DISPATCHER_VARIABLE} or {DEFAULT_DISPATCHER})",
    )
    add(
        "--choose",
        choices=("order", "estimate", "nearest"),
        default="order",
        help="prefer dispatchers in the order given (the default), ask them before each call, or"
        " learn all those of the fleet and use the nearest",
    )
    add("--db", metavar="FILE", help="append a row for each call to this SQLite file")
    add("--client", metavar="NAME", help="our name in those rows (default: HOST/PID)")


def access_options(arguments: argparse.Namespace, address: str) -> Options:
    """With no TLS flag, the fleet's own credentials serve for its own daemons."""
    ca, cert = arguments.tls_ca, arguments.tls_cert
    if not (ca or cert):
        ca, cert = find_fleet(arguments.state).tls_for(address) or (None, None)
    return Options(
        timeout=arguments.timeout,
        token=read_token(arguments.token_file),
        tls_ca=ca,
        tls_cert=cert,
        tls_key=arguments.tls_key,
        max_frame=LARGEST_FRAME,  # The daemon's limit is then the only one.
    )


def calling_options(arguments: argparse.Namespace) -> Options:
    options = access_options(arguments, dispatchers(arguments)[0])
    options |= Options(choose=arguments.choose, db=arguments.db)
    if arguments.client is not None:
        options["name"] = arguments.client
    return options


def read_input(path: str) -> bytes:
    """A file's bytes, or for "-" those of standard input."""
    with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
        data = io.BytesIO()
        while block := file.read(2**20):
            if data.tell() + len(block) > LARGEST_FRAME:
                raise EdgedError(f"{path}: no daemon takes more than 1 GiB")
            data.write(block)
    return data.getvalue()


def safe(text: str) -> str:
    """A peer's text, unable to steer a terminal."""
    if text.isprintable():
        return text
    from edged.files.output import printable

    return printable(text)


def describe_failure(code: Code, message: str, responder: str = "") -> str:
    return safe(f"{code.name}{f' at {responder}' if responder else ''}: {message}")


def restarted(count: int, cause: str) -> str:
    return f"restarted {'once' if count == 1 else f'{count:,} times, last'} because {cause}"
