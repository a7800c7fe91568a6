"""Who a peer is, by the certificate that its fleet's authority gave it."""

from typing import NamedTuple

from edged.calls import quoted
from edged.errors import EdgedError

HUB, MACHINE, ADMIN = "hub", "machine", "admin"


class Identity(NamedTuple):
    kind: str
    name: str
    id: str  # It outlasts renewals, and is what a removal revokes. A name can be used again.


def check_name(name: str) -> str:
    if not (name.isprintable() and 0 < len(name.encode()) <= 64 and name == name.strip()):
        raise EdgedError(f"{quoted(name)} is not a name of 1 to 64 printable bytes")
    if "(" in name or "/" in name:
        raise EdgedError(f"{quoted(name)} is not a name: it has a slash or a parenthesis")
    return name
