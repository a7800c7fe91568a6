"""The frames that wait for one connection, queued fairly among the clients behind them.

Frames leave in the order in which they would end if each client had an equal share of the link. So
a short one passes the long ones of others, and one client's keep their order.
"""

import heapq
from collections import deque
from dataclasses import dataclass, field

from edged.calls import Buffer

_JOINED = 16 * 1024  # Short frames are joined up to this, since apart they take far more memory.
_CLIENT_COST = 1024  # What a client's own queue takes. It counts in `size`, and so is bounded.


@dataclass(slots=True, eq=False)
class _Frame:
    head: bytes | bytearray
    tail: Buffer
    frame_id: int

    @property
    def size(self) -> int:
        return len(self.head) + len(self.tail)


@dataclass(slots=True)
class _Queue:
    frames: deque[_Frame] = field(default_factory=deque)
    size: int = 0


class Backlog:
    def __init__(self) -> None:
        self.size = 0
        self._queues: dict[int, _Queue] = {}
        self._turns: list[tuple[int, int]] = []  # `_now` at the end of each client's first frame.
        self._now = 0  # Bytes that a client with an equal share would have sent.

    @property
    def clients(self) -> int:
        return len(self._queues)

    def size_of(self, client: int) -> int:
        queue = self._queues.get(client)
        return queue.size if queue else 0

    def largest(self) -> int:
        return max((queue.size for queue in self._queues.values()), default=0)

    def add(self, client: int, head: bytes, tail: Buffer = b"", frame_id: int = 0) -> None:
        size = len(head) + len(tail)
        queue = self._queues.get(client)
        if queue is None:
            queue = self._queues[client] = _Queue()
            heapq.heappush(self._turns, (self._now + size, client))
            self.size += _CLIENT_COST
        queue.size += size
        self.size += size
        # Not the first, whose turn was set by its size.
        last = queue.frames[-1] if len(queue.frames) > 1 else None
        if not tail and last and isinstance(last.head, bytearray) and len(last.head) < _JOINED:
            last.head += head
        else:
            queue.frames.append(_Frame(head if tail else bytearray(head), tail, frame_id))

    def recall(self, client: int, frame_id: int) -> bool:
        """Take back a frame with a tail, if it is still here."""
        queue = self._queues.get(client)
        if queue is None:
            return False
        for frame in reversed(queue.frames):  # A client that leaves has its newest recalled first.
            if frame.tail and frame.frame_id == frame_id:
                queue.size -= frame.size
                self.size -= frame.size
                queue.frames.remove(frame)
                return True
        return False

    def take(self) -> tuple[bytes, Buffer]:
        """What is next, in two parts. Both are empty if it was recalled."""
        end, client = heapq.heappop(self._turns)
        queue = self._queues[client]
        frame = queue.frames.popleft() if queue.frames else _Frame(b"", b"", 0)
        queue.size -= frame.size
        self.size -= frame.size
        shared = self._now + frame.size // len(self._queues) + 1
        self._now = min(end, max(shared, end - frame.size))
        if queue.frames:
            heapq.heappush(self._turns, (end + queue.frames[0].size, client))
        else:
            del self._queues[client]
            self.size -= _CLIENT_COST
        return bytes(frame.head), frame.tail
