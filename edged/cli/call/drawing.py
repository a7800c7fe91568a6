"""Draws the outlines of faces and eyes on a picture."""

import io
from collections.abc import Iterable
from pathlib import Path

from PIL import ImageDraw
from PIL.PngImagePlugin import PngInfo

from edged.cli.call.detection import Face
from edged.errors import EdgedError
from edged.files.output import MARK, check_replaceable, write_file
from edged.files.text import StrPath
from edged.vision.faces import upright

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_FACE_COLOUR, _EYE_COLOUR = "#00e040", "#ffd000"


def check_output(path: StrPath) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise EdgedError(f"{path}: name a .png or .jpg file")
    check_replaceable(path)


def save_outlined(picture: bytes, faces: Iterable[Face], path: StrPath) -> Path:
    """Upright, and reduced if it is huge. It replaces only a picture that edged made."""
    check_output(path)
    image, scale = upright(picture)
    pen = ImageDraw.Draw(image)
    thickness = max(2, round(max(image.size) / 400))
    for face in faces:
        outlines = [(face.rectangle, _FACE_COLOUR), *((eye, _EYE_COLOUR) for eye in face.eyes)]
        for (x, y, width, height), colour in outlines:
            corners = [value / scale for value in (x, y, x + max(0, width), y + max(0, height))]
            pen.rectangle(corners, outline=colour, width=thickness)
    text = PngInfo()
    text.add_text("Software", MARK)
    encoded = io.BytesIO()
    image.save(encoded, _FORMATS[Path(path).suffix.lower()], pnginfo=text, comment=MARK, quality=92)
    return write_file(path, encoded.getvalue())
