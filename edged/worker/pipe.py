"""The protocol between a daemon and a worker: a pipe each way, and a little shared memory.

A message is a header, a head and a body. The header has the message's kind, the number of its call,
the two lengths, and in a call's last message what it took: seconds in all, on a CPU, and waiting
for one. Calls are numbered from 1 in each worker, so no answer can be taken for another's.
"""

from __future__ import annotations

import struct

HEADER = struct.Struct("=BQIIfff")
MAX_HEAD = 64 * 1024
WINDOW = 32 * 1024  # Bytes of a stream that a worker may send before it needs a GRANT.
MAX_CHUNK = 64 * 1024

# From the daemon. A call's head is empty, or "METHOD TARGET\r\n" and header lines.
CALL = 1
PART = 2  # A call of a batch. The CALL that follows completes the batch.
GRANT = 3  # The head has, in digits, how many more bytes the stream may send.
CANCEL = 4
# A nested call's result has a pipe of its own, as any thread may wait for it. Its number is the
# nested call's, and its head is a tuple in `marshal`'s format.
RESULT = 5
RESULTS = 6  # The worker's descriptor of that pipe.

# From the worker. An output's head is empty, or three digits of status and header lines.
READY = 11  # The head has its process id, whether it takes requests, and whether it is async.
STREAM = 12  # The function has returned a generator, so from now on it can be cancelled.
CHUNK = 13  # The first has the output's head.
DONE = 14  # With the output, or the end of it.
REFUSED = 15  # The body has the text of a BadInput.
FAILED = 16  # The head has the cause for the caller, and the body what only the log may see.
QUIT = 17  # As FAILED, and the worker must be replaced.
SPLIT = 18  # As REFUSED if it has no head and else as FAILED, but for the whole of its batch.
STOPPED = 19  # It was cancelled.
SKIPPED = 20  # It was recalled before it began.
PASSED_ON = 21  # As FAILED, for an error of a nested call that the function did not catch.
# A nested call, with a number of its own. The head is, with a tab between each: the number of the
# call that makes it or else 0, whether it blocks the event loop, the timeout, the input's type and
# the lambda's name.
NESTED = 22
WITHDRAWN = 23  # The nested call is no longer wanted.

# The shared memory begins with these marks, each a call's number. The worker's setup follows.
MARK = struct.Struct("=Q")
BEGUN = 0  # The latest call that the worker has begun. Later ones are safe to run elsewhere.
RUNNING = 1  # The async call or generator whose code is running, and is to blame for a crash.
RECALLED = 2  # Calls up to this one must not begin.
CANCELLED = 3  # The stream that must stop. Its worker may be too busy to read the pipe.
MARKS_SIZE = 4 * MARK.size

Message = tuple[int, int, bytes, bytes, float, float, float]


class Garbled(Exception):
    """The bytes are no message."""


def pack(kind: int, number: int, head: bytes = b"", body: bytes | memoryview = b"") -> bytes:
    return HEADER.pack(kind, number, len(head), len(body), 0.0, 0.0, 0.0) + head + body


class Parser:
    def __init__(self, kinds: range, max_body: int) -> None:
        self._kinds = kinds
        self._max_body = max_body
        self._parts: list[bytes] = []
        self._missing = 0

    def feed(self, data: bytes) -> list[Message]:
        """The messages that these bytes complete."""
        if self._parts:
            self._parts.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data, self._parts = b"".join(self._parts), []
        messages = []
        start, size = 0, len(data)
        while start < size:
            if data[start] not in self._kinds:
                raise Garbled
            end = head_at = start + HEADER.size
            if end <= size:
                kind, number, head, body, seconds, cpu, delay = HEADER.unpack_from(data, start)
                if head > MAX_HEAD or body > self._max_body or not 0 <= seconds + cpu + delay < 1e9:
                    raise Garbled
                body_at = head_at + head
                end = body_at + body
            if end > size:
                self._parts, self._missing = [data[start:]], end - size
                break
            messages.append(
                (kind, number, data[head_at:body_at], data[body_at:end], seconds, cpu, delay)
            )
            start = end
        return messages
