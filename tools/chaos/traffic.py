"""Calls at a steady rate on a bare socket, so that no client's retry can hide a fault."""

import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from edged.calls import Code, Request
from edged.net.wire import codec
from edged.net.wire.framing import FrameReader
from tools.chaos.relay import connect, hang_up

MAX_DURATION = 300.0
_PATIENCE = 60.0


@dataclass(frozen=True, slots=True)
class Answer:
    sent_at: float
    delay: float
    code: str
    responder: str


def request_bytes(frame_id: int, name: str, data: bytes = b"", timeout: float = 0.0) -> bytes:
    return b"".join(codec.request_frame(frame_id, Request(name, data, len(data), 0, timeout)))


class Traffic:
    """Starts at once. Times are those of `time.monotonic`."""

    def __init__(
        self, address: str, name: str, rate: float, data: bytes = b"", timeout: float = 0.0
    ) -> None:
        self.answers: list[Answer] = []
        self._unanswered: dict[int, float] = {}
        self._surplus = 0
        self._socket = connect(address)
        self._stopping = threading.Event()
        self._sender = threading.Thread(
            target=self._send, args=(name, rate, data, timeout), daemon=True
        )
        self._receiver = threading.Thread(target=self._receive, daemon=True)
        self._sender.start()
        self._receiver.start()

    def finish(self) -> Counter[str]:
        """Stop and count the codes. Raises unless each call got exactly one response."""
        self._stopping.set()
        self._sender.join()
        give_up_at = time.monotonic() + _PATIENCE
        while self._unanswered and self._receiver.is_alive() and time.monotonic() < give_up_at:
            time.sleep(0.01)
        self.close()
        if self._unanswered or self._surplus:
            raise AssertionError(
                f"{len(self._unanswered)} calls got no response, and {self._surplus} responses"
                " answered no call"
            )
        return Counter(answer.code for answer in self.answers)

    def close(self) -> None:
        self._stopping.set()
        hang_up(self._socket)
        self._receiver.join()

    def _send(self, name: str, rate: float, data: bytes, timeout: float) -> None:
        start = time.monotonic()
        with suppress(OSError):
            for number in range(1, int(rate * MAX_DURATION)):
                if self._stopping.wait(start + number / rate - time.monotonic()):
                    return
                self._unanswered[number] = time.monotonic()
                self._socket.sendall(request_bytes(number, name, data, timeout))

    def _receive(self) -> None:
        reader = FrameReader()
        with suppress(OSError):
            while data := self._socket.recv(2**18):
                for encoded in reader.feed(data):
                    frame, _ = codec.decode(encoded)
                    if (sent_at := self._unanswered.pop(frame.id, None)) is None:
                        self._surplus += 1
                        continue
                    code, responder = Code(frame.response.code).name, frame.response.responder
                    self.answers.append(
                        Answer(sent_at, time.monotonic() - sent_at, code, responder)
                    )
