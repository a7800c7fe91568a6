"""`edged detect`: the faces in a picture, and the eyes in each face."""

import argparse
import asyncio
import json

from edged.calls import OK
from edged.cli import flags
from edged.cli.call.detection import EYES_LAMBDA, FACE_LAMBDA, Detection, detect
from edged.client.core import Core, make_request
from edged.client.on_asyncio import asyncio_core, close_core
from edged.client.settings import Settings
from edged.errors import EdgedError
from edged.vision.faces import Rectangle, load_cropping


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("picture", metavar="PICTURE", help="JPEG, PNG, WebP or BMP; - for standard input")
    add("--eyes", action="store_true", help="then look for eyes in each face")
    add("--out", metavar="FILE", help="save the picture with its rectangles, as .png or .jpg")
    add("--json", action="store_true", help="print JSON")
    add("--face-lambda", default=FACE_LAMBDA, metavar="NAME", help="(default: %(default)s)")
    add("--eyes-lambda", default=EYES_LAMBDA, metavar="NAME", help="(default: %(default)s)")
    flags.add_calling(parser)


def run(arguments: argparse.Namespace) -> int:
    core = asyncio_core(Settings(flags.dispatchers(arguments), **flags.calling_options(arguments)))
    for name in (arguments.face_lambda, arguments.eyes_lambda):
        make_request(name, b"", None)  # Refuses a name that cannot be sent.
    picture = flags.read_input(arguments.picture)
    if arguments.out:
        from edged.cli.call import drawing

        drawing.check_output(arguments.out)
    if arguments.eyes:
        load_cropping()
    found = asyncio.run(_detect(core, picture, arguments))
    if found.code is not OK:
        raise EdgedError(flags.describe_failure(found.code, found.message))
    if arguments.out:
        drawing.save_outlined(picture, found.faces, arguments.out)
    print(_as_json(found, arguments.eyes) if arguments.json else _as_text(found, arguments.eyes))
    return 0


async def _detect(core: Core, picture: bytes, arguments: argparse.Namespace) -> Detection:
    core.open()
    eyes_lambda = arguments.eyes_lambda if arguments.eyes else None
    try:
        return await detect(core, picture, arguments.face_lambda, eyes_lambda)
    finally:
        await close_core(core)


def _as_json(found: Detection, with_eyes: bool) -> str:
    faces = [
        face.rectangle._asdict()
        | ({"eyes": [eye._asdict() for eye in face.eyes]} if with_eyes else {})
        for face in found.faces
    ]
    return json.dumps(
        {
            "faces": faces,
            "delay": found.delay,
            "responders": found.responders,
            "job_id": found.job_id,
        }
    )


def _as_text(found: Detection, with_eyes: bool) -> str:
    lines = []
    for face in found.faces:
        lines.append(f"face at {_place(face.rectangle)}")
        lines.extend(f"  eye at {_place(eye)}" for eye in face.eyes)
    counts = _count(len(found.faces), "face")
    if with_eyes:
        counts += f" and {_count(sum(len(face.eyes) for face in found.faces), 'eye')}"
    responders = flags.safe(", ".join(dict.fromkeys(found.responders)))
    return "\n".join([*lines, f"{counts} in {found.delay * 1e3:.1f} ms, from {responders}"])


def _place(rectangle: Rectangle) -> str:
    return f"({rectangle.x}, {rectangle.y}), {rectangle.width} x {rectangle.height}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
