"""Real twistd daemons for tests, and a bare socket that speaks the wire format to them."""

import fcntl
import json
import os
import signal
import socket
import sqlite3
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from twisted.trial import unittest

from edged.net.wire import edged_pb2 as pb

ROOT = Path(__file__).resolve().parents[2]
TWISTD = [sys.executable, str(Path(sys.executable).with_name("twistd"))]
ECHO = '[lambdas.echo]\nkind = "echo"\n'
PATIENCE = 30.0
# A function's is logged under its call, or as what it printed.
OWN_TRACEBACK = r"(?m)^(?!.*( call \d+: |output_log#|output_log#)).*Traceback"


def simulated(seconds, cores=1, name="work", extra=""):
    """The configuration of a computer whose one lambda takes so long."""
    return (
        f"[processor]\ncores = {cores}\nspeed = 1e9\n"
        f'[lambdas.{name}]\nkind = "simulated"\noperations = {seconds * 1e9}\n{extra}\n'
    )


_ports = iter(range(10_000, 30_000))
_claims = os.open(
    Path(tempfile.gettempdir(), f"edged-ports-{os.getuid()}"), os.O_RDWR | os.O_CREAT, 0o600
)


def free_address():
    """Below the ephemeral range, so that no outgoing connection takes it meanwhile.

    A lock on the port's byte of a shared file keeps it from other test processes.
    """
    for port in _ports:
        with socket.socket() as probe:
            try:
                fcntl.lockf(_claims, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return f"127.0.0.1:{port}"
    raise AssertionError("no free port")


def wait_until(condition, what="the condition"):
    give_up_at = time.monotonic() + PATIENCE
    while not (result := condition()):
        if time.monotonic() > give_up_at:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return result


def clean_environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith("EDGED_")} | extra


class Peer:
    """A blocking connection that knows only what schema/edged.proto says."""

    def __init__(self, address, token=None, wrap=lambda bare: bare):
        host, _, port = address.rpartition(":")
        self.socket = wrap(socket.create_connection((host.strip("[]"), int(port)), PATIENCE))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self.socket.makefile("rb")
        self._last_id = 0
        if token is not None:
            self.send(pb.Frame(hello=pb.Hello(token=token)))
            self.welcome = self.receive()

    def close(self):
        self._stream.close()
        self.socket.close()

    def send(self, frame):
        data = frame.SerializeToString()
        self.socket.sendall(struct.pack(">I", len(data)) + data)

    def receive(self):
        """The next frame other than a pong, or None when the daemon has closed."""
        while prefix := self._stream.read(4):
            frame = pb.Frame.FromString(self._stream.read(struct.unpack(">I", prefix)[0]))
            if not frame.HasField("pong"):
                return frame
        return None

    def request(self, name, data=b"", **fields):
        self._last_id += 1
        request = pb.LambdaRequest(name=name, input=data, **fields)
        self.send(pb.Frame(id=self._last_id, request=request))
        return self._last_id

    def call(self, name, data=b"", **fields):
        self.request(name, data, **fields)
        return self.receive().response

    def status(self):
        self.send(pb.Frame(status_request=pb.Empty()))
        while (frame := self.receive()).HasField("announcement"):  # One that said hello gets these.
            pass
        return json.loads(frame.status.json)


class Daemon:
    def __init__(self, folder, role, name, flags, env):
        self.name = name
        self.address = free_address()
        self.db = folder / f"{name}.db"
        self.log_path = folder / f"{name}.log"
        self.process = None
        self._folder = folder
        self._env = clean_environment(**env)
        self.command = [
            *(*TWISTD, "-n", f"edged-{role}", "--listen", self.address),
            *("--name", name, "--db", str(self.db), *map(str, flags)),
        ]

    def start(self, wait=True):
        self._starts = self.log().count(" listening on ") + 1
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                self.command, cwd=self._folder, env=self._env, stdout=log, stderr=log
            )
        return self.wait_started() if wait else self

    def wait_started(self):
        def started():
            assert self.process.poll() is None, f"{self.name} exited:\n{self.log()}"
            return self.log().count(" listening on ") >= self._starts

        wait_until(started, f"{self.name} to start")
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self):
        self.signal(signal.SIGTERM)
        return self.process.wait(2 * PATIENCE)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def log(self):
        return self.log_path.read_text() if self.log_path.exists() else ""

    def status(self, token=None):
        with closing(Peer(self.address, token)) as peer:
            return peer.status()

    def wait_for_computers(self, *names, token=None):
        def reachable():
            computers = self.status(token)["computers"]
            return {c["name"] for c in computers if c.get("reachable", True) and c["lambdas"]}

        wait_until(lambda: reachable() == set(names), f"{self.name} to know exactly {names}")

    def query(self, sql, *parameters):
        with closing(sqlite3.connect(self.db)) as connection:
            return connection.execute(sql, parameters).fetchall()


class DaemonTestCase(unittest.TestCase):
    """Each daemon is killed after the test, which fails if it logged a traceback."""

    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def daemon(self, role, name, *flags, env=None, start=True, wait=True):
        daemon = Daemon(self.folder, role, name, flags, env or {})
        self.addCleanup(lambda: self.assertNotRegex(daemon.log(), OWN_TRACEBACK))
        self.addCleanup(daemon.kill)
        return daemon.start(wait) if start else daemon

    def controller(self, *flags, name="controller", **how):
        return self.daemon("controller", name, *flags, **how)

    def dispatcher(self, *flags, name="dispatcher", **how):
        return self.daemon("dispatcher", name, *flags, **how)

    def computer(self, name, config=ECHO, *flags, **how):
        path = self.folder / f"{name}.toml"
        path.write_text(config)
        return self.daemon("computer", name, "--config", path, *flags, **how)

    def peer(self, daemon, token=None):
        peer = Peer(daemon.address, token)
        self.addCleanup(peer.close)
        return peer
