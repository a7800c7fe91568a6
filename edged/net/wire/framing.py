"""Cutting a byte stream into length-prefixed frames, in time linear in their size."""

import struct
import sys

from edged.calls import Buffer

DEFAULT_MAX_FRAME = 16 * 2**20
PREFIX = struct.Struct(">I")
_PEEK = 11  # The longest encoding of a frame's id.
_NOTHING_MISSING = -1  # But bytes are held, so it must not be 0.


class FrameReader:
    """Stops for good at a frame over `limit`, and then holds its length in `oversize`."""

    def __init__(self, limit: int = DEFAULT_MAX_FRAME) -> None:
        self.limit = limit
        self.batch = sys.maxsize  # Most frames from one `feed`. The next returns further ones.
        self.oversize = 0
        self.missing = 0  # Bytes that must still come before the next frame can be looked at.
        self._partial = bytearray()
        self._stopped = False

    @property
    def held(self) -> int:
        return len(self._partial)

    @property
    def has_more(self) -> bool:
        """Whether the last batch was cut short."""
        return self.missing == _NOTHING_MISSING

    def head(self) -> bytes:
        """The first bytes of the unfinished frame."""
        return bytes(self._partial[4 : 4 + _PEEK])

    def stop(self) -> None:
        """Drop what is held, and all that is fed from now on."""
        self._partial = bytearray()
        self._stopped = True
        self.missing = 1

    def feed(self, data: bytes) -> list[Buffer]:
        stream: Buffer = data
        if not self.missing:
            if (
                len(data) > 4 and len(data) == 4 + PREFIX.unpack_from(data)[0] <= self.limit
            ):  # The usual read.
                return [data[4:]]
        else:
            if self._stopped:
                return []
            # Grown as bytes arrive, so that claiming a long frame reserves nothing.
            self._partial += data
            if len(data) < self.missing:
                self.missing -= len(data)
                return []
            stream, self._partial = memoryview(self._partial), bytearray()
        frames: list[Buffer] = []
        start, size = 0, len(stream)
        while size - start >= 4:
            (length,) = PREFIX.unpack_from(stream, start)
            end = start + 4 + length
            if length > self.limit:
                self.stop()
                self.oversize = length
                self._partial += stream[start : start + 4 + _PEEK]
                return frames
            if end > size:
                break
            if len(frames) == self.batch:
                end = size + _NOTHING_MISSING
                break
            frames.append(stream[start + 4 : end])
            start = end
        else:
            if start == size:
                self.missing = 0
                return frames
            end = start + 4
        self.missing = end - size
        self._partial += memoryview(stream)[start:]
        return frames
