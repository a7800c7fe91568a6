"""A call and its answer, and the one interface through which calls travel.

Dispatchers, computers, connections and simulated network paths are all a `Handler`, so the same
logic runs over TCP and in virtual time.
"""

import itertools
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import NamedTuple, Protocol

from edged.calls.inflow import Inflow
from edged.errors import Code as Code
from edged.system.clock import Cancellable

DEFAULT_TIMEOUT = 30.0
MAX_DEPTH = 8  # Of nested calls, below a client's.
MAX_MODELS = 32  # Names of one lambda.
MAX_OUTPUT = 16 * 2**20 - 8192  # Of a real lambda. With the rest, it fits a default frame.

Buffer = bytes | memoryview


# Enum attribute lookups are slow enough to show in a profile of the call path.
OK = Code.OK
CODE_NAMES = {code: code.name for code in Code}


class Loss(Enum):
    """How far a call had gone when its connection failed."""

    UNSENT = "unsent"
    SENT = "sent"


class Http(NamedTuple):
    """The rest of an HTTP request, whose body is the input."""

    method: bytes = b"POST"
    target: bytes = b""  # The path after the lambda's name, and the query, as they were written.
    headers: bytes = b""  # Whole lines, with none that is hop-by-hop.


class Key(NamedTuple):
    """An application's API key. A name can be used again, and a digest cannot."""

    name: str
    digest: str
    lambdas: tuple[str, ...] = ()  # Patterns of those that it may call; none means all.
    rate: float | None = None  # Calls a second.
    expires: float | None = None  # In Unix time.


class JobRequest(NamedTuple):
    """Asks a dispatcher about a job. The `Request` that carries it has an empty name."""

    action: str  # "submit", "show", "result", "cancel" or "retry".
    name: str = ""  # The lambda of a new job. Its input is the request's.
    id: int = 0
    wait: float = 0.0  # For a result.
    idempotency_key: str = ""
    callback_url: str = ""
    timeout: float = 0.0  # For each attempt of a new job; 0 leaves it to the lambda.
    no_retry: bool = False


class Chain(NamedTuple):
    """How a nested call came about."""

    parent_id: int
    callers: tuple[str, ...]  # The lambdas that wait for it, the outermost first.


class Source(Protocol):
    def grant(self, size: int) -> None:
        """Allow so many more bytes of a stream. Even 0 shows that its reader is reading."""


class Outlet(Protocol):
    """Where a caller takes a stream. `edged.calls.streams` has the rules."""

    def open(self, head: "Response", source: Source) -> None:
        """Called once, before the first chunk, and never before `handle` has returned."""

    def write(self, chunk: Buffer) -> None: ...


@dataclass(slots=True)
class Request:
    name: str
    input: bytes | memoryview
    size: int  # len(input), except in virtual time, where no bytes are carried.
    call_id: int = 0  # 0 lets the first daemon choose one.
    timeout: float = 0.0  # Seconds left; 0 means the daemon's default.
    dry: bool = False
    no_retry: bool = False  # Once the call may have run, it must not be sent again.
    client: int = 0  # Set by the daemon: the same for calls that share a turn in its queues.
    soft: bool = False  # The timeout is a default: a lambda's own, or a stream, may outlast it.
    http: Http | None = None  # If the call came over HTTP.
    outlet: Outlet | None = None  # If the caller takes a stream.
    key: Key | None = None  # That the dispatcher admitted it with. Not on the wire.
    job: JobRequest | None = None
    background: bool = False  # A job's run, which waits behind ordinary calls at the computer.
    inflow: Inflow | None = None  # In place of `input`. Such a call is sent to one computer only.
    file: Path | None = None  # Likewise, once a computer has saved it.
    chain: Chain | None = None  # If a lambda made the call.
    affinity: int = 0  # Calls with the same, unless it is 0, prefer one computer and instance.

    @property
    def depth(self) -> int:
        return len(self.chain.callers) if self.chain else 0


@dataclass(slots=True)
class Response:
    code: Code
    output: bytes | memoryview = b""
    size: int = 0  # len(output), as in Request.
    responder: str = ""
    processing_time: float = 0.0
    load: float = 0.0
    service_time: float = 0.0  # From getting a worker to the end, however busy the cores were.
    backlog: float = 0.0  # Seconds of one core that the calls left behind are expected to need.
    present: int = 0  # How many calls were left behind, running or waiting.
    estimate: float = 0.0
    peers: int = 0  # How many of `present` are calls of this lambda.
    rivals: int = 0  # How many of the others have a worker, and so want a core.
    served: int = 0  # How many calls of this lambda the computer has finished, this one included.
    room: int = 0  # How many of them lately ran at once, if memory kept workers idle; else 0.
    cores: int = 0  # The cores that its lambdas share; 0 if no more than an offer states.
    message: str = ""
    not_run: bool = False  # With UNAVAILABLE: the call is certain not to have run.
    loss: Loss | None = None  # Set by the caller's own connection; never on the wire.
    lapsed: bool = False  # With UNKNOWN_LAMBDA: its computers have just gone. Not on the wire.
    final: bool = False  # A failure that must not be retried.
    suspect: bool = False  # The input may have hung or ended a server: one more run will tell.
    status: int = 0  # Of the lambda's own HTTP answer. Then even a failure has an output.
    headers: bytes = b""  # Of that answer, as in `Http`.
    length: int | None = None  # Of that answer's body, where it is streamed or left out.
    cold_start: float = 0.0  # How much of `processing_time` was a wait for the lambda to start.


Reply = Callable[[Response], None]


class Handler(Protocol):
    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        """Call `reply` exactly once, unless the result is cancelled first.

        `reply` may be called before this returns, and the result is then None. Cancelling after
        the reply does nothing. The handler may change `request`, and the caller the response.
        """


@dataclass(frozen=True, slots=True)
class Offer:
    """A lambda on one computer."""

    name: str
    cores: float = 1.0  # How many of its calls can run at once at full speed.
    workers: int = 1  # How many can run at once at all.
    retry: bool = True  # Whether a call that may have run can be sent again.
    http: bool = False  # Whether it takes whole HTTP requests, of any method, path and query.
    timeout: float = 0.0  # What a soft deadline grows to, if its calls may outlast the default.
    revision: int = 0  # Grows with each deploy or rollback of it; 0 for a computer's own lambda.
    ready: bool = True  # False while it has no live worker: it is then the last to be called.
    footprint: int = 0  # Of a deployed lambda, as declared or as measured before it was offered.
    start_up: float = 0.0  # Likewise.
    hedge: bool = False  # Whether a late call may also be sent to a second computer.
    models: tuple[str, ...] = ()  # The names under which /v1 finds it.


@dataclass(frozen=True, slots=True)
class Announcement:
    """What a computer says of itself."""

    name: str
    address: str
    offers: tuple[Offer, ...]


def call_ids() -> Iterator[int]:
    """Identifiers that fit SQLite's integers, from a random start so that callers do not clash."""
    return itertools.count(1 + secrets.randbits(62))


def client_behind(connection: int, client: int) -> int:
    """A computer's number for a client of the dispatcher at the far end of a connection."""
    return client << 32 | connection


def quoted(text: str) -> str:
    """A peer's text, made short and printable enough for a message or a log."""
    return repr(text if len(text) <= 128 else text[:128] + "...")
