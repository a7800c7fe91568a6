"""Calls one lambda to find the faces in a picture, and another for the eyes in each face."""

import asyncio
from dataclasses import dataclass, field

from edged.calls import CODE_NAMES, OK, Code, Request, Response, call_ids
from edged.client.core import Core
from edged.errors import EdgedError
from edged.vision.faces import Rectangle, crop, read_rectangles

FACE_LAMBDA = "face_detection"
EYES_LAMBDA = "eyes_detection"


@dataclass
class Face:
    rectangle: Rectangle
    eyes: tuple[Rectangle, ...] = ()  # In the coordinates of the whole picture.


@dataclass
class Detection:
    job_id: int
    code: Code = OK  # That of the first call to fail.
    message: str = ""
    faces: list[Face] = field(default_factory=list)
    responders: list[str] = field(default_factory=list)  # In the order of their replies.
    delay: float = 0.0  # To the last reply.

    def fail(self, code: Code, message: str) -> None:
        if self.code is OK:
            self.code, self.message = code, message


async def detect(
    core: Core, picture: bytes, face_lambda: str, eyes_lambda: str | None
) -> Detection:
    """Without `eyes_lambda` it finds faces alone."""
    ids, started = call_ids(), core.clock.seconds()
    found = Detection(next(ids))

    async def find(call_id: int, name: str, data: bytes) -> tuple[Rectangle, ...]:
        sent = core.clock.seconds()
        response = await _call(core, Request(name, data, len(data), call_id))
        now = core.clock.seconds()
        call = (sent, call_id, core.name, name, len(data))
        outcome = (CODE_NAMES[response.code], now - sent, response.responder)
        core.record((*call, *outcome, "detect", found.job_id if eyes_lambda else None))
        found.delay = now - started
        found.responders.append(response.responder)
        try:
            if response.code is OK:
                return read_rectangles(response.output)
            found.fail(response.code, response.message)
        except EdgedError as error:
            found.fail(Code.FAILED, f"{name}: {error}")
        return ()

    rectangles = await find(found.job_id, face_lambda, picture)
    found.faces = [Face(rectangle) for rectangle in rectangles]
    if not (rectangles and eyes_lambda):
        return found
    try:
        crops = await asyncio.to_thread(crop, picture, rectangles)
    except (EdgedError, MemoryError) as error:
        found.fail(Code.BAD_INPUT, f"cannot crop the faces: {str(error) or 'out of memory'}")
        return found
    answers = await asyncio.gather(*(find(next(ids), eyes_lambda, part.data) for part in crops))
    for face, part, eyes in zip(found.faces, crops, answers, strict=True):
        face.eyes = tuple(map(part.in_picture, eyes))
    return found


async def _call(core: Core, request: Request) -> Response:
    answered: asyncio.Future[Response] = asyncio.get_running_loop().create_future()
    ticket = core.handler.handle(request, answered.set_result)
    try:
        return await asyncio.shield(answered)
    finally:
        if ticket is not None and not answered.done():
            ticket.cancel()
