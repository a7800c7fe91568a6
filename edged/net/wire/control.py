"""Requests and replies other than calls, in both directions of one connection.

A request is a `Question` and its reply an `Answer`, and both are split into `part` frames. A status
and a confirmation travel in frames of their own instead, which every release understands.
"""

import itertools
from collections.abc import Awaitable, Callable
from typing import Any

from google.protobuf.message import DecodeError
from twisted.internet.defer import CancelledError, Deferred, DeferredSemaphore, fail
from twisted.logger import Logger

from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.codec import Malformed
from edged.net.wire.connection import Wire
from edged.net.wire.link import Connector, Link, Observer

MAX_MESSAGE = 8 * 2**20
MAX_QUESTIONS = 256  # Of the peer's, at once.
WINDOW = 4  # Chunks of files on their way at once.
_PART = 60 * 1024  # Fits the least --max-frame.

Report = Callable[[str], object]  # Takes a line of progress.
Answerer = Callable[[pb.Question], Awaitable[pb.Answer]]

log = Logger("edged")


class Disconnected(EdgedError):
    """The connection ended before the answer came."""


async def no_questions(question: pb.Question) -> pb.Answer:
    raise EdgedError("this peer takes no questions")


class ControlChannel:
    """Cancelling a question cancels the peer's work on it, and so does `close`."""

    def __init__(self, send: Callable[[pb.Frame], None], answer: Answerer) -> None:
        self.closed = ""  # The cause.
        self.window = DeferredSemaphore(WINDOW)
        self._send = send
        self._answer = answer
        self._ids = itertools.count(1)
        self._asked: dict[int, tuple[Deferred[pb.Answer], Report | None]] = {}
        self._answering: dict[int, Deferred[None]] = {}
        self._arriving = bytearray()

    def ask(self, on_progress: Report | None = None, **question: Any) -> Deferred[pb.Answer]:
        """Fails with EdgedError if the peer's work did."""

        def send(number: int) -> None:
            self._write(pb.Exchange(question=pb.Question(id=number, **question)))

        return self._request(send, on_progress, long=True)

    def status(self) -> Deferred[pb.Answer]:
        """The answer's `data` is the daemon's status, as JSON."""
        return self._request(lambda n: self._send(pb.Frame(id=n, status_request=pb.Empty())))

    def confirm(self) -> Deferred[pb.Answer]:
        """A dispatcher answers once it has applied every change of membership sent so far."""
        return self._request(lambda n: self._send(pb.Frame(membership=pb.Membership(confirm=n))))

    def report(self, question: pb.Question, progress: str) -> None:
        """Tell the peer how the work on its question is going."""
        self._write(pb.Exchange(answer=pb.Answer(id=question.id, progress=progress)))

    def received(self, frame: pb.Frame) -> None:
        """Other kinds of frame than these three are ignored."""
        if frame.HasField("part"):
            self._assemble(frame.part)
        elif frame.HasField("status"):
            self._settle(pb.Answer(id=frame.id, data=frame.status.json.encode()))
        elif frame.HasField("confirmed"):
            self._settle(pb.Answer(id=frame.confirmed))

    def close(self, cause: str) -> None:
        self.closed = cause
        for work in list(self._answering.values()):
            work.cancel()
        while self._asked:
            self._asked.popitem()[1][0].errback(Disconnected(cause))

    def _request(
        self, send: Callable[[int], None], on_progress: Report | None = None, long: bool = False
    ) -> Deferred[pb.Answer]:
        """`send` gets the request's id. The peer hears of a cancellation only for `long` work."""

        def cancel(_: object) -> None:
            del self._asked[number]
            if long:
                self._write(pb.Exchange(withdrawn=number))

        if self.closed:
            return fail(Disconnected(self.closed))
        number = next(self._ids)
        answered: Deferred[pb.Answer] = Deferred(cancel)
        self._asked[number] = answered, on_progress
        send(number)
        return answered

    def _assemble(self, part: pb.Part) -> None:
        self._arriving += part.data
        if len(self._arriving) > MAX_MESSAGE:
            raise Malformed(f"a control message is at most {MAX_MESSAGE} bytes")
        if part.more or self.closed:
            return
        data, self._arriving = bytes(self._arriving), bytearray()
        try:
            exchange = pb.Exchange.FromString(data)
        except DecodeError:
            raise Malformed("malformed frame: its parts make no edged.Exchange") from None
        if exchange.HasField("question"):
            self._begin(exchange.question)
        elif exchange.HasField("answer"):
            self._settle(exchange.answer)
        elif exchange.withdrawn in self._answering:
            self._answering[exchange.withdrawn].cancel()

    def _begin(self, question: pb.Question) -> None:
        if len(self._answering) >= MAX_QUESTIONS or question.id in self._answering:
            busy = pb.Answer(id=question.id, error="too many questions are being answered")
            return self._write(pb.Exchange(answer=busy))
        work = self._answering[question.id] = Deferred.fromCoroutine(self._work_on(question))
        work.addBoth(lambda _: self._answering.__delitem__(question.id))

    async def _work_on(self, question: pb.Question) -> None:
        try:
            answer = await self._answer(question)
        except CancelledError:
            return
        except (EdgedError, OSError) as error:
            answer = pb.Answer(error=cause_of(error))
        except Exception as error:
            log.failure("a control request failed")
            answer = pb.Answer(error=f"an internal error, {type(error).__name__}; see the log")
        answer.id = question.id
        self._write(pb.Exchange(answer=answer))

    def _settle(self, answer: pb.Answer) -> None:
        if answer.id not in self._asked:
            return
        answered, on_progress = self._asked[answer.id]
        if answer.progress:
            if on_progress is not None:
                on_progress(answer.progress)
            return
        del self._asked[answer.id]
        if answer.error:
            answered.errback(EdgedError(answer.error))
        else:
            answered.callback(answer)

    def _write(self, exchange: pb.Exchange) -> None:
        data = b"" if self.closed else exchange.SerializeToString()
        for start in range(0, len(data), _PART):
            end = start + _PART
            self._send(pb.Frame(part=pb.Part(data=data[start:end], more=end < len(data))))


class ControlClient(ControlChannel, Observer):
    """A command's connection to a daemon. It does not reconnect."""

    def __init__(
        self, wire: Wire, connect: Connector, label: str, patience: float, answer: Answerer
    ) -> None:
        self.link = Link(wire, connect, label, self, patience)
        super().__init__(self.link.send_control, answer)
        self.link.watchful = True
        self.welcomed: Deferred[pb.Welcome] = Deferred()
        self.link.connect()

    def link_up(self, welcome: pb.Welcome) -> None:
        self.welcomed.callback(welcome)

    def link_down(self, cause: str) -> None:
        self.link.close()
        self.close(cause)
        if not self.welcomed.called:
            self.welcomed.errback(EdgedError(cause))

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        self.received(frame)


def cause_of(error: EdgedError | OSError) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return text.encode(errors="replace").decode() or type(error).__name__
