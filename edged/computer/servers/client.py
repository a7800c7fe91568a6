"""An HTTP/1 client for one server: it pools connections, and needs no Deferred for a call."""

import math
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.endpoints import wrapClientTLS
from twisted.internet.error import ConnectionDone, ConnectionRefusedError
from twisted.internet.interfaces import IHandshakeListener
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from edged.calls import OK, Code, Reply, Request, Response
from edged.calls.deadlines import Deadlines
from edged.computer.servers.answers import Answer, Broken
from edged.computer.workers.messages import one_line
from edged.net.http.url import Url
from edged.net.wire.connect import attach, host_endpoint
from edged.net.wire.tls import Tls
from edged.system.clock import Cancellable, SteadyClock

CONNECT_TIMEOUT = 2.0
IDLE_TIMEOUT = 60.0
# A call that cannot be sent again must not meet a connection just as its server closes it.
_FRESH = 1.0
_SHORT_BODY = 64 * 1024

OCTETS = b"Content-Type: application/octet-stream\r\n"


def request_head(method: bytes, target: bytes, headers: bytes, size: int) -> bytes:
    if size or method in (b"POST", b"PUT", b"PATCH"):
        headers += b"Content-Length: %d\r\n" % size
    return b"%b %b HTTP/1.1\r\n%b\r\n" % (method, target, headers)


class Exchange:
    """A request and its answer. A subclass says what becomes of the answer."""

    def __init__(self, client: "Client", request: Request, head: bytes, done: Reply) -> None:
        self.client = client
        self.request = request
        self.head = head
        self.deadline = client.seconds() + client.timeout
        self.may_repeat = client.retry and not request.no_retry
        self.connection: _Connection | None = None
        self.sent = False
        self.done = done

    def received(self, answer: Answer) -> None:
        """After each read, from the one that ends the head. It must `end` a complete answer."""
        raise NotImplementedError

    def began(self, transport: Any) -> None:
        """Its head has been written."""

    def wind_down(self) -> None:
        """The server is leaving once its calls have ended."""

    def end(self, response: Response) -> None:
        """If the answer is not complete this hangs up, which tells the server to stop the work."""
        if self.client.forget(self):
            if self.connection is not None:
                self.connection.close()
                if response.code is not OK and self.request.inflow is None:
                    self.client.on_unanswered(self.deadline - self.client.timeout)
            self.ended(response)

    def ended(self, response: Response) -> None:
        self.done(response)

    def give_up(self, cause: str) -> None:
        authority = self.client.url.authority
        if self.sent:
            code, text = Code.FAILED, f"no complete answer from {authority}{cause}"
        else:
            code, text = Code.UNAVAILABLE, f"cannot connect to {authority}{cause}"
        self.end(Response(code, message=one_line(text), not_run=not self.sent, suspect=self.sent))

    def cancel(self) -> None:
        self.end(Response(Code.CANCELLED))

    def expire(self) -> None:
        self.give_up(
            f" within the timeout of {self.client.timeout:g} s (the lambda's `timeout` key)"
        )


class Client:
    def __init__(self, reactor: Any, url: Url, timeout: float, retry: bool) -> None:
        self.url = url
        self.timeout = timeout
        self.retry = retry
        self.connect_timeout = CONNECT_TIMEOUT
        self.heard_at = -math.inf
        # Takes the time from which a call had waited for the server, when it ends unanswered.
        self.on_unanswered: Callable[[float], object] = lambda since: None
        self.on_refused: Callable[[], object] = lambda: None
        self.is_dying: Callable[[], bool] = lambda: False  # Its death closes connections too.
        self.clock = SteadyClock(reactor)
        self.seconds = self.clock.seconds
        self._endpoint = host_endpoint(reactor, url.host, url.port)
        if url.secure:
            self._endpoint = wrapClientTLS(Tls().client_options(url.host), self._endpoint)
        self._exchanges: Deadlines[Exchange] = Deadlines(self.clock)
        self._idle: Deadlines[_Connection] = Deadlines(self.clock)
        self._wary_until = 0.0
        self._stopped = ""  # Why.

    def send(self, exchange: Exchange) -> Cancellable:
        self._exchanges.add(exchange)
        if self._stopped:
            exchange.give_up(f": {self._stopped}")
        elif not exchange.request.inflow and (
            connection := self._kept_connection(exchange.may_repeat)
        ):
            connection.begin(exchange)
        else:
            self.connect(exchange)
        return exchange

    def wind_down(self) -> None:
        for exchange in list(self._exchanges.pending):
            exchange.wind_down()

    def is_held_back(self) -> bool:
        """Whether a slow reader of ours keeps the server from writing."""
        return any(each.connection and each.connection.paused for each in self._exchanges.pending)

    def stop(self, cause: str = "the lambda was stopped") -> None:
        self._stopped = cause
        for exchange in list(self._exchanges.pending):
            exchange.give_up(f": {cause}")
        for connection in list(self._idle.pending):
            connection.close()
        self._exchanges.stop()
        self._idle.stop()

    def connect(self, exchange: Exchange) -> None:
        _Connection(self, exchange).open(self._endpoint)

    def forget(self, exchange: Exchange) -> bool:
        """False if it has ended already."""
        return self._exchanges.pending.pop(exchange, False) is None

    def keep(self, connection: "_Connection") -> None:
        connection.deadline = self.seconds() + IDLE_TIMEOUT
        self._idle.add(connection)

    def drop(self, connection: "_Connection", by_server: bool = False) -> None:
        self._idle.pending.pop(connection, None)
        if by_server and self._is_fresh(connection):  # It closes early, and does not say so.
            self._wary_until = self.seconds() + IDLE_TIMEOUT

    def _kept_connection(self, may_repeat: bool) -> "_Connection | None":
        """The newest, so that spare ones grow old and close."""
        while self._idle.pending:
            connection, _ = self._idle.pending.popitem()
            if may_repeat:
                return connection
            if connection.has_news():
                self.drop(connection, by_server=True)
            elif self._is_fresh(connection) and self.seconds() > self._wary_until:
                return connection
            connection.close()
        return None

    def _is_fresh(self, connection: "_Connection") -> bool:
        return connection.deadline - self.seconds() > IDLE_TIMEOUT - _FRESH


@implementer(IHandshakeListener)
class _Connection(Protocol):
    transport: Any

    def __init__(self, client: Client, exchange: Exchange) -> None:
        self.deadline = 0.0  # While it is kept; 0 until it first is.
        self.paused = False
        self._client = client
        self._exchange: Exchange | None = exchange
        self._answer: Answer | None = None
        self._socket: socket.socket | None = None  # While writes can pass the transport's buffer.
        self._opening: tuple[Cancellable, ...] = ()
        exchange.connection = self

    def open(self, endpoint: Any) -> None:
        limit = self._client.connect_timeout
        timer = self._client.clock.callLater(limit, self._give_up, f" within {limit:g} s")
        attempt = attach(self, endpoint)
        self._opening = (timer, attempt)
        attempt.addErrback(self._not_opened)

    def connectionMade(self) -> None:
        self.transport.setTcpNoDelay(True)
        if not self._client.url.secure:
            self._socket = self.transport.getHandle()
            self.handshakeCompleted()

    def handshakeCompleted(self) -> None:
        """Nothing is sent before this, so a call that meets a wrong certificate has not run."""
        self._stop_opening(attempt_too=False)
        if self._exchange is None:
            self.close()
        else:
            self.begin(self._exchange)

    def begin(self, exchange: Exchange) -> None:
        self._exchange, exchange.connection, exchange.sent = exchange, self, True
        if (inflow := exchange.request.inflow) is not None:
            self._socket = None
        self._answer = Answer(
            exchange.head.startswith(b"HEAD "), bool(inflow and inflow.is_websocket)
        )
        data = exchange.head + exchange.request.input
        if self._socket is not None:
            with suppress(OSError):  # The transport meets the same fault, and reports it.
                data = data[self._socket.send(data) :]
        if data:
            self._socket = None
            self.transport.write(data)
        if inflow is not None:
            exchange.began(self.transport)

    def dataReceived(self, data: bytes) -> None:
        exchange, answer = self._exchange, self._answer
        if exchange is None or answer is None:
            self.close()
            return
        self._client.heard_at = self._client.seconds()
        try:
            answer.feed(data)
        except Broken as error:
            exchange.give_up(f": {error}")
            return
        if answer.complete:
            self._detach()
            # A server that refuses a long body may not have read it.
            was_read = answer.status < 300 or exchange.request.size < _SHORT_BODY
            if answer.reusable and was_read and exchange.request.inflow is None:
                self.pause(False)
                self._client.keep(self)
            else:
                self.close()
        if answer.status:
            exchange.received(answer)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        exchange, answer = self._exchange, self._answer
        cleanly = self._ended_cleanly(reason)
        self.transport = None
        if exchange is None or answer is None:
            self._client.drop(self, by_server=True)
            self._not_opened(reason)
            return
        self._detach()
        if self.deadline and not answer.begun:  # The server closed a kept one as we used it.
            self._client.drop(self, by_server=True)
            if exchange.may_repeat:
                self._client.connect(exchange)
                return
        try:
            answer.closed(cleanly and not self._client.is_dying())
        except Broken as error:
            exchange.give_up(f": {error}")
        else:
            exchange.received(answer)

    def pause(self, paused: bool) -> None:
        if paused != self.paused and self.transport is not None:
            self.paused = paused
            (self.transport.pauseProducing if paused else self.transport.resumeProducing)()

    def has_news(self) -> bool:
        """Whether an end, or stray bytes, wait where the reactor has not yet seen them."""
        handle = self.transport.transport if self._client.url.secure else self.transport
        try:
            handle.getHandle().recv(1, socket.MSG_PEEK)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    def close(self) -> None:
        self._detach()
        self._client.drop(self)
        self._stop_opening(attempt_too=True)
        self.deadline = 0.0
        if self.transport is not None:
            # With TLS, or with bytes still to send, a gentle end would wait for the server.
            gently = self._socket is not None
            (self.transport.loseConnection if gently else self.transport.abortConnection)()

    expire = close

    def _ended_cleanly(self, reason: Failure) -> bool:
        if not self._client.url.secure:
            return reason.check(ConnectionDone) is not None
        from OpenSSL.SSL import RECEIVED_SHUTDOWN

        return bool(self.transport.getHandle().get_shutdown() & RECEIVED_SHUTDOWN)

    def _not_opened(self, reason: Failure) -> None:
        if self._exchange is not None and reason.check(ConnectionRefusedError):
            self._client.on_refused()
        self._give_up(f": {reason.getErrorMessage() or type(reason.value).__name__}")

    def _give_up(self, cause: str) -> None:
        if self._exchange is not None:
            self._exchange.give_up(cause)

    def _stop_opening(self, attempt_too: bool) -> None:
        opening, self._opening = self._opening, ()
        for part in opening[: 1 + attempt_too]:
            with suppress(ValueError):  # The timer has fired.
                part.cancel()

    def _detach(self) -> None:
        if self._answer is not None:
            self._answer.release()
        if self._exchange is not None:
            self._exchange.connection = None
        self._exchange = self._answer = None
