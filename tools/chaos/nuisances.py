"""Clients that misbehave for a few seconds."""

import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

from edged.net.wire.framing import PREFIX
from tools.chaos.relay import connect
from tools.chaos.traffic import request_bytes

DURATION = 3.0
MB = 10**6

Dial = Callable[[], socket.socket]


def never_reads(dial: Dial) -> None:
    request = request_bytes(1, "echo", bytes(MB))
    _pour([dial() for _ in range(8)], request)


def never_reads_long_outputs(dial: Dial) -> None:
    requests = request_bytes(1, "long") * 1000
    _pour([dial()], requests)


def never_reads_slow_calls(dial: Dial) -> None:
    _pour([dial()], request_bytes(1, "work") * 1000)


def never_reads_slow_calls_with_long_inputs(dial: Dial) -> None:
    _pour([dial() for _ in range(8)], request_bytes(1, "work", bytes(MB)))


def dribbles(dial: Dial) -> None:
    connections = [dial() for _ in range(500)]
    for number in _moments(0.1):
        for connection in connections:
            connection.send(b"\0" if number else PREFIX.pack(MB))


def leaves_frames_unfinished(dial: Dial) -> None:
    most = PREFIX.pack(16 * MB) + bytes(15 * MB)
    for _ in _moments(0.05):
        with suppress(OSError):
            dial().sendall(most)


def makes_up_names(dial: Dial) -> None:
    connection = dial()

    def read() -> None:
        with suppress(OSError):
            while connection.recv(MB):
                pass

    threading.Thread(target=read, daemon=True).start()
    for batch in _moments(0.005):
        names = (f"made-up-{batch}-{number}" for number in range(100))
        connection.sendall(b"".join(request_bytes(1, name) for name in names))


def idles(dial: Dial) -> None:
    for _ in zip(range(150), _moments(0.01), strict=False):
        for _ in range(100):
            dial()


def nothing(dial: Dial) -> None:
    time.sleep(DURATION)


# By the lambda that the well-behaved client calls meanwhile.
NUISANCES: dict[str, dict[str, Callable[[Dial], None]]] = {
    "echo": {
        "nobody misbehaves": nothing,
        "8 send 1 MB inputs and never read": never_reads,
        "1 asks for 1 MB outputs and never reads": never_reads_long_outputs,
        "500 dribble a frame": dribbles,
        "each leaves 15 MB of a frame unfinished": leaves_frames_unfinished,
        "1 floods with made-up names": makes_up_names,
        "up to 15,000 connect and idle": idles,
    },
    "work": {
        "nobody misbehaves": nothing,
        "1 floods that lambda and never reads": never_reads_slow_calls,
        "8 flood it with 1 MB inputs and never read": never_reads_slow_calls_with_long_inputs,
    },
}


def misbehave(nuisance: Callable[[Dial], None], address: str) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with ExitStack() as sockets:
        nuisance(lambda: sockets.enter_context(connect(address, DURATION)))


def _moments(gap: float) -> Iterator[int]:
    end, number = time.monotonic() + DURATION, 0
    while time.monotonic() < end:
        yield number
        number += 1
        time.sleep(gap)


def _pour(connections: list[socket.socket], data: bytes) -> None:
    """Send as much as the daemon will take."""
    left = dict.fromkeys(connections, memoryview(b""))
    for connection in connections:
        connection.setblocking(False)
    for _ in _moments(0.001):
        for connection in connections:
            with suppress(OSError):
                rest = left[connection] or memoryview(data)
                left[connection] = rest[connection.send(rest) :]
