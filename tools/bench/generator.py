"""Closed-loop load at a few microseconds a call, so that it is not what gets measured."""

import json
import re
import resource
import select
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from edged.calls import Buffer
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.framing import PREFIX, FrameReader
from tools.bench.rig import REST, Rig, Server, program
from tools.launching import wait_until

_LONG_READ = 2**20
_POST = 'wrk.method = "POST"\nwrk.body = string.rep("x", 100)\n'
_TELL_P99 = 'function done(_, latency) print("p99 " .. latency:percentile(99)) end\n'


@dataclass(frozen=True)
class Measure:
    calls: int
    seconds: float
    cpu: float  # The server's.
    own_cpu: float
    p99: float = 0.0  # Seconds; only `wrk` measures it.

    @property
    def rate(self) -> float:
        return self.calls / self.seconds

    @property
    def cpu_a_call(self) -> float:
        return self.cpu / self.calls


def connect(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def ask(port: int, frame: pb.Frame) -> pb.Frame:
    reader = FrameReader()
    with connect(port) as connection:
        connection.settimeout(60)
        connection.sendall(codec.control_frame(frame))
        while data := connection.recv(2**16):
            for encoded in reader.feed(data):
                return codec.decode(encoded)[0]
    raise EdgedError(f"port {port} hung up")


def status(server: Server) -> Any:
    return json.loads(ask(server.port, pb.Frame(status_request=pb.Empty())).status.json)


def wait_serving(server: Server, name: str) -> None:
    dry = pb.Frame(id=1, request=pb.LambdaRequest(name=name, dry=True))
    wait_until(lambda: ask(server.port, dry).response.code == pb.OK, f"lambda {name}")


def closed_loop(
    server: Server,
    name: str,
    size: int,
    seconds: float,
    connections: int = 1,
    each: int = 1,
    observe: Callable[[int, pb.LambdaResponse], object] | None = None,
) -> Measure:
    """Keeps `each` calls in flight on every connection. Any answer but OK is an error."""
    request = pb.LambdaRequest(name=name, input=bytes(size))
    frames = [codec.control_frame(pb.Frame(id=n + 1, request=request)) for n in range(each)]
    read_size = 2**16 if size < 2**16 else min(size + PREFIX.size + 1024, _LONG_READ)
    with ExitStack() as stack:
        poller = stack.enter_context(select.epoll())
        peers = {}
        for _ in range(connections):
            connection = stack.enter_context(connect(server.port))
            poller.register(connection, select.EPOLLIN)
            peers[connection.fileno()] = connection, FrameReader()
        cpu, own_cpu, started = server.cpu(), time.process_time(), time.monotonic()
        for connection, _ in peers.values():
            connection.sendall(b"".join(frames))
        calls, in_flight = 0, connections * each
        while in_flight:
            events = poller.poll(30)
            if not events:
                raise EdgedError("no answer for 30 s")
            more = time.monotonic() < started + seconds
            for descriptor, _ in events:
                connection, reader = peers[descriptor]
                if not (data := connection.recv(read_size)):
                    raise EdgedError("the server hung up")
                again = [frames[_check(f, descriptor, observe) - 1] for f in reader.feed(data)]
                calls += len(again)
                if not more:
                    in_flight -= len(again)
                elif again:
                    connection.sendall(b"".join(again))
        elapsed = time.monotonic() - started
        return Measure(calls, elapsed, server.cpu() - cpu, time.process_time() - own_cpu)


def wrk(
    rig: Rig,
    server: Server,
    path: str,
    connections: int,
    seconds: float,
    cores: set[int] = REST,
    script: str = _POST,
) -> Measure:
    """Posts 100 B over HTTP, or what a script in Lua says."""
    script = rig.write("post.lua", script + _TELL_P99)
    command = [
        *("taskset", "-c", ",".join(map(str, cores)), program("wrk"), "-t1", f"-c{connections}"),
        *(f"-d{max(1, round(seconds))}", "-s", script, f"http://{server.address}{path}"),
    ]
    cpu, before = server.cpu(), resource.getrusage(resource.RUSAGE_CHILDREN)
    report = subprocess.check_output(command, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    found = re.search(r"(\d+) requests in .*Requests/sec: +([\d.]+).*p99 (\d+)", report, re.DOTALL)
    if found is None or "Non-2xx" in report or "Socket errors" in report:
        raise EdgedError(f"wrk did not run cleanly: {report}")
    own = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    calls, rate, p99 = int(found[1]), float(found[2]), int(found[3]) / 1e6
    return Measure(calls, calls / rate, server.cpu() - cpu, own, p99)


def _check(
    encoded: Buffer, descriptor: int, observe: Callable[[int, pb.LambdaResponse], object] | None
) -> int:
    frame = codec.decode(encoded)[0]
    if frame.response.code != pb.OK:
        raise EdgedError(f"a call failed: {frame.response.message}")
    if observe is not None:
        observe(descriptor, frame.response)
    return frame.id
