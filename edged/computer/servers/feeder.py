"""Writes an `Inflow` to a server's connection, as fast as the server reads it."""

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from edged.calls.inflow import Inflow


@implementer(IPushProducer)
class Feeder:
    def __init__(self, inflow: Inflow, transport: Any, ended: Callable[[], object]) -> None:
        self._inflow = inflow
        self._transport = transport
        self._ended = ended
        self._is_chunked = inflow.length is None and not inflow.is_websocket
        self._paused = False
        self._written = 0
        transport.registerProducer(self, streaming=True)
        inflow.read(self._write)
        inflow.took()

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        written, self._written, self._paused = self._written, 0, False
        self._inflow.took(written)

    def stopProducing(self) -> None:
        self._inflow.stop_reading()

    def _write(self, chunk: bytes) -> None:
        self._written += len(chunk)
        self._transport.write(b"%x\r\n%b\r\n" % (len(chunk), chunk) if self._is_chunked else chunk)
        if not chunk:
            self._ended()
        elif not self._paused:
            self.resumeProducing()
