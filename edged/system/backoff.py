"""Exponential back-off, for everything that is tried again after a failure."""


def nth_pause(failures: int, first: float, longest: float) -> float:
    """What `Backoff` would give after so many earlier failures, for a count that is on disk."""
    return min(longest, first * 2.0 ** min(failures, 64))


class Backoff:
    __slots__ = ("_first", "_longest", "_next")

    def __init__(self, first: float, longest: float) -> None:
        self._first = self._next = first
        self._longest = longest

    def next(self) -> float:
        """The seconds to wait after one more failure in a row."""
        pause, self._next = self._next, min(2 * self._next, self._longest)
        return pause

    def reset(self) -> None:
        self._next = self._first
