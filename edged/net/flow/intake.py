"""Room for the long outputs that are arriving from all of a dispatcher's computers together."""

from collections import OrderedDict
from typing import Protocol

COUNTED_FROM = 256 * 1024


class Receiver(Protocol):
    def set_paused(self, paused: bool) -> None: ...


class Intake:
    """A frame gets room for its whole length, so that each one that has begun can end."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self._granted: dict[Receiver, int] = {}
        self._waiting: OrderedDict[Receiver, int] = OrderedDict()

    def ask(self, receiver: Receiver, size: int) -> None:
        """Pause the receiver until there is room. `release` must follow."""
        self._waiting[receiver] = size
        self._grant()
        if receiver in self._waiting:
            receiver.set_paused(True)

    def release(self, receiver: Receiver) -> None:
        self.used -= self._granted.pop(receiver, 0)
        if self._waiting.pop(receiver, 0):
            receiver.set_paused(False)
        self._grant()

    def _grant(self) -> None:
        while self._waiting:
            receiver, size = next(iter(self._waiting.items()))
            if self.used + size > self.limit and self._granted:
                return
            del self._waiting[receiver]
            self._granted[receiver] = size
            self.used += size
            receiver.set_paused(False)
