"""A connection whose reading can be paced."""

from edged.net.flow.sender import Loop, Sender

# A short read bounds how long one peer holds the reactor. A long request is read faster.
SHORT_READ = 16 * 1024
_LONG_READ = 16 * SHORT_READ


class Channel(Sender):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.paused = False
        self.received = 0  # Bytes, ever.

    def connectionMade(self) -> None:
        super().connectionMade()
        self.read_by(0)

    def read_by(self, missing: int) -> None:
        if self._socket is not None:
            self.transport.bufferSize = max(SHORT_READ, min(missing, _LONG_READ))

    def receive(self) -> bytes:
        """Read ahead of the transport. The result belongs to `dataReceived`."""
        if self._socket is None or not self.is_open:
            return b""
        try:
            data: bytes = self._socket.recv(self.transport.bufferSize)
        except OSError:  # Empty or broken: the transport's next read will tell.
            return b""
        return data

    def set_paused(self, paused: bool) -> None:
        if paused != self.paused and self.is_open:
            self.paused = paused
            (self.transport.pauseProducing if paused else self.transport.resumeProducing)()
