"""The bound on foreign text in a lambda's answer."""

MAX_CAUSE = 1000


def one_line(cause: str) -> str:
    """Foreign text, made short and safe to put in a response, a log or a terminal."""
    printable = "".join(char if char.isprintable() else " " for char in cause[:MAX_CAUSE])
    return " ".join(printable.split())
