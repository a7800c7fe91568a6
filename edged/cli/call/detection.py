"""Finding the faces in a picture and then the eyes in each face, over any handler and clock."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from edged.calls import CODE_NAMES, OK, Code, Handler, Request, Response, call_ids
from edged.errors import EdgedError
from edged.system.clock import Cancellable, Clock
from edged.telemetry.recorder import NullRecorder, Recorder
from edged.vision.faces import Crop, Rectangle, crop, read_rectangles

FACE_LAMBDA = "face_detection"
EYES_LAMBDA = "eyes_detection"

# Runs the first function, wherever it likes, and hands its result to the second on the loop.
Offload = Callable[[Callable[[], Any], Callable[[Any], None]], object]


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


def inline(work: Callable[[], Any], done: Callable[[Any], None]) -> None:
    """Suits a picture that is sent again and again, since its crops are cached."""
    done(work())


def on_threads(reactor: Any) -> Offload:
    return lambda work, done: reactor.callInThread(lambda: reactor.callFromThread(done, work()))


@dataclass
class Detector:
    """Without `eyes_lambda` it finds faces alone. `timeout` is for each call."""

    handler: Handler
    clock: Clock
    face_lambda: str = FACE_LAMBDA
    eyes_lambda: str | None = EYES_LAMBDA
    timeout: float = 0.0
    offload: Offload = inline
    recorder: Recorder = field(default_factory=NullRecorder)
    client: str = ""
    workload: str = "detect"

    def __post_init__(self) -> None:
        self._ids = call_ids()
        self._record = self.recorder.sink("calls")

    def detect(self, picture: bytes, done: Callable[[Detection], None]) -> Cancellable:
        """Call `done` once, perhaps before returning, unless the result is cancelled first."""
        job = _Job(self, picture, done)
        job.send(job.result.job_id, self.face_lambda, picture, job.faces_found)
        return job


class _Job:
    def __init__(
        self, detector: Detector, picture: bytes, done: Callable[[Detection], None]
    ) -> None:
        self.result = Detection(next(detector._ids))
        self._detector = detector
        self._picture = picture
        self._done = done
        self._started = detector.clock.seconds()
        self._tickets: list[Cancellable] = []
        self._unanswered = 0
        self._cancelled = False

    def cancel(self) -> None:
        self._cancelled = True
        for ticket in self._tickets:
            ticket.cancel()

    def send(
        self, call_id: int, name: str, data: bytes, found: Callable[[tuple[Rectangle, ...]], None]
    ) -> None:
        detector, result = self._detector, self.result
        sent = detector.clock.seconds()

        def answered(response: Response) -> None:
            now = detector.clock.seconds()
            job_id = result.job_id if detector.eyes_lambda else None
            call = (sent, call_id, detector.client, name, len(data))
            outcome = (CODE_NAMES[response.code], now - sent, response.responder)
            detector._record((*call, *outcome, detector.workload, job_id))
            result.delay = now - self._started
            result.responders.append(response.responder)
            found(self._rectangles(name, response))

        request = Request(name, data, len(data), call_id, detector.timeout)
        ticket = detector.handler.handle(request, answered)
        if ticket is not None:
            self._tickets.append(ticket)

    def faces_found(self, rectangles: tuple[Rectangle, ...]) -> None:
        self.result.faces = [Face(rectangle) for rectangle in rectangles]
        if rectangles and self._detector.eyes_lambda:
            self._detector.offload(partial(_try_crop, self._picture, rectangles), self._cropped)
        else:
            self._done(self.result)

    def _cropped(self, crops: tuple[Crop, ...] | str) -> None:
        if self._cancelled:
            return
        if isinstance(crops, str):
            self._fail(Code.BAD_INPUT, f"cannot crop the faces: {crops}")
            self._done(self.result)
            return
        detector = self._detector
        assert detector.eyes_lambda
        self._unanswered = len(crops)
        for face, part in zip(self.result.faces, crops, strict=True):
            found = partial(self._eyes_found, face, part)
            self.send(next(detector._ids), detector.eyes_lambda, part.data, found)

    def _eyes_found(self, face: Face, part: Crop, eyes: tuple[Rectangle, ...]) -> None:
        face.eyes = tuple(part.in_picture(eye) for eye in eyes)
        self._unanswered -= 1
        if not self._unanswered:
            self._done(self.result)

    def _rectangles(self, name: str, response: Response) -> tuple[Rectangle, ...]:
        if response.code is not OK:
            self._fail(response.code, response.message)
            return ()
        try:
            return read_rectangles(response.output)
        except EdgedError as error:
            self._fail(Code.FAILED, f"{name}: {error}")
            return ()

    def _fail(self, code: Code, message: str) -> None:
        if self.result.code is OK:
            self.result.code, self.result.message = code, message


def _try_crop(picture: bytes, faces: tuple[Rectangle, ...]) -> tuple[Crop, ...] | str:
    """The cause of a failure comes back as text, since nobody would catch it on another thread."""
    try:
        return crop(picture, faces)
    except (EdgedError, MemoryError) as error:
        return str(error) or "out of memory"
