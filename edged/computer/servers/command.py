"""An instance that runs a server's command: it picks a port, waits for it, and ends the server."""

import os
import socket
import sys
from typing import Any
from urllib.parse import quote

from twisted.logger import Logger

from edged.calls import OK, Response
from edged.computer.capacity import Capacity
from edged.computer.instances.spec import Owner
from edged.computer.runner import Job
from edged.computer.server_config import Command, ServerLambda
from edged.computer.servers.instance import NOMINAL_MEMORY, UrlServer
from edged.computer.servers.nested import URL_VARIABLE, NestedPort
from edged.computer.servers.probes import HangWatch, Prober
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.output_log import OutputLog
from edged.errors import EdgedError
from edged.net.http.url import Url
from edged.system import process_tree
from edged.system.child import Child
from edged.system.clock import Timer
from edged.system.memory import tree_memory

LOOPBACK = "127.0.0.1"
STOP_GRACE = 5.0  # From SIGTERM to the end of the whole tree.
_PROBE_GAPS = (0.005, 0.25)  # Within these, a twentieth of the wait so far.

_ports: set[int] = set()  # Given to a server that may not have bound it yet.
log = Logger()


class CommandServer(UrlServer):
    def __init__(
        self,
        pool: Owner,
        settings: ServerLambda,
        capacity: Capacity,
        context: ProcessContext,
        output_log: OutputLog,
        reactor: Any,
    ) -> None:
        assert isinstance(settings.server, Command)
        port = _free_port()
        url = Url(False, LOOPBACK, port, f"{LOOPBACK}:{port}")
        super().__init__(pool, settings, capacity, reactor, url)
        self.child = Child(reactor, output_log.feed, self._exited)
        self._command = settings.server
        self._context = context
        self._output_log = output_log
        client = self._client
        # On loopback only a full backlog delays a connection, and that is a queue like any other.
        client.connect_timeout = client.timeout
        client.on_refused = self._refused
        client.is_dying = lambda: process_tree.is_dying(self.child.pid)
        self._prober = Prober(reactor, client, self._command.ready)
        self._hang_watch = HangWatch(client, self._prober, self._hung)
        self._port: NestedPort | None = None
        self._waiting_since: float | None = None  # For it to be ready.
        self._next_probe = Timer(client.clock)
        self._time_limit = Timer(client.clock)
        self._why_unready = f"nothing listens on {url.authority}; does the command use {{port}}?"

    def start(self) -> None:
        context, environment = self._context, self._output_log.environment
        port = self._client.url.port
        prefix = f"/function/{quote(self._output_log.name)}"

        def filled(text: str) -> str:
            return text.replace("{port}", str(port)).replace("{prefix}", prefix)

        variables = (
            {"PYTHONUNBUFFERED": "1"} | context.environment(environment) | {"PORT": str(port)}
        )
        variables |= {n: filled(v) for n, v in environment.values if n not in environment.verbatim}
        programs = os.path.dirname(context.python or sys.executable)
        variables["PATH"] = os.pathsep.join([programs, variables.get("PATH", os.defpath)])
        folder = str(context.folder or self._command.folder)
        command = process_tree.command(list(map(filled, self._command.arguments)), folder)
        try:
            if context.dispatch is not None:
                self._port = NestedPort(self, context.dispatch)
                variables[URL_VARIABLE] = dict(environment.values).get(URL_VARIABLE, self._port.url)
            with context.cores.confining(self.child):
                self.child.spawn(command, variables)
        except OSError as error:
            self._finish(f"could not be started: {error.strerror}")
        except EdgedError as error:
            self._finish(f"could not be started: {error}")
        else:
            self._await_readiness()

    def run(self, jobs: list[Job], now: float) -> None:
        if self._port is not None:
            self._port.running[jobs[0].request.call_id] = jobs[0]
        super().run(jobs, now)

    def _done(
        self, job: Job, began: float, entry: tuple[float, int] | None, response: Response
    ) -> None:
        if self._port is not None:
            self._port.leave(job)
        super()._done(job, began, entry, response)

    def memory(self) -> int:
        return max(NOMINAL_MEMORY, tree_memory(self.child.pid))

    def stop(self) -> None:
        self._stop_watching()
        self._client.stop()
        self.child.terminate(STOP_GRACE)

    def _await_readiness(self) -> None:
        self._waiting_since = self._client.seconds()
        self._time_limit.set(self._command.start_timeout, self._too_slow)
        self._next_probe.set(_PROBE_GAPS[0], self._prober.is_ready, self._probed)

    def _probed(self, response: Response) -> None:
        if self._waiting_since is None:
            return
        if response.code is OK:
            self._stop_waiting()
            name, address = self._output_log.name, self._client.url.authority
            log.info("{name}: ready on {address}", name=name, address=address)
            self.pool.ready(self)
            return
        if not response.not_run:
            self._why_unready = response.message
        shortest, longest = _PROBE_GAPS
        gap = min(max(shortest, (self._client.seconds() - self._waiting_since) / 20), longest)
        self._next_probe.set(gap, self._prober.is_ready, self._probed)

    def _refused(self) -> None:
        """As when a wrapper outlives the server. It gets as long as for a start, and is ended."""
        if self.is_ready:
            self._await_readiness()
            self.pool.unready(self, "the server has stopped listening")

    def _too_slow(self) -> None:
        self._fail(f"was not ready within {self._command.start_timeout:g} s: {self._why_unready}")
        self.child.terminate(STOP_GRACE)

    def _hung(self, cause: str) -> None:
        self._fail(cause)
        self.child.kill()

    def _exited(self, status: int) -> None:
        advice = " (it must stay in the foreground)" if not status and not self.is_ready else ""
        self._finish(process_tree.describe_exit(status) + advice)

    def _finish(self, cause: str) -> None:
        self._output_log.flush()
        self._fail(cause)
        if self._port is not None:
            self._port.close()
        _ports.discard(self._client.url.port)
        self.pool.exited(self)

    def _fail(self, cause: str) -> None:
        self._stop_watching()
        self.pool.lost(self, "\n  ".join([f"the server {cause}", *self._output_log.last]))
        self._client.stop(f"the server {cause}")

    def _stop_watching(self) -> None:
        self._stop_waiting()
        self._hang_watch.stop()
        self._prober.stop()

    def _stop_waiting(self) -> None:
        self._next_probe.cancel()
        self._time_limit.cancel()
        self._waiting_since = None


def _free_port() -> int:
    while True:
        with socket.socket() as probe:
            probe.bind((LOOPBACK, 0))
            port: int = probe.getsockname()[1]
        if port not in _ports:
            _ports.add(port)
            return port
