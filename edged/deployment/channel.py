"""Questions and answers in both directions of one connection, of any length up to a bound."""

import itertools
from collections.abc import Awaitable, Callable
from typing import Any

from google.protobuf.message import DecodeError
from twisted.internet.defer import (
    CancelledError,
    Deferred,
    DeferredSemaphore,
)
from twisted.logger import Logger

from edged.errors import EdgedError
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.codec import Malformed

MAX_MESSAGE = 8 * 2**20
MAX_QUESTIONS = 256  # Of the peer's, at once.
WINDOW = 4  # Chunks of files on their way at once.
_PART = 60 * 1024  # Fits the least --max-frame.

Report = Callable[[str], object]  # Takes a line of progress.
Answerer = Callable[[pb.Question], Awaitable[pb.Answer]]

log = Logger("edged")


class Gone(EdgedError):
    """The connection ended before the answer came."""


class Channel:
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
        number = next(self._ids)
        answered: Deferred[pb.Answer] = Deferred(lambda _: self._withdraw(number))
        if self.closed:
            answered.errback(Gone(self.closed))
        else:
            self._asked[number] = answered, on_progress
            self._write(pb.Exchange(question=pb.Question(id=number, **question)))
        return answered

    def report(self, question: pb.Question, progress: str) -> None:
        """Tell the peer how the work on its question is going."""
        self._write(pb.Exchange(answer=pb.Answer(id=question.id, progress=progress)))

    def received(self, part: pb.Part) -> None:
        self._arriving += part.data
        if len(self._arriving) > MAX_MESSAGE:
            raise Malformed(f"a message about deploying is at most {MAX_MESSAGE} bytes")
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

    def close(self, cause: str) -> None:
        self.closed = cause
        for work in list(self._answering.values()):
            work.cancel()
        while self._asked:
            self._asked.popitem()[1][0].errback(Gone(cause))

    def _begin(self, question: pb.Question) -> None:
        if len(self._answering) >= MAX_QUESTIONS or question.id in self._answering:
            busy = pb.Answer(id=question.id, error="too many questions are being answered")
            return self._write(pb.Exchange(answer=busy))
        work = self._answering[question.id] = Deferred.fromCoroutine(self._work_on(question))
        work.addBoth(lambda _: self._finished(question.id))

    def _finished(self, number: int) -> None:
        del self._answering[number]

    async def _work_on(self, question: pb.Question) -> None:
        try:
            answer = await self._answer(question)
        except CancelledError:
            return
        except (EdgedError, OSError) as error:
            answer = pb.Answer(error=cause_of(error))
        except Exception as error:
            log.failure("a question about deploying failed")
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

    def _withdraw(self, number: int) -> None:
        del self._asked[number]
        self._write(pb.Exchange(withdrawn=number))

    def _write(self, exchange: pb.Exchange) -> None:
        data = b"" if self.closed else exchange.SerializeToString()
        for start in range(0, len(data), _PART):
            end = start + _PART
            self._send(pb.Frame(part=pb.Part(data=data[start:end], more=end < len(data))))


def cause_of(error: EdgedError | OSError) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return text.encode(errors="replace").decode() or type(error).__name__
