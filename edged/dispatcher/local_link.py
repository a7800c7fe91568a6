"""Passes calls to a computer in the same process, with the effects that a connection would have."""

from edged.calls import OK, Buffer, Code, Handler, Reply, Request, Response, Source, client_behind
from edged.net.wire.codec import HEAD_IN_ENVELOPE, MAX_MESSAGE
from edged.net.wire.connection import Wire
from edged.system.clock import Cancellable

_CONNECTION = 0  # No real connection has this number.


class LocalLink:
    """A `Handler`. Announcements still come over a `Link`, as they do from any computer."""

    def __init__(self, computer: Handler, wire: Wire, max_frame: int) -> None:
        """`wire` is the computer's, and `max_frame` is the dispatcher's limit."""
        self.computer = computer
        self.wire = wire
        self.max_output = min(max_frame, wire.max_frame)

    def handle(self, request: Request, reply: Reply) -> Cancellable:
        call = _Call(self, request, reply)
        size, http = request.size, request.http
        if http and (head := len(http[0]) + len(http[1]) + len(http[2])) > HEAD_IN_ENVELOPE:
            size += head - HEAD_IN_ENVELOPE
        if size > self.wire.max_frame:
            cause = f"the input has {size} bytes, over the limit of {self.wire.max_frame}"
            call.answer(Response(Code.BAD_INPUT, message=cause))
            return call
        # The computer may change its request, and the dispatcher may send its own again.
        copy = Request(
            request.name,
            request.input,
            request.size,
            request.call_id,
            request.timeout,
            request.dry,
            request.no_retry,
            client_behind(_CONNECTION, request.client),
            request.soft,
            http,
            request.outlet and call,
            chain=request.chain,
        )
        copy.background, copy.inflow = request.background, request.inflow
        copy.affinity = request.affinity
        call.ticket = self.computer.handle(copy, call.answer) or call.ticket
        return call


class _Call:
    """It is also the `Outlet` of the call's stream."""

    __slots__ = ("link", "outlet", "reply", "ticket")

    def __init__(self, link: LocalLink, request: Request, reply: Reply) -> None:
        self.link = link
        self.outlet = request.outlet
        self.reply = reply
        self.ticket: Cancellable | None = None  # The computer's, or the timer of a delayed answer.

    def answer(self, response: Response) -> None:
        size, limit = response.size, self.link.max_output
        if response.status:
            size += max(0, len(response.headers) - HEAD_IN_ENVELOPE)
        if size > limit:
            cause = f"the output has {size} bytes, over the limit of {limit}"
            response = Response(Code.FAILED, responder=response.responder, message=cause)
        if response.code is OK and self.ticket is not None:
            self.ticket = None
            self.reply(response)
            return
        # The computer may be inside `handle` or `cancel`, for this call or another. The
        # dispatcher is then halfway through a change, so it hears in the reactor's next turn.
        response.message = response.message[:MAX_MESSAGE].encode(errors="replace").decode()
        self.ticket = self.link.wire.clock.callLater(0, self._deliver, response)

    def _deliver(self, response: Response) -> None:
        self.ticket = None
        self.reply(response)

    def cancel(self) -> None:
        ticket, self.ticket = self.ticket, None
        if ticket is not None:
            ticket.cancel()

    def open(self, head: Response, source: Source) -> None:
        assert self.outlet is not None
        head.responder = head.responder or self.link.wire.name
        self.outlet.open(head, source)

    def write(self, chunk: Buffer) -> None:
        assert self.outlet is not None
        self.outlet.write(chunk)
