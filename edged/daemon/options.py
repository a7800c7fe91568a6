"""The flags that all three daemons take."""

import errno
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Protocol

from twisted.python import usage

from edged.errors import EdgedError
from edged.files import units
from edged.files.settings import errors_at, within
from edged.net.http.admission import parse_origin
from edged.net.http.callbacks import AllowedHost, parse_host
from edged.net.wire.access import CLIENT_TOKEN_VARIABLE, NODE_TOKEN_VARIABLE
from edged.net.wire.framing import DEFAULT_MAX_FRAME
from edged.net.wire.link import Connector
from edged.net.wire.server import MAX_CONNECTIONS
from edged.net.wire.tls import Tls
from edged.telemetry.retention import Retention

Rows = list[list[Any]]


def seconds(text: str) -> float:
    if (value := units.duration(text)) == 0:
        raise EdgedError("it must be more than 0")
    return value


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text)):
        raise EdgedError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def memory_size(text: str) -> int | str:
    return text if text == "auto" else within(units.size(text), maximum=2**60, positive=True)


def frame_size(text: str) -> int:
    if not 2**16 <= (value := units.size(text)) <= 2**30:
        raise EdgedError("it must be from 64 KiB to 1 GiB")
    return value


class Machine(Protocol):
    """What a daemon needs of a machine that has a certificate from its fleet's hub."""

    host: str  # At which others reach it, if it is the hub.

    @property
    def tls(self) -> Tls: ...

    def port(self, role: str, inner: Any) -> Any: ...

    def connector(self, name: str, address: str) -> Connector: ...

    def relay_for(self, relay: Any) -> None: ...


class DaemonOptions(usage.Options):
    role = ""
    tls_connections = 1024  # OpenSSL keeps 40 kB for each, and 130 kB after a long frame.
    parsers: ClassVar[dict[str, Callable[[str], object]]] = {
        "retention": Retention.parse,
        "max-frame": frame_size,
        "max-upload": units.size,
        "max-connections": count,
    }
    optParameters: ClassVar[Rows] = [
        ["name", None, None, "Name in records and responses. [default: the address]"],
        ["advertise", None, None, "Address at which others reach this daemon."],
        ["http", None, None, "Also serve HTTP at this address."],
        ["https", None, None, "Also serve HTTPS at this address. --http is then plain."],
        ["retention", None, None, "Keep this much: 500MB or 7d."],
        ["max-frame", None, "16MiB", "Longest frame or HTTP body."],
        ["max-upload", None, None, "Longest body for a server or a job. [default: 2GiB]"],
        ["max-connections", None, None, "Most peers at once. [default: 16384; fewer with TLS]"],
        ["token-file", None, None, f"The clients' token. [default: ${CLIENT_TOKEN_VARIABLE}]"],
        ["node-token-file", None, None, f"The daemons' token. [default: ${NODE_TOKEN_VARIABLE}]"],
        ["tls-cert", None, None, "Listen with TLS, showing this PEM certificate."],
        ["tls-key", None, None, "Its key, unless that is in the same file."],
        ["tls-ca", None, None, "Connect with TLS, to peers that this CA has signed."],
    ]
    optFlags: ClassVar[Rows] = [
        ["no-db", None, "Record nothing."],
        ["tls-mutual", None, "Accept only peers that --tls-ca has signed."],
        ["insecure", None, "Allow listening beyond loopback without a token."],
    ]

    origins: tuple[bytes, ...] = ()
    machine: Machine | None = None  # Set by `edged up`, on a hub or a joined machine.
    any_port = False  # Whether a free port will do if that of --listen is taken.

    def opt_cors(self, origin: str) -> None:
        """An origin whose web pages may call over HTTP, or * for any. Repeat it for each."""
        try:
            self.origins += (parse_origin(origin),)
        except EdgedError as error:
            raise EdgedError(f"--cors: {error}") from error

    def parseOptions(self, options: Any = None) -> None:
        self.words: list[str] = list(options or ())
        try:
            usage.Options.parseOptions(self, options)
        except (usage.UsageError, EdgedError) as error:
            # twistd would bury the cause under pages of help.
            sys.exit(f"edged-{self.role}: {error} (see twistd edged-{self.role} --help)")

    def postOptions(self) -> None:
        for flag, parse in self.parsers.items():
            if isinstance(self[flag], str):
                try:
                    self[flag] = parse(self[flag])
                except EdgedError as error:
                    raise EdgedError(f"--{flag}: {error}") from error
        if self.origins and not (self["http"] or self["https"]):
            raise EdgedError("--cors needs --http")
        if self["https"] and not (self["tls-cert"] or self.machine):
            raise EdgedError("--https needs --tls-cert")
        if self["https"] and self.get("processes", 1) > 1:
            raise EdgedError("--https does not go with --processes: with --tls-cert, use --http")
        if self["max-upload"] is None:  # Whoever lowers --max-frame means to limit bodies.
            self["max-upload"] = 2**31 if self["max-frame"] >= DEFAULT_MAX_FRAME else 0
        if self["max-connections"] is None:
            has_tls = self["tls-cert"] or self.machine
            self["max-connections"] = self.tls_connections if has_tls else MAX_CONNECTIONS
        twistd = self.parent
        if twistd is not None and twistd.get("nodaemon") and twistd.get("pidfile") == "twistd.pid":
            # Otherwise a second daemon could not run in the foreground in the same folder.
            twistd["pidfile"] = ""
        if twistd is not None and twistd.get("pidfile") and _is_full(twistd):
            print(f"edged-{self.role}: the disk is full, so there is no pid file", file=sys.stderr)
            twistd["pidfile"] = ""


class CallbackOptions(DaemonOptions):
    callback_hosts: tuple[AllowedHost, ...] = ()

    def opt_callback_host(self, host: str) -> None:
        """HOST, HOST:PORT or *.DOMAIN, to which callbacks may go. Repeat it for each."""
        with errors_at("--callback-host"):
            self.callback_hosts += (parse_host(host),)


def _is_full(twistd: usage.Options) -> bool:
    """Whether the pid file would find no room, for which twistd would not start."""
    try:
        with tempfile.TemporaryFile(dir=Path(twistd["rundir"], twistd["pidfile"]).parent) as trial:
            os.write(trial.fileno(), b"pid")
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return False


def place_parameters(role: str, port: int) -> Rows:
    return [
        ["listen", None, f"127.0.0.1:{port}", "HOST:PORT, [V6]:PORT or a Twisted endpoint."],
        ["db", None, f"{role}.db", "SQLite file for the records."],
    ]
