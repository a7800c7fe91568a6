"""What both ends of a connection share: reading frames, on top of a `Channel`."""

from typing import Any

from edged.calls import Buffer
from edged.net.flow.channel import SHORT_READ, Channel
from edged.net.flow.sender import Loop
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.framing import DEFAULT_MAX_FRAME, PREFIX, FrameReader
from edged.system.clock import Clock

_EXTRA_READS = 24  # Of a shared connection, in one turn of the reactor.


class Wire(Loop):
    def __init__(
        self, clock: Clock, name: str = "", token: str = "", max_frame: int = DEFAULT_MAX_FRAME
    ) -> None:
        super().__init__(clock, max_frame)
        self.name = name
        self.token = token  # Presented to the peers that we connect to.
        self.max_frame = max_frame
        self.discovers = False  # As in a hello.


class Connection(Channel):
    def __init__(self, wire: Wire) -> None:
        super().__init__(wire)
        self.wire = wire
        self.reader = FrameReader(wire.max_frame)
        self._reading_on = False

    def frame_received(self, frame: pb.Frame, apart: Buffer | None) -> None:
        raise NotImplementedError

    def bad_frame(self, head: Buffer, cause: str) -> None:
        """Stop reading frames. `head` holds at least the first bytes of the bad one."""
        raise NotImplementedError

    def connectionLost(self, reason: Any = None) -> None:
        self.reader.stop()
        super().connectionLost(reason)

    def dataReceived(self, data: bytes) -> None:
        self.received += len(data)
        reader, wire = self.reader, self.wire
        was_missing = reader.missing
        frames = reader.feed(data)
        corks = len(frames) > 1 and wire.corked is None
        if corks:
            wire.corked = []
        try:
            for encoded in frames:
                try:
                    frame, apart = codec.decode(encoded)
                    self.frame_received(frame, apart)
                except codec.Malformed as error:
                    self.bad_frame(encoded, str(error))
                    return
        finally:
            if corks:
                wire.uncork()
        if reader.missing or was_missing:
            self.partial_frame_changed()
            if self.shared and not self._reading_on:
                self._read_on(was_missing)

    def partial_frame_changed(self) -> None:
        reader = self.reader
        if reader.oversize:
            limit = self.wire.max_frame
            cause = f"frame too large: {reader.oversize} bytes, where the limit is {limit}"
            self.bad_frame(reader.head(), _foreign(reader.oversize) or cause)
        else:
            self.read_by(reader.missing)

    def send_control(self, frame: pb.Frame) -> None:
        self.send(codec.control_frame(frame))

    def _read_on(self, was_missing: int) -> None:
        """Many clients' long frames would pile up if read at the pace of one client's."""
        self._reading_on = True
        try:
            for _ in range(_EXTRA_READS):
                amid_long_frames = max(was_missing, self.reader.missing) >= SHORT_READ
                if not amid_long_frames or self.paused or not (data := self.receive()):
                    return
                was_missing = self.reader.missing
                self.dataReceived(data)
        finally:
            self._reading_on = False


def _foreign(length: int) -> str:
    """The cause, if what was taken for a frame's length is the start of another protocol."""
    start = PREFIX.pack(length)
    if start.startswith(b"\x16\x03"):
        return "TLS came to a port that has none"
    if start in (b"GET ", b"POST", b"HEAD", b"PUT "):
        return "HTTP came to the wire protocol's port, not that of --http"
    return ""
