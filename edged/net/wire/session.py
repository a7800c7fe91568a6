"""The daemon's end of one connection."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from edged.calls import Buffer, Code, Handler, Key, Request, Response, Source, client_behind
from edged.calls.inflow import MAX_WINDOW, Inflow
from edged.net.flow.front import STALL_TIME, TICK, Front, Peer
from edged.net.flow.pacing import Pacing
from edged.net.flow.quota import ClientQuota, QuotaCheck
from edged.net.flow.stream_writer import StreamWriter
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right, Tokens
from edged.net.wire.connection import Connection, Wire
from edged.net.wire.identity import Identity
from edged.net.wire.keys import ONLY_CALLS, KeyRefused, allows
from edged.net.wire.payload import peek_id
from edged.system.clock import Cancellable, Timer

_BATCH = 64  # Frames of one client in a turn of the reactor.
_NEEDS_TOKEN = "this daemon needs a token: set EDGED_TOKEN, or give a command --token-file"


class Host(Front["Session"]):
    """What a session needs of its daemon."""

    role: str
    wire: Wire
    tokens: Tokens
    handler: Handler
    check_quota: QuotaCheck
    dispatchers: list[str]  # The addresses of all those in the fleet.
    admit: Callable[["Session"], object]  # May give a new connection its right, or refuse it.

    def share_of(self, client: str) -> ClientQuota:
        raise NotImplementedError

    def welcome(self) -> pb.Welcome:
        raise NotImplementedError

    def control_received(self, session: "Session", kind: str, frame: pb.Frame) -> None:
        raise NotImplementedError


@dataclass(slots=True, eq=False)
class _Call:
    """It is also the `Outlet` of the call's stream."""

    session: "Session"
    key: int
    frame_id: int
    client: int
    size: int
    allowance: ClientQuota  # A hello with a key changes the session's.
    ticket: Cancellable | None = None
    writer: StreamWriter | None = None
    inflow: Inflow | None = None

    def answer(self, response: Response) -> None:
        session, size = self.session, response.size
        self.end()
        if response.status:
            size += max(0, len(response.headers) - codec.HEAD_IN_ENVELOPE)
        if (session.unsent or size > session.max_output) and (cause := self._unfit(size)):
            response = Response(Code.FAILED, responder=response.responder, message=cause)
        session.answered = True
        head, tail = codec.response_frame(self.frame_id, response)
        session.send(head, tail, self.client)

    def cancel(self) -> None:
        if ticket := self.ticket:
            self.end()
            ticket.cancel()

    def end(self) -> None:
        del self.session.calls[self.key]
        self.allowance.leave(self.size)
        self.ticket = None
        if self.writer is not None:
            self.writer.close()
        if self.inflow is not None:
            self.inflow.close()

    def grant_input(self, size: int) -> None:
        frame = codec.control_frame(pb.Frame(id=self.frame_id, grant=size))
        self.session.send(frame, client=self.client)

    def input_received(self, chunk: bytes) -> None:
        inflow = self.inflow
        if inflow is None or not inflow.begun or len(inflow.held) > MAX_WINDOW:
            raise codec.Malformed("a chunk of an input that was not granted")
        # A server would take more than the length for a further request.
        size = inflow.size + len(chunk)
        if inflow.length is not None and (size > inflow.length if chunk else size < inflow.length):
            raise codec.Malformed("an input is not of its stated length")
        if chunk:
            inflow.write(chunk)
        else:
            inflow.end()

    def open(self, head: Response, source: Source) -> None:
        head.responder = head.responder or self.session.wire.name
        self.writer = StreamWriter(self.session, source, self.client, allowed=0)
        self.session.send(codec.head_frame(self.frame_id, head), client=self.client)

    def write(self, chunk: Buffer) -> None:
        assert self.writer is not None
        frame = pb.Frame(id=self.frame_id, piece=bytes(chunk))
        self.writer.send(len(chunk), codec.control_frame(frame))

    def _unfit(self, size: int) -> str:
        """Why an output cannot be sent, or nothing if it can."""
        session = self.session
        if size > session.max_output:
            return f"the output has {size} bytes, over the limit of {session.max_output}"
        if session.pacing.has_room(self.client, size):
            return ""
        return f"the output was dropped: the caller has left {session.unsent} bytes unread"


class Session(Peer, Connection):
    def __init__(self, server: Host, number: int) -> None:
        super().__init__(server)
        self.server = server
        self.number = number
        self.reader.batch = _BATCH
        self.right = server.tokens.right_of("")
        self.key: Key | None = None
        self.identity: Identity | None = None
        self.greeted = False
        self.takes_operations = self.discovers = False
        self.calls: dict[int, _Call] = {}
        self.statuses = (0, 0)  # Bytes received when it last asked, and how often in that read.
        self.allowance = ClientQuota(number, server.check_quota, server.wire.clock.seconds)
        self.pacing = Pacing(self, server.handler)
        self.answered = False  # Since the last tick.
        self._repeats = 0
        self.max_output = server.wire.max_frame
        self._at_computer = server.role == "computer"
        self._next_batch = Timer(server.wire.clock)

    @property
    def busy(self) -> bool:
        return bool(self.calls)

    @property
    def actor(self) -> str:
        """Who it is, for the record of an administrative change."""
        if self.identity is not None:
            return self.identity.name
        return f"someone at {getattr(self.transport.getPeer(), 'host', 'a local socket')}"

    def idleness(self) -> tuple[bool, int]:
        return not self.right, self.idle_ticks

    def connectionMade(self) -> None:
        super().connectionMade()
        self.server.admit(self)

    def connectionLost(self, reason: Any = None) -> None:
        super().connectionLost(reason)
        self._next_batch.cancel()
        # Newest first, so that withdrawing one call does not start the next.
        for key in reversed(list(self.calls)):
            self._cancel(key)

    def share(self) -> None:
        super().share()
        self.reader.batch = sys.maxsize

    def frame_received(self, frame: pb.Frame, apart: Buffer | None) -> None:
        kind = frame.WhichOneof("body")
        if self.closing:
            return
        if kind == "request" and self.right:
            self._call(frame.id, frame.request, apart)
        elif kind == "hello" and not self.greeted:
            self._greet(frame)
        elif not self.right and kind != "join":
            self.refuse(frame.id, Code.UNAUTHORIZED, _NEEDS_TOKEN)
        elif kind == "ping":
            self.send(codec.PONG)
        elif kind == "cancel":
            self._cancel(frame.id)
        elif kind == "grant":
            if (call := self.calls.get(frame.id)) and call.writer:
                call.writer.allow(frame.grant)
        elif kind == "piece":
            if call := self.calls.get(frame.id):
                call.input_received(frame.piece)
        elif kind is None:
            raise codec.Malformed("malformed frame: it holds no message that this daemon knows")
        elif self.key is not None:
            self.refuse(frame.id, Code.UNAUTHORIZED, ONLY_CALLS)
        else:
            self.server.control_received(self, kind, frame)

    def visible(self, announcement: pb.Announcement) -> pb.Announcement:
        """Without the lambdas that its key may not call."""
        offers = [o for o in announcement.offers if self.key is None or allows(self.key, o.name)]
        return pb.Announcement(name=announcement.name, address=announcement.address, offers=offers)

    def bad_frame(self, head: Buffer, cause: str) -> None:
        self.refuse(peek_id(head), Code.BAD_INPUT, cause)

    def turn_away(self, code: Code, cause: str) -> None:
        self.refuse(peek_id(self.reader.head()), code, cause)

    def refuse(self, frame_id: int, code: Code, cause: str) -> None:
        """Give the cause and read no more."""
        if not self.closing:
            self.wind_down()
            self.send(*codec.response_frame(frame_id, Response(code, message=cause)))
            self.warn("refused", cause)

    def wind_down(self) -> None:
        self.reader.stop()
        super().wind_down()

    def partial_frame_changed(self) -> None:
        reader = self.reader
        if not self.right and reader.held + reader.missing > codec.ENVELOPE:
            # Too long for a hello, and a stranger gets no memory.
            self.turn_away(Code.UNAUTHORIZED, _NEEDS_TOKEN)
        elif not self.closing:
            super().partial_frame_changed()
            self.buffers.count_held(self, reader.held)
        if reader.has_more or self.paused:
            self._regulate_reading()

    def unsent_changed(self, change: int) -> None:
        super().unsent_changed(change)
        if change < 0:
            self.pacing.start_due()
        self._regulate_reading()

    def tick(self) -> None:
        if self.greeted and self.heard and not self.answered:
            self.send(codec.PONG)  # Its ping may be stuck behind a long frame on a slow link.
        self.answered = False
        super().tick()
        if not self.right and self.ticks * TICK >= STALL_TIME:
            self.refuse(0, Code.UNAUTHORIZED, f"no token came within {STALL_TIME:g} s")

    def _regulate_reading(self) -> None:
        pause = self.pacing.must_pause()
        if self.reader.has_more and self.is_open and not pause:
            pause = True
            if not self._next_batch.pending:
                self._next_batch.set(0, self._read_batch)
        self.set_paused(pause)

    def _read_batch(self) -> None:
        self.dataReceived(b"")
        self._regulate_reading()

    def _greet(self, frame: pb.Frame) -> None:
        hello, server = frame.hello, self.server
        if hello.token:  # It replaces whatever right the connection came with.
            self.right, self.identity = server.tokens.right_of(hello.token), None
        if server.tokens.is_key(hello.token):
            try:
                self.key = server.tokens.keys.find(hello.token)
            except KeyRefused as refusal:
                self.refuse(frame.id, refusal.code, str(refusal))
                return
            self.right, self.allowance = Right.CLIENT, server.share_of(self.key.digest)
        if not self.right:
            cause = "the token is wrong" if hello.token else _NEEDS_TOKEN
            self.refuse(frame.id, Code.UNAUTHORIZED, cause)
            return
        self.greeted, self.takes_operations = True, hello.operations
        self.reader.limit = self.wire.max_frame + codec.ENVELOPE
        self.max_output = min(self.max_output, hello.max_frame or self.max_output)
        welcome = server.welcome()
        if self.key is not None and welcome.HasField("announcement"):
            welcome.announcement.CopyFrom(self.visible(welcome.announcement))
        self.send_control(pb.Frame(id=frame.id, welcome=welcome))
        self.discovers = hello.discovers
        self.tell_dispatchers()

    def tell_dispatchers(self) -> None:
        if self.discovers and (addresses := self.server.dispatchers):
            self.send_control(pb.Frame(dispatchers=pb.Dispatchers(addresses=addresses)))

    def _call(self, frame_id: int, message: pb.LambdaRequest, apart: Buffer | None) -> None:
        request = codec.read_request(message, apart)
        key, client = frame_id, 0
        if key in self.calls:  # A caller that repeats an id still gets each of its responses.
            key = self._repeats = self._repeats - 1
        refusal = self.allowance.enter(request)
        if self.key is not None:
            try:
                self.server.tokens.keys.admit(self.key, request)
            except KeyRefused as refused:
                refusal = refused.response()
        if message.HasField("chain") and self._may_be_daemon():
            request.chain = codec.read_chain(message.chain)
            request.client = message.client or request.client
        if self._at_computer and (client := message.client):
            request.client = client_behind(self.number, client)
            if not self.shared:
                self.share()
        call = self.calls[key] = _Call(self, key, frame_id, client, request.size, self.allowance)
        if message.stream and key == frame_id:
            request.outlet = call
        if message.HasField("inflow"):
            refusal = refusal or self._expect_input(call, request, message.inflow)
        if refusal:
            call.answer(refusal)
        elif self.unsent:
            call.ticket = self.pacing.handle(client, request, call.answer)
            self._regulate_reading()
        else:
            call.ticket = self.server.handler.handle(request, call.answer)

    def _expect_input(self, call: _Call, request: Request, said: pb.Inflow) -> Response | None:
        if not self._may_be_daemon() or request.size or call.key != call.frame_id:
            return Response(Code.BAD_INPUT, message="only a daemon may send an input in chunks")
        length = said.length if said.HasField("length") else None
        inflow = Inflow(length, self.wire.clock.seconds, call.grant_input, said.websocket)
        request.inflow = call.inflow = inflow
        return None

    def _may_be_daemon(self) -> bool:
        """Without a node token, dispatchers show a computer the clients' token."""
        tokens = self.server.tokens
        has_one_token = self._at_computer and not (tokens.node or tokens.closed)
        return self.right is Right.NODE or has_one_token

    def _cancel(self, key: int) -> None:
        call = self.calls.get(key)
        if call and call.writer and not self.shared:  # A dispatcher has already waited.
            call.writer.cancel_unless_ending(call.cancel)
        elif call:
            call.cancel()
