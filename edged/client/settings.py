"""Defines and checks the options of all three clients."""

import math
import os
import socket
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, TypedDict

from edged.calls import DEFAULT_TIMEOUT, quoted
from edged.errors import EdgedError
from edged.files.text import StrPath
from edged.net.wire import codec
from edged.net.wire.access import read_token
from edged.net.wire.address import parse_address
from edged.net.wire.framing import DEFAULT_MAX_FRAME

DISPATCHER_VARIABLE = "EDGED_DISPATCHER"
DEFAULT_DISPATCHER = "127.0.0.1:6475"
LARGEST_FRAME = 2**30


class _Default(float):
    """A timeout that nobody chose, so that a lambda's own may replace it."""


SOFT_TIMEOUT = _Default(DEFAULT_TIMEOUT)

Addresses = str | Iterable[str] | None


class Options(TypedDict, total=False):
    """The keywords of `Settings`, for the clients' signatures."""

    timeout: float
    choose: Literal["order", "estimate", "nearest"]
    token: str | None
    tls_ca: StrPath | None
    tls_cert: StrPath | None
    tls_key: StrPath | None
    db: StrPath | None
    name: str
    max_frame: int


@dataclass
class Settings:
    dispatchers: Addresses = None
    _: KW_ONLY
    timeout: float = SOFT_TIMEOUT
    choose: str = "order"
    token: str | None = field(default=None, repr=False)
    tls_ca: StrPath | None = None
    tls_cert: StrPath | None = None
    tls_key: StrPath | None = None
    db: StrPath | None = None
    name: str = field(default_factory=lambda: f"{socket.gethostname()}/{os.getpid()}")
    max_frame: int = DEFAULT_MAX_FRAME

    def __post_init__(self) -> None:
        self.addresses = _addresses(self.dispatchers)
        self.token = read_token(None) if self.token is None else self.token.strip()
        check_timeout(self.timeout)
        self.soft = isinstance(self.timeout, _Default)
        if not self.token.isprintable():
            raise EdgedError("a token is one line of printable characters")
        if self.choose not in ("order", "estimate", "nearest"):
            raise EdgedError(
                f'choose must be "order", "estimate" or "nearest", not {self.choose!r}'
            )
        if self.tls_cert and not self.tls_ca:
            raise EdgedError("a TLS certificate needs the CA that signed the daemons' (--tls-ca)")
        if self.tls_key and not self.tls_cert:
            raise EdgedError("a TLS key needs its certificate (--tls-cert)")
        if not codec.is_name(self.name):
            raise EdgedError(f"the client's name {quoted(self.name)} is empty, long or unprintable")
        if not 2**16 <= self.max_frame <= LARGEST_FRAME:
            raise EdgedError("max_frame must be from 64 KiB to 1 GiB")

    @property
    def tls_files(self) -> list[str | None]:
        files = self.tls_ca, self.tls_cert, self.tls_key
        return [os.fspath(file) if file else None for file in files]


def check_timeout(seconds: float) -> float:
    if not 0 < seconds < math.inf:
        raise EdgedError(f"a timeout must be finite and more than 0 seconds, not {seconds}")
    return seconds


def _addresses(given: Addresses) -> list[str]:
    if given is None:
        given = os.environ.get(DISPATCHER_VARIABLE, "").strip() or DEFAULT_DISPATCHER
    texts = given.split(",") if isinstance(given, str) else given
    addresses = list(dict.fromkeys(parse_address(text.strip()).text for text in texts))
    if not addresses:
        raise EdgedError("the list of dispatchers is empty")
    return addresses
