"""The worker's end of its pipes. It also turns a function's exception into a message."""

from __future__ import annotations

import _thread
import marshal
import mmap
import os
import sys
from collections.abc import Callable

from edged.errors import BadInput
from edged.worker import pipe, standard
from edged.worker.values import Unfit

MAX_TRACE = 16 * 1024

Times = tuple[float, float, float]  # As in a message's header.
Ending = tuple[int, bytes, bytes]  # The kind, head and body of a call's last message.


class Channel:
    active: Channel | None = None  # In a worker, once it has begun to load its function.

    def __init__(self, calls: int, answers: int, shared: int) -> None:
        self.calls = calls
        self._answers = answers
        self._pid = os.getpid()
        self._sending = _thread.allocate_lock()
        # The number of the call whose code asks, or 0, and whether waiting would block others.
        self.current: Callable[[], tuple[int, bool]] | None = None
        self._parser = pipe.Parser(range(pipe.CALL, pipe.CANCEL + 1), 2**32)
        self.setup = marshal.loads(os.pread(shared, os.fstat(shared).st_size, pipe.MARKS_SIZE))
        os.ftruncate(shared, pipe.MARKS_SIZE)
        self.marks = memoryview(mmap.mmap(shared, pipe.MARKS_SIZE)).cast("Q")  # type: ignore[arg-type,unused-ignore]
        os.close(shared)
        os.set_inheritable(calls, False)
        os.set_inheritable(answers, False)
        try:  # noqa: SIM105
            os.set_inheritable(pipe.RESULTS, False)
        except OSError:  # A trial of the function has no such pipe.
            pass

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._pid

    def receive(self) -> list[pipe.Message]:
        """Read once, which may complete no message."""
        data = os.read(self.calls, 65536) if os.getpid() == self._pid else b""
        if not data:
            os._exit(0)
        messages = self._parser.feed(data)
        for index, message in enumerate(messages):
            if message[4]:  # The body is the path of a large input.
                with open(message[3], "rb") as file:
                    messages[index] = (*message[:3], file.read(), *message[4:])
        return messages

    def send(
        self, kind: int, number: int, head: bytes = b"", body: bytes = b"", times: Times = (0, 0, 0)
    ) -> None:
        if os.getpid() != self._pid:  # A child that the function forked has come back from it.
            os._exit(0)
        data: bytes | memoryview
        data = pipe.HEADER.pack(kind, number, len(head), len(body), *times) + head + body
        try:
            with self._sending:
                while (written := os.write(self._answers, data)) < len(data):
                    data = memoryview(data)[written:]
        except BrokenPipeError:  # The daemon is ending this worker, and needs no traceback.
            os._exit(0)

    def failure(self, error: BaseException) -> Ending:
        if os.getpid() != self._pid:
            _end_child(error)
        if isinstance(error, BadInput):
            text = str(error)[:1000] or "the function refused its input"
            return pipe.REFUSED, b"", text.encode(errors="replace")
        if isinstance(error, Unfit):
            return pipe.FAILED, f"the function {error}".encode(errors="replace"), b""
        results = sys.modules.get("edged.worker.results")
        if results and isinstance(error, results.CallError) and error.nested:
            cause = f"{error}"[:1000].encode(errors="replace")
            return pipe.PASSED_ON, cause or b"a nested call failed", trace(error)
        cause = f"the function raised {type(error).__name__[:200]}".encode(errors="replace")
        return pipe.QUIT if isinstance(error, SystemExit) else pipe.FAILED, cause, trace(error)


def trace(error: BaseException) -> bytes:
    """The error's own text, a zero byte, and its traceback from the function's first frame on."""
    text: bytes = standard.run(_trace, error)
    return text


def _trace(error: BaseException) -> bytes:
    import importlib
    import traceback

    frames = error.__traceback__
    machinery = (
        os.path.dirname(__file__),
        importlib.__file__,
        "<frozen importlib",
    )
    while frames and frames.tb_frame.f_code.co_filename.startswith(machinery):
        frames = frames.tb_next
    lines = "".join(traceback.format_exception(type(error), error, frames))
    try:
        text = str(error).replace("\0", " ")
    except Exception:
        text = ""
    if len(lines) > MAX_TRACE:  # Whole lines, as part of a secret would not be recognised.
        start, end = lines[: MAX_TRACE // 2], lines[-MAX_TRACE // 2 :]
        lines = "\n".join([start.rpartition("\n")[0], "...", end.partition("\n")[2]])
    return f"{text[:MAX_TRACE]}\0{lines}".encode(errors="replace")


def _end_child(error: BaseException) -> None:
    """As Python would end it, for the sake of a parent that waits for its status."""
    status = error.code if isinstance(error, SystemExit) else 1
    if not isinstance(error, SystemExit):
        sys.excepthook(type(error), error, error.__traceback__)
    os._exit(status & 255 if isinstance(status, int) else int(status is not None))
