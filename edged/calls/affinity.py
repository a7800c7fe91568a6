"""The number that stands for an affinity value, and the order of computers that follows from it."""

from hashlib import blake2b


def affinity_of(value: bytes) -> int:
    """Never 0, which means that a call has no affinity."""
    return int.from_bytes(blake2b(value, digest_size=8).digest()) or 1


def preference(affinity: int, name: str) -> bytes:
    """Rendezvous hashing: all dispatchers agree, and no name's place depends on another's."""
    return blake2b(affinity.to_bytes(8) + name.encode(), digest_size=8).digest()
