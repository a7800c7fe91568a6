"""A quicker turn for Twisted's epoll reactor. These are the only private names of it that we use.

The stock turn sets up a logging context for each read, and handles it before the next. To read a
batch, then handle it and then write keeps the processor's caches warm: a sixth less CPU a call.
"""

import select
from typing import Any

from twisted.logger import Logger

from edged.net.flow.channel import Channel
from edged.net.flow.sender import Loop

_BATCH = 64
_NEEDED = ("_poller", "_selectables", "_doReadOrWrite")

log = Logger("edged")


def quicken(reactor: Any, loop: Loop) -> bool:
    """Any other reactor is left as it is, and the result is then False."""
    if not all(hasattr(reactor, name) for name in _NEEDED):
        return False
    poller, selectables, handle = (getattr(reactor, name) for name in _NEEDED)
    if not isinstance(poller, select.epoll):
        return False

    def turn(timeout: float | None) -> None:
        # epoll goes round its ready list, so those beyond the batch are first in the next turn.
        events = poller.poll(-1 if timeout is None else timeout, _BATCH)
        if len(events) > 1 and loop.corked is None:
            loop.corked = []
        reads = []
        for descriptor, event in events:
            if (transport := selectables.get(descriptor)) is None:
                continue
            channel = getattr(transport, "protocol", None) if event == select.EPOLLIN else None
            if isinstance(channel, Channel) and (data := channel.receive()):
                reads.append((channel, data))
            else:
                handle(transport, descriptor, event)
        for channel, data in reads:
            try:
                if channel.is_open:
                    channel.dataReceived(data)
            except Exception:
                log.failure("while reading from a peer")
                channel.abort()
        if loop.corked is not None:
            loop.uncork()

    reactor.doIteration = turn
    return True
