"""The part of an HTTP connection that feeds an `Inflow`: an upload's body, or a WebSocket."""

import socket
from contextlib import suppress

from edged.calls import Buffer, Code
from edged.calls.inflow import Inflow
from edged.calls.websocket import CLOSE_TIME, GOING_AWAY, GRACE, ServerFrames
from edged.net.flow.front import Peer
from edged.net.http.answers import Refusal
from edged.net.http.parser import MAX_HEAD, HttpRequest, Parser
from edged.system.clock import Timer

CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
_LONG_READ = 2**18


def too_large(limit: int, flag: str) -> Refusal:
    return Refusal(Code.BAD_INPUT, f"the body is over the limit of {limit} bytes, {flag}", 413)


class Upload:
    def __init__(self, peer: Peer, parser: Parser, request: HttpRequest, limit: int) -> None:
        self.inflow = Inflow(request.length, peer.loop.clock.seconds, self._granted)
        self.is_whole = False
        self.awaits_continue = request.awaits_continue
        self._peer = peer
        self._parser = parser
        self._request = request
        self._limit = limit
        assert isinstance(request.body, bytes | bytearray)
        self.inflow.size = len(request.body)
        self.inflow.held = (
            request.body if type(request.body) is bytearray else bytearray(request.body)
        )
        request.body, request.sink = b"", self.inflow.write

    def received(self, data: Buffer) -> Buffer:
        """Returns what follows the body. Raises Refusal."""
        parser = self._parser
        rest = parser.feed(data) if data else b""
        if self._request.size > self._limit:
            raise too_large(self._limit, "which --max-upload sets")
        if parser.complete and parser.complete[0] is self._request:
            parser.complete.popleft()
            self.is_whole = True
            self.inflow.end()
        elif parser.fault is not None:
            raise parser.fault
        self._granted(0)
        return rest

    def close(self) -> None:
        self.inflow.close()
        self._peer.read_by(0)
        self._peer.buffers.count_held(self._peer, 0)
        self._peer.set_paused(False)

    def _granted(self, size: int) -> None:
        peer, inflow = self._peer, self.inflow
        if size and self.awaits_continue:
            self.awaits_continue = False
            peer.send(CONTINUE)
        if not peer.closing and self._request.sink is not None:
            peer.read_by(_LONG_READ if inflow.begun else 0)
            # Reading on within a bound notices a hang-up. To hold a byte has its pace checked.
            peer.set_paused(not (self.is_whole or inflow.is_wanted or not inflow.held))
            peer.buffers.count_held(peer, len(inflow.held) + (inflow.begun and not self.is_whole))


class WebSocket:
    is_whole = awaits_continue = False

    def __init__(self, peer: Peer) -> None:
        self.inflow = Inflow(None, peer.loop.clock.seconds, lambda _: self._regulate(), True)
        self.frames = ServerFrames()
        self._peer = peer
        self._timer = Timer(peer.loop.clock)
        with suppress(AttributeError, OSError):  # It has no deadline, and its client may vanish.
            bare = getattr(peer.transport, "transport", peer.transport).getHandle()
            bare.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
            bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)

    def received(self, data: Buffer) -> Buffer:
        self.inflow.write(bytes(data))
        self._regulate()
        return b""

    def wind_down(self) -> None:
        self._timer.set(GRACE, self._go_away)

    def close(self) -> None:
        self._timer.cancel()
        self.inflow.close()
        self._peer.set_paused(False)

    def _regulate(self) -> None:
        self._peer.set_paused(len(self.inflow.held) > MAX_HEAD)

    def _go_away(self) -> None:
        if self.inflow.begun:
            self._peer.send(self.frames.close(GOING_AWAY, "the dispatcher is stopping"))
        self._timer.set(CLOSE_TIME, self._peer.wind_down)
