"""Decodes a picture as a viewer shows it, at a size that can be searched in a second or two."""

import io
import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from edged.errors import BadInput

FORMATS = ("JPEG", "PNG", "WEBP", "BMP")
MAX_PIXELS = 250_000_000  # The largest phone cameras make 200 million.
MAX_WEBP_PIXELS = 64_000_000  # Its decoder takes 16 bytes a pixel, and no camera writes it.
MAX_SIDE = 65_535
WORKING_PIXELS = 4_000_000

_STRIP_ROWS = 64

# Pillow's own limit is below what cameras make. Ours takes its place.
Image.MAX_IMAGE_PIXELS = None


@dataclass(frozen=True, slots=True)
class Picture:
    pixels: NDArray[np.uint8]  # Upright and opaque, and perhaps reduced.
    width: int  # Upright, before any reduction.
    height: int


def decode(data: bytes, mode: str) -> Picture:
    """`mode` is "L" for grey or "RGB". Raises BadInput."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _decode(data, mode)
    except UnidentifiedImageError:
        raise BadInput(_not_a_picture(data)) from None
    except (BadInput, MemoryError):
        raise
    except Exception as error:  # Pillow's readers raise many kinds.
        raise BadInput(f"the picture is damaged or incomplete: {error}") from None


def _decode(data: bytes, mode: str) -> Picture:
    image = Image.open(io.BytesIO(data), formats=FORMATS)  # Reads only the header.
    width, height = image.size
    limit = MAX_WEBP_PIXELS if image.format == "WEBP" else MAX_PIXELS
    if width * height > limit or max(width, height) > MAX_SIDE:
        raise BadInput(
            f"the picture is {width} by {height} pixels; the limit is "
            f"{limit:,} pixels for {image.format}, and {MAX_SIDE:,} on a side"
        )
    scale = min(1.0, math.sqrt(WORKING_PIXELS / (width * height)))
    size = math.ceil(width * scale), math.ceil(height * scale)
    # JPEG can be decoded straight to a half, a quarter or an eighth. A little too small will do.
    if scale < 1:
        image.draft(mode, (math.ceil(size[0] * 0.75), math.ceil(size[1] * 0.75)))
    image.load()
    reduced = _reduce(image, mode, max(1, image.width // size[0]))
    if reduced.width > size[0] or reduced.height > size[1]:
        reduced = reduced.resize(size, Image.Resampling.BILINEAR)
    orientation = reduced.getexif()[ExifTags.Base.Orientation] = _orientation(image)
    ImageOps.exif_transpose(reduced, in_place=True)
    if 5 <= orientation <= 8:  # These turn it on its side.
        width, height = height, width
    return Picture(np.asarray(reduced), width, height)


def _reduce(image: Image.Image, mode: str, factor: int) -> Image.Image:
    """Convert and shrink in strips, so that a large picture is never in memory twice."""
    reduced = Image.new(mode, (math.ceil(image.width / factor), math.ceil(image.height / factor)))
    rows = _STRIP_ROWS * factor
    for top in range(0, image.height, rows):
        strip = image.crop((0, top, image.width, min(top + rows, image.height)))
        reduced.paste(_opaque(strip).convert(mode).reduce(factor), (0, top // factor))
    return reduced


def _opaque(image: Image.Image) -> Image.Image:
    """With 8 bits a channel, and on white where it is transparent."""
    if image.mode.startswith("I"):
        # Pillow would clip 16-bit grey, and turn nearly all of it white.
        return Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers show a picture whose EXIF is damaged as it is stored.
        return 1


def _not_a_picture(data: bytes) -> str:
    if not data:
        return "the input is empty; send a JPEG, PNG, WebP or BMP picture"
    if data[4:8] == b"ftyp":
        return "the input is HEIC, AVIF or a video; save it as JPEG, PNG, WebP or BMP"
    return "the input is not a JPEG, PNG, WebP or BMP picture, or its header is damaged"
