"""Makes the payloads that clients send in real time. Virtual time needs only their sizes."""

import functools
from pathlib import Path

from edged.lab.workloads import MAX_SIZE
from edged.vision.faces import crop, read_rectangles

Payload = bytes | memoryview
_ZEROS = memoryview(bytes(MAX_SIZE))  # Costs no memory until it is read.


def filler(size: int) -> Payload:
    return _ZEROS[:size]


@functools.lru_cache(maxsize=256)
def picture(file: Path) -> bytes:
    return file.read_bytes()


@functools.lru_cache(maxsize=256)
def crops(file: Path, faces: bytes) -> list[bytes]:
    """The faces of a picture, encoded. Cached, since cropping would hold up the other clients."""
    return [face.data for face in crop(picture(file), read_rectangles(faces))]
