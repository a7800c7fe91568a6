"""Keeping a long input or output away from protobuf, which would copy it four times a hop.

Both are field 2 of a message that is field 2 or 3 of a Frame, so a few bytes of the encoding are
enough to find one or to put one in place.
"""

from collections.abc import Iterator

from edged.calls import Buffer
from edged.net.wire.framing import PREFIX

ID_TAG, REQUEST_TAG, RESPONSE_TAG, _PAYLOAD_TAG = 0x08, 0x12, 0x1A, 0x12
_FIXED_WIDTHS = {1: 8, 5: 4}  # By wire type.
_MAX_FIELDS = 32


def attach(frame_id: int, tag: int, message: bytes, payload: Buffer) -> bytes:
    """What goes before `payload` to make a whole prefixed frame of it and the rest of `message`."""
    message += bytes([_PAYLOAD_TAG]) + _varint(len(payload))
    head = bytes([ID_TAG, *_varint(frame_id), tag, *_varint(len(message) + len(payload))]) + message
    return PREFIX.pack(len(head) + len(payload)) + head


def detach(frame: Buffer) -> tuple[Buffer, Buffer | None]:
    """The frame without its payload, and the payload. Anything unusual is left to protobuf."""
    view = memoryview(frame)
    try:
        [(tag, start, inner, end)] = [f for f in _fields(view, 0, len(view)) if f[0] != ID_TAG]
        if tag not in (REQUEST_TAG, RESPONSE_TAG):
            return frame, None
        [(_, before, first, after)] = [f for f in _fields(view, inner, end) if f[0] == _PAYLOAD_TAG]
    except (IndexError, KeyError, ValueError):
        return frame, None
    if 2 * (after - first) < len(view):  # A view of it would keep all the padding in memory.
        return frame, None
    header = bytes([tag]) + _varint(before - inner + end - after)
    rest = b"".join([view[:start], header, view[inner:before], view[after:]])
    return rest, view[first:after]


def peek_id(head: Buffer) -> int:
    """The id of a frame that cannot be read whole, or 0."""
    try:
        return _read_varint(head, 1)[0] % 2**64 if head[0] == ID_TAG else 0
    except (IndexError, ValueError):
        return 0


def _fields(view: memoryview, at: int, end: int) -> Iterator[tuple[int, int, int, int]]:
    """Each field's tag, and where the field starts, its value starts and both end."""
    for _ in range(_MAX_FIELDS):
        if at == end:
            return
        start, tag = at, view[at]
        value = at + 1
        if tag > 0x7F:
            break
        if tag & 7 == 0:
            at = _read_varint(view, value)[1]
        elif tag & 7 == 2:
            length, value = _read_varint(view, value)
            at = value + length
        else:
            at = value + _FIXED_WIDTHS[tag & 7]
        if at > end:
            break
        yield tag, start, value, at
    raise ValueError("not a plain call")


def _read_varint(data: Buffer, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        byte = data[at]
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
    raise ValueError("an endless number")


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)
