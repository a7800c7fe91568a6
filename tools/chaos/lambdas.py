"""Functions and a server that misbehave as their input says. Each computer gets a copy."""

import hashlib
import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import edged

SALT = b"accepted"  # A reload that is to be refused changes it.
CHUNKS = 6


def answer(data: bytes) -> bytes:
    """No part of it could pass for a part of another input's."""
    return hashlib.shake_128(SALT + data).digest(CHUNKS * len(data))


def function(data: bytes) -> bytes:
    wish = data.partition(b" ")[0]
    if wish == b"fork" and os.fork() == 0:
        return b"the child's answer"
    if wish == b"exit":
        sys.exit("asked to")
    if wish == b"crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if wish == b"hang":
        _wait(3600)
    if wish == b"raise":
        raise ValueError("asked to")
    return answer(data)


def versioned(data: bytes) -> bytes:
    """Where it is deployed, its folder is named after its version."""
    return answer(data) + os.path.basename(os.getcwd()).encode()


def nested(data: bytes) -> bytes:
    return b"".join(result.output for result in edged.map("function", [data, data])[1:])


def tick(request: edged.Request) -> bytes:
    with open(os.environ["TICKS"], "a") as file:
        print(request.headers["X-Call-Id"], time.time(), file=file)
    return b""


def batched(inputs: list[bytes]) -> list[bytes]:
    _wait(0.005)
    return [function(data) for data in inputs]


def streamed(data: bytes) -> Iterator[bytes]:
    whole = answer(data)
    for start in range(0, len(whole), len(data)):
        yield whole[start : start + len(data)]
        function(data)
        _wait(0.002)


class _Server(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        data = self.rfile.read(int(self.headers["Content-Length"]))
        output = answer(data)
        self.send_response_only(200)
        # Without a length, only the way in which the connection ends tells a whole from a part.
        if len(data) % 2:
            self.send_header("Connection", "close")
        else:
            self.send_header("Content-Length", str(len(output)))
        self.end_headers()
        if data.startswith(b"reset "):
            self.wfile.write(output[: len(output) // 2])
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            os.close(self.connection.detach())
            self.close_connection = True
        else:
            self.wfile.write(output)


def _wait(seconds: float) -> None:
    select.select([], [], [], seconds)  # Under libfaketime, time.sleep fails.


def serve() -> None:
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), _Server)
    server.handle_error = lambda *_: None  # type: ignore[method-assign]  # Callers leave.
    server.serve_forever()
