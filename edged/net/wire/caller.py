"""The calling end of one connection: it says hello, and matches responses to requests."""

from typing import Any, Protocol

from edged.calls import Buffer, Code, Loss, Reply, Request, Response
from edged.calls.streams import FIRST_CREDIT
from edged.net.flow.intake import COUNTED_FROM
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connection import Connection, Wire
from edged.system.clock import Cancellable

_BUSY = 8  # With more calls in flight, others are likely to follow in this turn of the loop.


class Owner(Protocol):
    def welcomed(self, welcome: pb.Welcome) -> None: ...

    def control_received(self, kind: str, frame: pb.Frame) -> None: ...

    def failed(self, cause: str, code: Code) -> None: ...


class _Ticket:
    """A call that is under way, and the `Source` of its stream."""

    __slots__ = ("caller", "client", "credit", "frame_id", "inflow", "outlet", "reply")

    def __init__(self, caller: "Caller", frame_id: int, request: Request, reply: Reply) -> None:
        self.caller = caller
        self.frame_id = frame_id
        self.client = request.client
        self.outlet = request.outlet
        self.inflow = request.inflow
        self.reply = reply
        self.credit: int | None = None  # Until a stream opens.

    def cancel(self) -> None:
        self.caller.cancel(self.frame_id, self.client)

    def grant(self, size: int) -> None:
        if self.credit is not None and self.frame_id in self.caller.tickets:
            self.credit += size
            frame = codec.control_frame(pb.Frame(id=self.frame_id, grant=size))
            self.caller.send(frame, client=self.client)

    def granted(self, size: int) -> None:
        if self.inflow is None or self.caller.unsent > 4 * self.caller.wire.buffers.unit:
            raise codec.Malformed("a grant for an input that it does not read")
        self.inflow.read(self._send_input)
        self.inflow.grant(size)

    def _send_input(self, chunk: bytes) -> None:
        if self.frame_id in self.caller.tickets:
            frame = codec.control_frame(pb.Frame(id=self.frame_id, piece=chunk))
            self.caller.send(frame, client=self.client)

    def stream(self, kind: str, frame: pb.Frame) -> None:
        if self.outlet is not None and kind == "head" and self.credit is None:
            self.credit = FIRST_CREDIT
            self.outlet.open(codec.read_response(frame.head, None), self)
            return
        chunk = frame.piece
        if self.outlet is None or self.credit is None or not 0 < len(chunk) <= self.credit:
            raise codec.Malformed("a chunk of a stream that was not asked for")
        self.credit -= len(chunk)
        self.outlet.write(chunk)


class Caller(Connection):
    """Takes calls from before it is connected, and sends them once the peer has welcomed it."""

    def __init__(self, wire: Wire, link: Owner) -> None:
        super().__init__(wire)
        self.reader.limit += codec.ENVELOPE
        self.link: Owner | None = link  # None once the link has given this connection up.
        self.tickets: dict[int, _Ticket] = {}
        self.welcomed = False
        self._waiting: dict[int, Request] = {}
        self._max_input = 0  # Known from the welcome.
        self._reads_http = self._reads_inflow = False  # So are these.
        self._last_id = 0
        self._in_intake = False

    def connectionMade(self) -> None:
        super().connectionMade()
        if self.link is None:
            self.abort()
            return
        wire = self.wire
        hello = pb.Hello(token=wire.token, name=wire.name, max_frame=wire.max_frame)
        hello.operations, hello.discovers = True, wire.discovers
        self.send_control(pb.Frame(hello=hello))

    def connectionLost(self, reason: Any = None) -> None:
        super().connectionLost(reason)
        self._leave_intake()
        self.failed(_describe_loss(reason, self.welcomed))

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        frame_id = self._last_id = self._last_id + 1
        ticket = self.tickets[frame_id] = _Ticket(self, frame_id, request, reply)
        if not self.welcomed:
            self._waiting[frame_id] = request
        elif not self._send_request(frame_id, request):
            return None
        return ticket

    def cancel(self, frame_id: int, client: int) -> None:
        sent = self.tickets.pop(frame_id, None) and not self._waiting.pop(frame_id, None)
        if sent and not self.recall(client, frame_id):
            # In the client's own queue, so that it cannot pass the request.
            self.send(codec.control_frame(pb.Frame(id=frame_id, cancel=pb.Empty())), client=client)

    def frame_received(self, frame: pb.Frame, apart: Buffer | None) -> None:
        if self._in_intake:
            self._leave_intake()
        kind = frame.WhichOneof("body")
        if kind == "response":
            response = codec.read_response(frame.response, apart)
            if ticket := self.tickets.pop(frame.id, None):
                ticket.reply(response)
            elif frame.id == 0:
                self.failed(f"it refused us: {response.message}", response.code)
        elif kind in ("piece", "head"):
            if ticket := self.tickets.get(frame.id):
                ticket.stream(kind, frame)
        elif kind == "grant":
            if ticket := self.tickets.get(frame.id):
                ticket.granted(frame.grant)
        elif self.link is None or kind in ("pong", None):
            pass
        elif kind == "welcome" and not self.welcomed:
            self.welcomed = True
            self._max_input = frame.welcome.max_frame or self.wire.max_frame
            self._reads_http, self._reads_inflow = frame.welcome.http, frame.welcome.inflow
            self.link.welcomed(frame.welcome)
            for frame_id in list(self._waiting):
                if frame_id in self._waiting:
                    self._send_request(frame_id, self._waiting.pop(frame_id))
        else:
            self.link.control_received(str(kind), frame)

    def partial_frame_changed(self) -> None:
        super().partial_frame_changed()
        reader = self.reader
        if self.shared and reader.missing > COUNTED_FROM and not self._in_intake:
            self._in_intake = True
            self.wire.buffers.intake.ask(self, reader.held + reader.missing)

    def bad_frame(self, head: Buffer, cause: str) -> None:
        self.reader.stop()
        self.failed(
            f"it sent a bad frame ({cause})" if self.welcomed else "it is not an edged daemon"
        )

    def failed(self, cause: str, code: Code = Code.UNAVAILABLE) -> None:
        if self.link is not None:
            self.link.failed(cause, code if code is Code.UNAUTHORIZED else Code.UNAVAILABLE)

    def disown(self) -> None:
        self.link = None
        if self.is_open:
            self.abort()

    def answer_all(self, code: Code, cause: str) -> None:
        for frame_id in list(self.tickets):
            loss = Loss.UNSENT if self._waiting.pop(frame_id, None) else Loss.SENT
            if frame_id in self.tickets:  # An earlier answer may have led to cancelling it.
                self.tickets.pop(frame_id).reply(Response(code, message=cause, loss=loss))

    def _leave_intake(self) -> None:
        self._in_intake = False
        self.wire.buffers.intake.release(self)

    def _send_request(self, frame_id: int, request: Request) -> bool:
        """Whether it was sent. If not, it has been answered."""
        size, http = request.size, request.http
        if http and (extra := len(http[0]) + len(http[1]) + len(http[2])) > codec.HEAD_IN_ENVELOPE:
            size += extra - codec.HEAD_IN_ENVELOPE
        if size > self._max_input:
            code = Code.BAD_INPUT
            cause = f"the input has {size} bytes, over the limit of {self._max_input}"
        elif len(request.name) > codec.MAX_NAME:
            code, cause = Code.UNKNOWN_LAMBDA, "no lambda has so long a name"
        elif http and not self._reads_http and http[:2] != (b"POST", b""):
            code, cause = Code.UNKNOWN_LAMBDA, "its computer is too old to take a method or a path"
        elif request.inflow and not self._reads_inflow:
            code, cause = Code.UNKNOWN_LAMBDA, "its computer is too old for uploads and WebSocket"
        elif self.unsent > 4 * self.wire.buffers.unit:
            code, cause = Code.OVERLOADED, f"{self.unsent} bytes are already waiting to be sent"
        else:
            if len(self.tickets) > _BUSY and self.wire.corked is None:
                self.wire.cork_for_this_turn()
            if request.client and not self.shared:
                self.share()
            head, tail = codec.request_frame(frame_id, request)
            self.send(head, tail, request.client, frame_id)
            return True
        self.tickets.pop(frame_id).reply(Response(code, message=cause))
        return False


def _describe_loss(reason: Any, welcomed: bool) -> str:
    error = getattr(reason, "value", reason)
    if type(error).__module__.startswith(("OpenSSL", "service_identity", "ssl")):
        return f"TLS failed: {error}"
    if welcomed:
        return "the connection was lost"
    return "it closed the connection before answering (does only one side use TLS?)"
