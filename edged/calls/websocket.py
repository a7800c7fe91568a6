"""A WebSocket passes through as bytes. This finds where frames end, so that edged can close it."""

SWITCHING = 101
UPGRADE = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
GRACE = 10.0  # That a WebSocket gets when its version or its daemon is leaving.
CLOSE_TIME = 2.0  # For the two ends to finish the closing handshake.
GOING_AWAY, SERVER_ERROR = 1001, 1011
_CLOSE = 8


class ServerFrames:
    """Follows the frames from the server. The client echoes our Close, and so tells the server."""

    def __init__(self) -> None:
        self._head = b""  # Of a frame, until it is whole.
        self._left = 0  # Of its payload.
        self._farewell = b""
        self._closed = False  # Whether a Close has begun, ours or the server's.
        self._silenced = False

    def close(self, code: int, reason: str) -> bytes:
        """What to send now. If a frame is under way, `feed` returns the Close after it."""
        if not (self._closed or self._farewell):
            payload = code.to_bytes(2) + reason.encode()[:123]
            self._farewell = bytes((0x80 | _CLOSE, len(payload))) + payload
        return self.feed(b"")

    def feed(self, chunk: bytes) -> bytes:
        """What to pass on."""
        at = 0
        while not self._silenced:
            if self._farewell and not (self._head or self._left or self._closed):
                self._silenced = self._closed = True
                return chunk[:at] + self._farewell
            if at == len(chunk):
                return chunk
            if self._left:
                step = min(self._left, len(chunk) - at)
                self._left, at = self._left - step, at + step
            else:
                self._head, at = self._head + chunk[at : at + 1], at + 1
                self._read_head()
        return b""

    def _read_head(self) -> None:
        head = self._head
        if len(head) < 2:
            return
        short = head[1] & 0x7F
        extended = {126: 2, 127: 8}.get(short, 0)
        if len(head) == 2 + extended:
            self._left = (int.from_bytes(head[2:]) if extended else short) + 4 * (head[1] >> 7)
            self._closed |= head[0] & 0x0F == _CLOSE
            self._head = b""
