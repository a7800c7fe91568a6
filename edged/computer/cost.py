"""An input that states how many operations it costs a simulated lambda, and perhaps its output.

A replayed call has a recorded cost. Since it travels in the input, it arrives alike in virtual
time and over real connections, and no daemon on the way need know of it.
"""

import math
import struct

from edged.calls import Buffer

_MARK = b"\x00edged\x00\xc5"
_STATEMENT = struct.Struct("!8sd")
LENGTH = _STATEMENT.size
_OUTPUT = struct.Struct("!8sQ")
LENGTH_WITH_OUTPUT = LENGTH + _OUTPUT.size


def statement(operations: float, output: int | None = None) -> bytes:
    """What such an input begins with. NaN leaves the operations to the lambda."""
    stated = _STATEMENT.pack(_MARK, operations)
    return stated if output is None else stated + _OUTPUT.pack(_MARK, output)


def stated_output(data: Buffer) -> int | None:
    if len(data) < LENGTH_WITH_OUTPUT:
        return None
    mark, output = _OUTPUT.unpack_from(data, LENGTH)
    return output if mark == _MARK else None


def stated_operations(data: Buffer) -> float | None:
    if len(data) < LENGTH:
        return None
    mark, operations = _STATEMENT.unpack_from(data)
    return operations if mark == _MARK and 0 <= operations < math.inf else None
