"""Clients that fill all of one daemon's buffers at once, on the wire and over HTTP."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from edged.calls import Request
from edged.net.wire import codec
from tools.chaos.relay import connect

DURATION = 8.0
SIZES = (16 * 2**20 - 100, 8 * 2**20, 2 * 2**20)


def hoard(wire: str, http: str, size: int) -> None:
    """Slow calls, echoes that are never read, and requests that never end."""
    data = bytes(size)

    def frame(name: str) -> bytes:
        # With a client's number, a computer takes the peer for a dispatcher, and gives it more.
        return b"".join(codec.request_frame(1, Request(name, data, size, client=1)))

    def post(name: str) -> bytes:
        head = f"POST /function/{name} HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n\r\n"
        return head.encode() + data

    streams = [(wire, frame(name), True) for name in ("slow", "echo") * 2]
    streams += [(http, post(name), False) for name in ("slow", "echo")]
    streams += [(wire, frame("echo")[:-1], False), (http, post("echo")[:-1], False)]
    with ThreadPoolExecutor(len(streams)) as threads:
        list(threads.map(lambda stream: _keep_sending(*stream), streams))


def _keep_sending(address: str, data: bytes, on_one_connection: bool) -> None:
    end = time.monotonic() + DURATION
    with ExitStack() as sockets:
        while time.monotonic() < end:
            with suppress(OSError):
                connection = sockets.enter_context(connect(address, 1.0))
                connection.sendall(data)
                while on_one_connection and time.monotonic() < end:
                    connection.sendall(data)
            time.sleep(0.05)
