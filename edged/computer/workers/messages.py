"""Shortens text from a user's code, so that it can go into an error message."""

MAX_CAUSE = 1000


def one_line(cause: str) -> str:
    """The text, made short and safe to put in a response, a log or a terminal."""
    printable = "".join(char if char.isprintable() else " " for char in cause[:MAX_CAUSE])
    return " ".join(printable.split())
