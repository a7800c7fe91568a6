"""The executor of a server that has a command, which keeps it running."""

from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from edged.calls import Code, Reply, Request, Response
from edged.computer.server_config import Command, ServerLambda
from edged.computer.servers.client import Client
from edged.computer.servers.process import ServerProcess
from edged.computer.servers.relay import relay
from edged.computer.workers.home import Home
from edged.computer.workers.printing import Printing
from edged.errors import EdgedError
from edged.system import process_tree
from edged.system.clock import Cancellable, SteadyClock

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 30.0
STEADY = 10.0  # A server that was ready for this long starts again from the first pause.

log = Logger()


class Supervisor:
    """Calls wait for the first start. After a failure they are refused until it is ready again."""

    def __init__(
        self, name: str, settings: ServerLambda, command: Command, reactor: Any, home: Home
    ) -> None:
        self.ready = False
        self.problem = ""
        self.on_change: Callable[[], object] = lambda: None
        self._name = name
        self._settings = settings
        self._command = command
        self._reactor = reactor
        self._home = home
        self._clock = SteadyClock(reactor)
        self._environment = command.env.read()
        self._printing = Printing(name, self._environment, self._clock, home.on_line)
        self._started: Deferred[None] = Deferred()
        self._process: ServerProcess | None = None
        self._client: Client | None = None
        self._restart: Cancellable | None = None
        self._pause = FIRST_PAUSE
        self._ready_at: float | None = None
        self._stopped = False

    @property
    def pids(self) -> list[int]:
        return [self._process.pid] if self._process and self._process.pid else []

    def start(self) -> Deferred[None]:
        """Fails if the first try does, and goes on trying."""
        self._launch()
        return self._started

    def execute(self, request: Request, done: Reply) -> Cancellable | None:
        if self.problem or self._client is None:
            done(Response(Code.UNAVAILABLE, message=self.problem, not_run=True))
            return None
        return relay(self._settings, self._client, request, done)

    def stop(self) -> Deferred[None] | None:
        self._stopped = True
        self._become(False, "the lambda was stopped")
        if self._restart is not None:
            self._restart.cancel()
            self._restart = None
        if self._client is not None:
            self._client.stop()
        if self._process is None:
            return None
        self._process.end()
        gone: Deferred[None] = Deferred()
        self._process.exited.chainDeferred(gone)
        return gone

    def _launch(self) -> None:
        self._restart = self._ready_at = None
        try:
            process = ServerProcess(
                self._command, self._reactor, self._printing, self._is_ready, self._has_ended
            )
        except OSError as error:
            self._has_ended(f"the server got no port: {error.strerror}")
            return
        client = Client(self._reactor, process.url, self._settings.timeout, self._settings.retry)
        # On loopback only a full backlog delays a connection, and that is a queue like any other.
        client.connect_timeout = client.timeout
        client.holding, client.on_refused = True, self._is_deaf
        client.is_dying = lambda: process_tree.is_dying(process.pid)
        self._process, self._client = process, client
        process.spawn(f"/function/{quote(self._name)}", self._environment, self._home)

    def _is_ready(self) -> None:
        assert self._client is not None
        self._ready_at = self._clock.seconds()
        log.info("{name}: ready on {url.authority}", name=self._name, url=self._client.url)
        self._client.release()
        self._become(True, "")
        if not self._started.called:
            self._started.callback(None)

    def _is_deaf(self) -> None:
        """As when a wrapper outlives the server. It gets as long as for a start, and is ended."""
        if self.ready and self._process is not None:
            self._process.await_readiness()
            self._become(False, "the server has stopped listening")

    def _has_ended(self, cause: str) -> None:
        client, self._client, self._process = self._client, None, None
        if not self._stopped:
            if self._ready_at is not None and self._clock.seconds() - self._ready_at > STEADY:
                self._pause = FIRST_PAUSE
            text = "{name}: {cause}; it starts again in {pause:g} s"
            log.warn(text, name=self._name, cause=cause, pause=self._pause)
            self._restart = self._clock.callLater(self._pause, self._launch)
            self._pause = min(2 * self._pause, LONGEST_PAUSE)
            self._become(False, cause)
        if client is not None:
            client.stop(cause)
        if not self._started.called:
            self._started.errback(EdgedError("\n  ".join([cause, *self._printing.last])))

    def _become(self, ready: bool, problem: str) -> None:
        self.ready, self.problem = ready, problem
        self.on_change()
