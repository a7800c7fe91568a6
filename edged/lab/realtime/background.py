"""Generates background traffic on real TCP connections, with a thread for each end."""

import socket
import struct
import threading
import time
from collections.abc import Callable

from edged.errors import EdgedError
from edged.lab.model import Background
from edged.lab.realtime.network import Network

_SO_MAX_PACING_RATE = 47
_SMALLEST_WRITE, _LARGEST_WRITE = 2**10, 2**18
_WRITE_TIME = 0.005
_UNPACED_WRITE = 2**15


class Traffic:
    """It connects when made, and sends once begun."""

    def __init__(self, settings: Background, duration: float, network: Network) -> None:
        self._settings = settings
        self._duration = duration
        self._fault: OSError | None = None
        self._write_size = _UNPACED_WRITE
        if settings.rate is not None:
            wanted = int(settings.rate / 8 * _WRITE_TIME)
            self._write_size = max(_SMALLEST_WRITE, min(_LARGEST_WRITE, wanted))
        self._connections = [self._connect(network) for _ in range(settings.connections)]

    def begin(self, epoch: float) -> None:
        for sender, receiver in self._connections:
            self._start(self._send, sender, epoch)
            self._start(_drain, receiver)

    def check(self) -> None:
        if self._fault is not None:
            raise EdgedError(f"the background traffic {self._settings.name} failed: {self._fault}")

    def _connect(self, network: Network) -> tuple[socket.socket, socket.socket]:
        settings = self._settings
        with network.inside(settings.target):
            listener = socket.create_server((network.addresses[settings.target], 0))
        with listener:
            with network.inside(settings.source):
                sender = socket.create_connection(listener.getsockname())
            receiver, _ = listener.accept()
        # Little may wait in the socket, or a burst would go on long after its end.
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, self._write_size)
        if settings.rate is not None:
            pace = struct.pack("L", round(settings.rate / 8))
            sender.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, pace)
        # A reader that woke for each packet would cost more than the traffic itself.
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, _LARGEST_WRITE)
        return sender, receiver

    def _start(self, work: Callable[..., None], *arguments: object) -> None:
        def run() -> None:
            try:
                work(*arguments)
            except OSError as error:
                self._fault = error

        threading.Thread(target=run, daemon=True).start()

    def _send(self, sender: socket.socket, epoch: float) -> None:
        data = bytes(self._write_size)
        for begin, end in self._settings.periods(self._duration):
            time.sleep(max(0.0, epoch + begin - time.monotonic()))
            while time.monotonic() < epoch + end:
                sender.sendall(data)
        sender.close()


def _drain(receiver: socket.socket) -> None:
    buffer = bytearray(4 * _LARGEST_WRITE)
    while receiver.recv_into(buffer):
        pass
