"""A stream on its way out through a connection."""

import sys
from collections.abc import Callable

from edged.calls import Buffer, Source
from edged.calls.streams import FIRST_CREDIT, MAX_CREDIT, Credit
from edged.net.flow.front import Peer
from edged.system.clock import Timer

END_GRACE = 0.5  # Seconds for which a stream may still end after its reader has gone.


class StreamWriter:
    """Gives the source credit as the connection drains, and no more than the reader allows.

    So a reader that allows much and reads nothing fills no buffer, here or further back.
    """

    def __init__(
        self, peer: Peer, source: Source, client: int = 0, allowed: int = sys.maxsize
    ) -> None:
        self._peer = peer
        self._source: Source | None = source
        self._client = client
        self._credit = Credit(self._offer, peer.loop.clock.seconds)
        self._allowed = allowed
        self._offered = self._unsent = 0
        self._cancel: Callable[[], None] | None = None
        self._timer = Timer(peer.loop.clock)
        peer.buffers.streams += 1

    def send(self, size: int, head: bytes, tail: Buffer = b"") -> None:
        """Send a chunk of this size, in its framing."""
        if self._cancel is not None:  # The reader left before the end.
            self._timer.set(0.0, self._cancel)
            return
        self._unsent += size
        self._peer.send(head, tail, self._client)
        self._drained()

    def allow(self, size: int) -> None:
        self._allowed += size
        self._offer(0)

    def cancel_unless_ending(self, cancel: Callable[[], None]) -> None:
        """The reader has gone. If no further chunk comes, it had them all and the call succeeded.

        Many clients hang up at a last chunk such as `data: [DONE]`, just before the call ends.
        """
        if self._cancel is None:
            self._cancel = cancel
            self._timer.set(0.0 if self._unsent else END_GRACE, cancel)

    def close(self) -> None:
        self._timer.cancel()
        self._source = None
        self._peer.on_drain.pop(self._drained, None)
        self._peer.buffers.streams -= 1

    def _drained(self) -> None:
        peer, left = self._peer, 0
        if self._source is None:
            return
        if peer.unsent and peer.backlog.size_of(self._client):
            peer.on_drain[self._drained] = None
        else:
            left, self._unsent = self._unsent, 0
        share = peer.buffers.budget // (8 * peer.buffers.streams)
        self._credit.took(left, max(FIRST_CREDIT, min(share, MAX_CREDIT)))

    def _offer(self, size: int) -> None:
        self._offered += size
        size = min(self._offered, self._allowed)
        self._offered -= size
        self._allowed -= size
        if self._source is not None:
            self._source.grant(size)
