"""Parses the answer of a `faces` or `eyes` lambda, and crops its faces from the picture."""

import functools
import importlib
import io
import json
from typing import TYPE_CHECKING, NamedTuple

from edged.calls import quoted
from edged.errors import EdgedError

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_RECTANGLES = 1000
_JPEG_QUALITY = 95


class Rectangle(NamedTuple):
    x: int
    y: int
    width: int
    height: int


class Crop(NamedTuple):
    """An encoded part of a picture. It has fewer pixels than `place` if the picture is huge."""

    data: bytes
    place: Rectangle
    scale: float  # Pixels of the picture for each of the crop.

    def in_picture(self, found: Rectangle) -> Rectangle:
        x, y, width, height = (round(value * self.scale) for value in found)
        return Rectangle(self.place.x + x, self.place.y + y, width, height)


def read_rectangles(output: bytes | memoryview) -> tuple[Rectangle, ...]:
    try:
        rectangles = tuple(
            Rectangle(*(int(item[key]) for key in Rectangle._fields))
            for item in json.loads(bytes(output))["rectangles"]
        )
        if all(abs(value) < 2**31 for rectangle in rectangles for value in rectangle):
            return rectangles[:MAX_RECTANGLES]
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        pass
    start = quoted(bytes(output[:40]).decode(errors="replace"))
    raise EdgedError(f"the lambda's output is not a list of rectangles: it starts {start}")


def load_cropping() -> None:
    """Import now what `crop` needs, or the first job's delay would include that."""
    importlib.import_module("edged.vision.pictures")
    importlib.import_module("PIL.Image").init()


def upright(picture: bytes) -> tuple["Image", float]:
    """The picture as a computer searches it, and the factor by which that is reduced."""
    # NumPy and Pillow are slow to import, and most clients never crop.
    from PIL import Image

    from edged.vision.pictures import decode

    decoded = decode(picture, "RGB")
    image = Image.fromarray(decoded.pixels)
    return image, decoded.width / image.width


@functools.lru_cache(maxsize=8)
def crop(picture: bytes, faces: tuple[Rectangle, ...]) -> tuple[Crop, ...]:
    """One crop for each face. This blocks, except for a picture that was cropped just before."""
    if not faces:
        return ()
    image, scale = upright(picture)
    crops = []
    for face in faces:
        x, y, width, height = (round(value / scale) for value in face)
        left, top = min(max(x, 0), image.width - 1), min(max(y, 0), image.height - 1)
        right = min(max(x + width, left + 1), image.width)
        bottom = min(max(y + height, top + 1), image.height)
        encoded = io.BytesIO()
        image.crop((left, top, right, bottom)).save(encoded, "JPEG", quality=_JPEG_QUALITY)
        place = (round(value * scale) for value in (left, top, right - left, bottom - top))
        crops.append(Crop(encoded.getvalue(), Rectangle(*place), scale))
    return tuple(crops)
