"""Checks of a server that edged has started: whether it is ready, and whether it has hung."""

from collections.abc import Callable
from typing import Any

from twisted.internet.protocol import Protocol

from edged.calls import OK, Code, Reply, Request, Response
from edged.computer.servers.answers import Answer
from edged.computer.servers.client import Client, Exchange, request_head
from edged.net.wire.connect import attach, host_endpoint
from edged.system.clock import Timer

PROBE_TIMEOUT = 10.0
LIVENESS_TIMEOUT = 5.0
TIMEOUTS_IN_A_ROW = 3  # With no answer between them, these count as a hang whatever a probe says.
_NEARLY = 0.9  # A call's deadline is often equal to the timeout, and so ends it a moment sooner.


class Prober:
    """Asks on connections of its own. With no `target`, a port that accepts is ready."""

    def __init__(self, reactor: Any, calls: Client, target: bytes) -> None:
        self._reactor = reactor
        self._client = Client(reactor, calls.url, PROBE_TIMEOUT, retry=False)
        self._client.connect_timeout = 2 * PROBE_TIMEOUT  # A full backlog is silence too.
        self._target = target

    def is_ready(self, done: Reply) -> None:
        if self._target:
            self._client.send(self._probe(b"GET", self._target, done))
            return
        url = self._client.url
        attach(_HangUp(), host_endpoint(self._reactor, url.host, url.port)).addCallbacks(
            lambda _: done(Response(OK)), lambda _: done(Response(Code.UNAVAILABLE, not_run=True))
        )

    def is_alive(self, within: float, done: Callable[[bool], None]) -> None:
        """Any answer in time shows life, even an error or a closed connection."""
        method, target = (b"GET", self._target) if self._target else (b"OPTIONS", b"*")
        probe: _Probe = self._probe(method, target, lambda _: done(not probe.timed_out))
        probe.deadline = self._client.seconds() + within
        self._client.send(probe)

    def stop(self) -> None:
        self._client.stop()

    def _probe(self, method: bytes, target: bytes, done: Reply) -> "_Probe":
        headers = self._client.url.host_line + b"Connection: close\r\n"
        head = request_head(method, target, headers, 0)
        return _Probe(self._client, Request("", b"", 0), head, done)


class HangWatch:
    """A server has hung if it says nothing for its whole `timeout`, and then fails a probe.

    Callers may give up long before that, so the silence is measured past the end of their calls.
    """

    def __init__(self, calls: Client, prober: Prober, on_hang: Callable[[str], object]) -> None:
        self._calls = calls
        self._prober = prober
        self._on_hang = on_hang
        self._timer = Timer(calls.clock)
        self._timeouts = 0
        self._first_timeout_at = 0.0
        self._stopped = False
        calls.on_unanswered = self._unanswered

    def stop(self) -> None:
        self._stopped = True
        self._timer.cancel()

    def _unanswered(self, since: float) -> None:
        calls, now = self._calls, self._calls.seconds()
        if calls.heard_at > since or self._stopped:
            return
        if now - since >= _NEARLY * calls.timeout:
            if calls.heard_at > self._first_timeout_at or not self._timeouts:
                self._timeouts, self._first_timeout_at = 0, now
            self._timeouts += 1
        if not self._timer.pending:
            self._timer.set_by(since + calls.timeout, self._check, since)

    def _check(self, since: float) -> None:
        calls = self._calls
        if calls.heard_at > since or calls.is_held_back():
            return
        cause = f"hung: it answered nothing for {calls.timeout:g} s"

        def probed(alive: bool) -> None:
            if not (alive or calls.heard_at > since or self._stopped):
                self._on_hang(cause)

        if self._timeouts >= TIMEOUTS_IN_A_ROW and calls.heard_at < self._first_timeout_at:
            self._on_hang(cause)
        else:
            self._prober.is_alive(min(calls.timeout, LIVENESS_TIMEOUT), probed)


class _Probe(Exchange):
    timed_out = False

    def expire(self) -> None:
        self.timed_out = True
        super().expire()

    def received(self, answer: Answer) -> None:
        code = OK if answer.status < 400 else Code.FAILED
        self.end(Response(code, message=f"its ready path answered {answer.status}"))


class _HangUp(Protocol):
    transport: Any

    def connectionMade(self) -> None:
        self.transport.loseConnection()
