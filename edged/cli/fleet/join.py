"""`edged join`: make this machine a computer of a hub's fleet."""

import argparse
import shutil
import socket
import sys
from pathlib import Path

from edged.cli.fleet import up, up_settings
from edged.cli.state import SETTINGS
from edged.client.discovery import CA, IDENTITY
from edged.errors import EdgedError
from edged.fleet import certificates
from edged.fleet.codes import PREFIX, JoinCode, parse_code
from edged.fleet.credentials import Credentials
from edged.fleet.joining import join


def add_code(parser: argparse.ArgumentParser) -> None:
    text = "from `edged invite`; without it, or with -, it is read from standard input"
    parser.add_argument("code", metavar="CODE", nargs="?", default="-", help=text)


def read_code(given: str, admin: bool) -> JoinCode:
    if given == "-":
        if sys.stdin is not None and sys.stdin.isatty():
            print("Paste the code: ", end="", file=sys.stderr, flush=True)
            given = sys.stdin.readline()
        else:
            given = sys.stdin.buffer.read(4096).decode(errors="replace") if sys.stdin else ""
    if (code := parse_code(given)).admin != admin:
        kind, command = ("a machine's", "join") if admin else ("an administrator's", "login")
        raise EdgedError(f"that is {kind} code: give it to `edged {command}`")
    return code


def host_name() -> str:
    return (
        "".join(c for c in socket.gethostname().partition(".")[0] if c not in "(/")[:48] or "edge"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code(parser)
    up.add_start_flags(parser)
    up_settings.add_flags(parser, joining=True)


def run(arguments: argparse.Namespace) -> int:
    if (arguments.http or "").startswith(PREFIX) and ":" not in arguments.http:  # --http CODE
        arguments.code, arguments.http = arguments.http, up_settings.KNOWN["http"].default
    code, folder = read_code(arguments.code, admin=False), arguments.state
    is_new = not folder.exists()
    try:
        up.claim(folder)
        _check_folder(folder, code)
        name, arguments.name = arguments.name, None  # The certificate keeps it.
        _, text = up_settings.settle(arguments)
        join(code, folder / IDENTITY, name=name or host_name(), exact=bool(name))
    except BaseException:
        if is_new:  # Or later commands here would take it for their fleet.
            shutil.rmtree(folder, ignore_errors=True)
        raise
    (folder / SETTINGS).write_text(text, encoding="utf-8")
    return up.start(arguments)


def _check_folder(folder: Path, code: JoinCode) -> None:
    """What is deployed there must not be served to another fleet."""
    if (folder / "controller.db").exists():
        raise EdgedError(f"{folder} belongs to an `edged up` of its own: name another --state")
    if (folder / IDENTITY / CA).exists():
        authority = Credentials(folder / IDENTITY).authority
        if certificates.fingerprint(authority) != code.fingerprint:
            raise EdgedError(f"{folder} belongs to another fleet: name another --state")
