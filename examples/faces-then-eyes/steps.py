"""Finds the faces in a picture, and then the eyes in each of them."""

import io
import json

from PIL import Image, ImageOps

import edged


def faces_then_eyes(picture: bytes) -> dict:
    faces = rectangles(edged.call("faces", picture))
    if not faces:
        return {"faces": []}
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(picture))).convert("RGB")
    results = edged.map("eyes", (crop(image, face) for face in faces))
    for face, result in zip(faces, results, strict=True):
        face["eyes"] = [
            eye | {"x": face["x"] + eye["x"], "y": face["y"] + eye["y"]}
            for eye in rectangles(result)
        ]
    return {"faces": faces}


def rectangles(result) -> list:
    return json.loads(result.output)["rectangles"]


def crop(image: Image.Image, face: dict) -> bytes:
    box = face["x"], face["y"], face["x"] + face["width"], face["y"] + face["height"]
    encoded = io.BytesIO()
    image.crop(box).save(encoded, "JPEG", quality=95)
    return encoded.getvalue()
