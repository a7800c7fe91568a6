"""An input that goes on arriving after its call has begun: an upload, or a WebSocket's frames.

Nothing moves until the reader gives credit, so until then the call can still go elsewhere. As for
an output, credit runs from end to end, and no hop holds more than its reader has allowed.
"""

from collections.abc import Callable

Sink = Callable[[bytes], object]  # An empty chunk is the end.

_MAX_CHUNK = 64 * 1024
_LEAST_WINDOW, MAX_WINDOW = 32 * 1024, 1024 * 1024
_ALL_WINDOWS = 8 * 2**20


class Inflow:
    reading = 0  # How many are open in this process.

    def __init__(
        self,
        length: int | None,
        seconds: Callable[[], float],
        on_grant: Callable[[int], object],
        is_websocket: bool = False,
    ) -> None:
        self.length = length
        self.is_websocket = is_websocket
        self.begun = False  # Whether a reader has asked for any of it.
        self.moved_at = seconds()
        self.held = bytearray()
        self.credit = 0
        self.size = 0  # So far.
        self._seconds = seconds
        self._on_grant = on_grant
        self._sink: Sink | None = None
        self._window = self._owed = 0
        self._ended = self._closed = self._flowing = False

    @property
    def is_wanted(self) -> bool:
        """Whether its writer should go on."""
        return self.credit > len(self.held) and not self._ended

    def write(self, chunk: bytes | bytearray) -> None:
        self.held += chunk
        self.size += len(chunk)
        self._flow()

    def end(self) -> None:
        self._ended = True
        self._flow()

    def close(self) -> None:
        """The call has ended."""
        self.stop_reading()
        self.held, self._on_grant, self._closed = bytearray(), lambda size: None, True

    def read(self, sink: Sink) -> None:
        """Become its reader, who must then call `grant`, or else `took`."""
        if not self._closed:
            Inflow.reading += self._sink is None
            self._sink, self.begun = sink, True

    def stop_reading(self) -> None:
        Inflow.reading -= self._sink is not None
        self._sink, self.credit = None, 0

    def grant(self, size: int) -> None:
        self.credit += size
        self.moved_at = self._seconds()
        self._flow()
        self._on_grant(size)

    def took(self, size: int = 0) -> None:
        """For the last reader, which has disposed of so many more bytes. Its window doubles."""
        self._owed += size
        if 2 * self._owed >= self._window:
            share = _ALL_WINDOWS // max(1, Inflow.reading)
            window = max(_LEAST_WINDOW, min(2 * self._window, share, MAX_WINDOW))
            window = max(window, self._window - self._owed)
            credit, self._window, self._owed = self._owed + window - self._window, window, 0
            self.grant(credit)

    def extended(self, deadline: float, span: float) -> float:
        """A soft deadline, which progress puts off."""
        return max(deadline, self.moved_at + span)

    def _flow(self) -> None:
        if self._flowing:  # A reader that grants as it is written to must not deepen the stack.
            return
        self._flowing = True
        try:
            while self.held and self.credit > 0 and self._sink is not None:
                chunk = bytes(self.held[: min(self.credit, _MAX_CHUNK)])
                del self.held[: len(chunk)]
                self.credit -= len(chunk)
                self.moved_at = self._seconds()
                self._sink(chunk)
        finally:
            self._flowing = False
        if self._ended and not self.held and (sink := self._sink) is not None:
            self.stop_reading()
            sink(b"")
