"""A `Handler` for a remote daemon: it connects, notices silence, and reconnects with backoff."""

import random
from collections.abc import Callable

from edged.calls import Code, Loss, Reply, Request, Response
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.caller import Caller
from edged.net.wire.connection import Connection, Wire
from edged.system.clock import Cancellable, Ticker, Timer

DEFAULT_PATIENCE = 1.5
FIRST_BACKOFF = 0.05
LONGEST_BACKOFF = 2.0
IDLE_TIME = 60.0
_TICKS_OF_PATIENCE = 6
_TICKS_BEFORE_PING = 2
_TICKS_BEFORE_DOUBT = 4

# Connects the protocol, or calls the function with the cause of the failure, but not before it
# has returned. Cancelling must be harmless at any time.
Connector = Callable[[Connection, Callable[[str], None]], Cancellable]


class Observer:
    def link_up(self, welcome: pb.Welcome) -> None:
        """Called before any waiting call is sent."""

    def link_down(self, cause: str) -> None:
        """Called after each failure, before the calls that it cost are answered."""

    def link_doubted(self, doubted: bool) -> None:
        """A ping is overdue, though it is too soon to give up; or the peer has been heard again."""

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        pass


class Link:
    """Connects at the first call or at `connect`. It keeps no deadlines: the two ends do."""

    def __init__(
        self,
        wire: Wire,
        connector: Connector,
        label: str,
        observer: Observer | None = None,
        patience: float = DEFAULT_PATIENCE,
    ) -> None:
        self.wire = wire
        self.label = label
        self.observer = observer or Observer()
        self.persistent = False  # Stay connected while idle.
        self.watchful = False  # Check that the peer is alive even while idle.
        self.redials = True  # After a failure. Otherwise it waits for a call or for `connect`.
        self._connector = connector
        self._patience = patience
        self._caller: Caller | None = None
        self._connecting: Cancellable | None = None
        self._backoff = FIRST_BACKOFF
        self._timer = Timer(wire.clock)  # To reconnect when down, to hang up when idle.
        self._ticker = Ticker(wire.clock, patience / _TICKS_OF_PATIENCE, self._tick)
        self._watching = False
        self._received = 0
        self._silent_ticks = 0
        self._closing = False

    @property
    def up(self) -> bool:
        return self._caller is not None and self._caller.welcomed

    @property
    def in_flight(self) -> int:
        return len(self._caller.tickets) if self._caller else 0

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        if not self._watching:
            self.connect()
        if self._caller is None or self._closing:
            cause = f"the link to {self.label} is closed"
            reply(Response(Code.UNAVAILABLE, message=cause, loss=Loss.UNSENT))
            return None
        return self._caller.handle(request, reply)

    def send_control(self, frame: pb.Frame) -> None:
        """Send a frame if the link is up."""
        if self.up and self._caller is not None:
            self._caller.send_control(frame)

    def connect(self) -> None:
        if self._closing:
            return
        if self._caller is None:
            caller = self._caller = Caller(self.wire, self)
            self._connecting = self._connector(caller, caller.failed)
        if not self._watching:
            self._watch()

    def close(self) -> None:
        """Close for good. Calls in flight are answered UNAVAILABLE."""
        self._closing = True
        self._hang_up(f"the link to {self.label} was closed")

    def close_when_idle(self) -> None:
        self._closing = True
        self.observer = Observer()
        if not self.in_flight:
            self.close()

    def welcomed(self, welcome: pb.Welcome) -> None:
        self.observer.link_up(welcome)

    def control_received(self, kind: str, frame: pb.Frame) -> None:
        self.observer.control_received(kind, frame)

    def failed(self, cause: str, code: Code = Code.UNAVAILABLE) -> None:
        self._hang_up(f"{self.label}: {cause}", code, self.observer)
        if self._caller is None and self.redials and not self._closing:
            # Jitter keeps many peers from returning to a restarted daemon at the same instant.
            self._timer.set(self._backoff * random.uniform(0.5, 1.0), self.connect)
            self._backoff = min(2 * self._backoff, LONGEST_BACKOFF)

    def _hang_up(
        self, cause: str, code: Code = Code.UNAVAILABLE, observer: Observer | None = None
    ) -> None:
        # Detach everything first, since any callback below may call or close this link.
        caller, connecting = self._caller, self._connecting
        self._caller = self._connecting = None
        self._watching = False
        self._ticker.stop()
        self._timer.cancel()
        if caller is not None and connecting is not None:
            caller.disown()
            connecting.cancel()
            if observer is not None:
                observer.link_down(cause)
            caller.answer_all(code, cause)

    def _watch(self) -> None:
        self._timer.cancel()
        self._watching = True
        self._silent_ticks = 0
        self._received = self._caller.received if self._caller else 0
        self._ticker.start()

    def _tick(self) -> None:
        """Silence is counted in ticks, so that a pause of our own is not blamed on the peer."""
        caller = self._caller
        assert caller is not None
        if self.up:  # Not sooner, or a peer that drops us at once is hammered.
            self._backoff = FIRST_BACKOFF
        doubted = self.up and self._silent_ticks >= _TICKS_BEFORE_DOUBT
        if heard := caller.received != self._received or caller.paused:
            self._received, self._silent_ticks = caller.received, 0
            if doubted:
                self.observer.link_doubted(False)
        if self.up and not self.in_flight and (self._closing or not (self.watchful or doubted)):
            self._rest()
        elif not heard:
            self._silent_ticks += 1
            if self._silent_ticks >= _TICKS_OF_PATIENCE:
                self.failed(f"no sign of life for {self._patience:g} s")
            elif self._silent_ticks == _TICKS_BEFORE_PING and self.up:
                caller.send(codec.PING)
            elif self._silent_ticks == _TICKS_BEFORE_DOUBT and self.up:
                self.observer.link_doubted(True)

    def _rest(self) -> None:
        self._watching = False
        self._ticker.stop()
        if self._closing:
            self.close()
        elif not self.persistent:
            self._timer.set(IDLE_TIME, self._hang_up, "idle")
