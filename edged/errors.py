"""The error that reaches a user as one line, and the codes with which a call ends."""

from enum import IntEnum


class Code(IntEnum):
    OK = 1
    UNKNOWN_LAMBDA = 2
    BAD_INPUT = 3
    OVERLOADED = 4
    DEADLINE_EXCEEDED = 5
    UNAVAILABLE = 6
    FAILED = 7
    UNAUTHORIZED = 8
    CANCELLED = 9  # Recorded when the caller went away; there is nobody to send it to.


class EdgedError(Exception):
    """A fault in what the user gave or in the surroundings. The message names the cause."""


class BadInput(EdgedError):
    """Raised by a lambda to blame its input: the call ends as BAD_INPUT and is not retried."""
