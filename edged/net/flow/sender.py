"""Writing frames with few system calls and no copies, with fair queueing among clients."""

import fcntl
import socket
import sys
import termios
from collections import deque
from contextlib import suppress
from typing import Any

from twisted.internet.abstract import FileDescriptor
from twisted.internet.protocol import Protocol

from edged.calls import Buffer
from edged.net.flow.backlog import Backlog
from edged.net.flow.buffer_budget import BufferBudget
from edged.system.clock import Clock

_SLICE = 64 * 1024
_MAX_GATHERED = 16  # More would save little, and keep the peer idle while we work.
_IN_KERNEL = 128 * 1024  # Unsent bytes of a shared connection.


class Loop:
    """What the connections of one event loop have in common."""

    def __init__(self, clock: Clock, max_frame: int) -> None:
        self.clock = clock
        self.buffers = BufferBudget(max_frame)
        # While one read is handled, what it causes is gathered here and then sent together.
        self.corked: list[Sender] | None = None

    def cork_for_this_turn(self) -> None:
        """Gather across reads too, until the event loop has handled all that is ready."""
        self.corked = []
        self.clock.callLater(0, self.uncork)

    def uncork(self) -> None:
        corked, self.corked = self.corked, None
        for connection in corked or ():
            connection.send_gathered()


class Sender(Protocol):
    """Keeps unsent bytes itself, as references, and gives the transport a slice at a time."""

    transport: Any

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.is_open = False
        self.shared = False  # Whether it carries the calls of a dispatcher's clients.
        self.unsent = 0
        self.spent = 0  # Bytes that have left, but are kept in memory by the rest of their frame.
        self.backlog = Backlog()
        self._queue: deque[Buffer] = deque()  # What is left of the frames that are being sent.
        self._gathered: list[Buffer] = []
        self._blocked = False
        self._socket: Any = None  # Only where the transport adds nothing to the bytes.

    def unsent_changed(self, change: int) -> None:
        """Called only while the peer reads more slowly than we write."""

    def connectionMade(self) -> None:
        self.is_open = True
        transport = self.transport
        if hasattr(transport, "setTcpNoDelay") and hasattr(transport.getHost(), "port"):
            transport.setTcpNoDelay(True)
        # Not tcp.Connection: importing that loads OpenSSL, which `edged call` should not wait for.
        if isinstance(transport, FileDescriptor) and not getattr(transport, "TLS", True):
            self._socket = self.transport.getHandle()
        # As a pull producer we hear each time the transport is empty, when a direct send is safe.
        transport.registerProducer(self, streaming=self._socket is None)

    def connectionLost(self, reason: Any = None) -> None:
        self.is_open = False
        self._socket = None
        self._discard_unsent()

    def share(self) -> None:
        """From now on keep the kernel's buffers short, since in them no frame can pass another."""
        self.shared = True
        self.leave_to_kernel()

    def send(self, head: bytes, tail: Buffer = b"", client: int = 0, frame_id: int = 0) -> None:
        corked = self.loop.corked
        if self._blocked:
            if self.is_open:
                before = self.backlog.size
                self.backlog.add(client, head, tail, frame_id)
                self._account(self.backlog.size - before)
        elif tail:
            if self._gathered:
                self.send_gathered()
                self.send(head, tail, client, frame_id)
            else:
                self._write([head, tail], len(head) + len(tail))
        elif corked is not None:
            gathered = self._gathered
            gathered.append(head)
            if len(gathered) == 1:
                corked.append(self)
            elif len(gathered) == _MAX_GATHERED:
                self.send_gathered()
        else:
            self._write_one(head)

    def recall(self, client: int, frame_id: int) -> bool:
        """Take back a long frame, if none of it has left."""
        before = self.backlog.size
        recalled = self.backlog.recall(client, frame_id)
        self._account(self.backlog.size - before)
        return recalled

    def in_kernel(self) -> int:
        """The bytes that have left us, and that the peer has not taken yet."""
        with suppress(AttributeError, OSError, ValueError):
            count = fcntl.ioctl(self._bare.getHandle(), termios.TIOCOUTQ, bytes(4))
            return int.from_bytes(count, sys.byteorder)
        return 0

    def free_spent(self) -> None:
        for _ in range(len(self._queue)):
            self._queue.append(bytes(self._queue.popleft()))
        self.spent = 0

    def close(self) -> None:
        """Close once the transport has sent what it holds. Check `unsent` first."""
        self.send_gathered()
        if self.is_open:
            self.is_open = False
            self.transport.unregisterProducer()
            self.transport.loseConnection()
            self._bare.loseConnection()  # TLS would wait for a slow reader's goodbye.

    def abort(self) -> None:
        self.is_open = False
        self._discard_unsent()
        self.transport.abortConnection()

    def pauseProducing(self) -> None:
        self._blocked = True

    def resumeProducing(self) -> None:
        self._blocked = False
        queue, sent = self._queue, 0
        while not self._blocked and (queue or self.backlog.size):
            if not queue:
                sent += self._take_from_backlog()
                continue
            data = memoryview(queue.popleft())
            is_bulk = self.shared and self._socket is not None and len(data) > 4 * _IN_KERNEL
            taken = self._send_bulk(data) if is_bulk else self._send_directly([data])
            if taken < len(data):
                # The transport must hold something for the reactor to watch the socket.
                chunk = bytes(data[taken : taken + (1 if self._socket else _SLICE)])
                taken += len(chunk)
                self._blocked = self._socket is not None
                if taken < len(data):
                    queue.appendleft(data[taken:])
                self.transport.write(chunk)
            sent += taken
            self.spent = self.spent + taken if queue else 0
        self._account(-sent)

    def stopProducing(self) -> None:
        self._blocked = True

    def send_gathered(self) -> None:
        if self._gathered:
            data = b"".join(self._gathered)
            self._gathered.clear()
            self._write_one(data)

    @property
    def _bare(self) -> Any:
        """The transport under TLS, if there is any."""
        return getattr(self.transport, "transport", self.transport)

    def _take_from_backlog(self) -> int:
        """Move a slice's worth to `_queue`. Returns what that frees beside the frames' bytes."""
        backlog, before = self.backlog, self.backlog.size
        heads: list[bytes] = []
        tail: Buffer = b""
        while backlog.size and not tail and before - backlog.size < _SLICE:
            head, tail = backlog.take()
            heads.append(head)
        joined = b"".join(heads)
        self._queue.extend(filter(None, (joined, tail)))
        return before - backlog.size - len(joined) - len(tail)

    def _discard_unsent(self) -> None:
        self._queue.clear()
        self.spent = 0
        self.backlog = Backlog()
        self._account(-self.unsent)

    def _write_one(self, data: bytes) -> None:
        """The usual case of `_write`, in a third of its time."""
        if self._socket is not None and self.is_open and not self._blocked:
            try:
                data = data[self._socket.send(data) :]
            except OSError:  # Full or broken.
                return self._write([data], len(data))
        if data:
            self._write([data], len(data))

    def _write(self, parts: list[Buffer], size: int) -> None:
        if not self.is_open:
            return
        taken = 0 if self._blocked else self._send_directly(parts)
        if taken == size:
            return
        left = size - taken
        self.spent += taken
        for part in parts:
            if taken < len(part):
                self._queue.append(memoryview(part)[taken:] if taken else part)
            taken = max(0, taken - len(part))
        self._account(left)
        if not self._blocked:
            self.resumeProducing()

    def _send_bulk(self, data: memoryview) -> int:
        """Nothing can pass a frame that has begun, so the kernel may hold all but its end."""
        self.leave_to_kernel(len(data))
        taken = self._send_directly([data[:-_IN_KERNEL]])
        self.leave_to_kernel()
        return taken

    def leave_to_kernel(self, unsent: int = _IN_KERNEL) -> None:
        with suppress(AttributeError, OSError):  # It is not TCP.
            self._bare.getHandle().setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, unsent)

    def _send_directly(self, parts: list[Buffer]) -> int:
        """Saves the copy, the two epoll changes and the reactor turn of `transport.write`."""
        if self._socket is None:
            return 0
        try:
            taken: int = self._socket.sendmsg(parts)
        except OSError:  # Full or broken: the transport knows what to do in either case.
            return 0
        return taken

    def _account(self, change: int) -> None:
        if change:
            self.unsent += change
            self.unsent_changed(change)
