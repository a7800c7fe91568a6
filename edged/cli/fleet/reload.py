"""`edged reload`: have a computer on this machine read its file again, and wait for the outcome."""

import argparse
import socket
import time
from contextlib import suppress

from edged.computer.reloading import ALL, CHANGED, DONE, peer_of, socket_name
from edged.errors import EdgedError
from edged.files.output import printable
from edged.files.text import read_text

START_TIME = 30.0  # For a computer that has only just been started to open its socket.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("process", metavar="PID", help="the computer's process id, or its pidfile")
    parser.add_argument(
        "--all",
        action="store_true",
        help="replace the workers of unchanged lambdas too, as after a change of data or packages",
    )


def run(arguments: argparse.Namespace) -> int:
    given = arguments.process
    text = given if given.isdecimal() else read_text(given).strip()
    if not text.isdecimal():
        raise EdgedError(f"{given} does not hold a process id")
    with _connect(int(text)) as connection, connection.makefile("rb") as answer:
        with suppress(BrokenPipeError):  # It has answered already.
            connection.sendall(ALL if arguments.all else CHANGED)
        outcome = answer.readline(65536).decode(errors="replace").strip()
    if outcome != DONE:
        raise EdgedError(printable(outcome) or "the computer ended before it had reloaded")
    print(outcome)
    return 0


def _connect(pid: int) -> socket.socket:
    give_up_at = time.monotonic() + START_TIME
    while True:
        try:
            name = socket_name(pid)
            with open(f"/proc/{pid}/cmdline", "rb") as command:
                may_be_starting = b"edged-computer" in command.read()
        except FileNotFoundError:
            raise EdgedError(f"there is no process {pid}") from None
        connection = socket.socket(socket.AF_UNIX)
        if connection.connect_ex(name) == 0 and peer_of(connection)[0] == pid:
            return connection
        connection.close()
        if not may_be_starting or time.monotonic() > give_up_at:
            raise EdgedError(f"process {pid} is no computer, or is too old for `edged reload`")
        time.sleep(0.05)
