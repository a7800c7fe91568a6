"""Generates the calls of `edged load`. A delay counts from when its call was due."""

import bisect
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random

from edged.calls import CODE_NAMES, OK, Handler, Request, Response, call_ids
from edged.calls.arrivals import gaps
from edged.cli.call.histogram import Histogram
from edged.system.clock import Clock, Timer
from edged.telemetry.recorder import Sink

LATE = 0.005
OVERTIME = 1.0  # After the duration, for calls that were due within it.
FAILURE_PAUSE = 0.01  # Or a closed loop would spin on a dispatcher that is down.
_BURST = 64  # Calls sent before the answers get a turn.


@dataclass(frozen=True)
class Load:
    name: str
    inputs: Sequence[bytes | memoryview]  # Each call takes one at random.
    arrivals: str = "closed"  # Or one of `arrivals.KINDS`.
    rate: float = 1.0  # Calls a second, in an open loop.
    in_flight: int = 1  # Always, in a closed loop; at most, in an open one.
    pause: float = 0.0  # After each answer, in a closed loop.
    duration: float = math.inf
    calls: float = math.inf
    warm_up: float = 0.0  # Calls due this early are left out of `histogram`.
    seed: int = 0


class Generator:
    """It has one timer at a time, so `clock` may be a costly but precise one."""

    def __init__(
        self, load: Load, handler: Handler, clock: Clock, record: Sink, client: str
    ) -> None:
        self.load = load
        self.histogram = Histogram()
        self.sent = 0
        self.in_flight = 0
        self.late = 0  # Sent more than LATE after they were due.
        self.worst_lag = 0.0
        self.unsent = 0  # Due within the duration but never sent; estimated from the rate.
        self.hit_limit = False  # Whether a call of an open loop had to wait for room.
        self.started = self.ended = 0.0
        self._handle = handler.handle
        self._clock = clock
        self._seconds = clock.seconds
        self._record = record
        self._client = client
        self._ids = call_ids()
        # Apart, so that a seed gives the same arrivals whatever the inputs.
        self._choose = Random(f"inputs {load.seed}").choice
        closed = load.arrivals == "closed"
        self._gaps = None if closed else gaps(load.arrivals, 1 / load.rate, Random(load.seed))
        self._due: deque[float] = deque()  # In order. An open loop holds only the next.
        self._offset = 0.0  # Of that one, from the start.
        self._end = self._counted_from = math.inf
        self._timer = Timer(clock)
        self._sending = False
        self._done: Callable[[], object] | None = None

    def start(self, done: Callable[[], object]) -> None:
        """Call `done` once the last call has been answered."""
        load, now = self.load, self._seconds()
        self._done = done
        self.started, self._end, self._counted_from = now, now + load.duration, now + load.warm_up
        if self._gaps is None:
            self._due.extend([now] * load.in_flight)
        else:
            # A periodic stream starts at once, and so makes just rate times duration calls.
            self._offset = 0.0 if load.arrivals == "periodic" else next(self._gaps)
            self._due.append(now + self._offset)
        self._advance()

    def stop(self) -> None:
        """Make no more calls."""
        self._end = -math.inf
        self._timer.cancel()
        self._advance()

    def _advance(self) -> None:
        load, waiting = self.load, self._due
        self._sending = True  # An answer that comes at once must not lead back in here.
        for _ in range(_BURST):
            now = self._seconds()
            if not self._more(now) or waiting[0] > now:
                break
            if self.in_flight >= load.in_flight:
                self.hit_limit = True
                self._sending = False
                return
            self._send(waiting.popleft(), now)
        self._sending = False
        if self._more(now):
            self._timer.set_by(waiting[0], self._advance)
        elif not self.in_flight and self._done is not None:
            done, self._done, self.ended = self._done, None, self._seconds()
            if self.sent < load.calls:  # The silence after the last call is part of the run.
                self.ended = max(self.ended, self._end)
            done()

    def _more(self, now: float) -> bool:
        waiting = self._due
        # The margin is for rounding, where a periodic call falls on the very end.
        if not waiting or waiting[0] >= self._end - 1e-6 or self.sent >= self.load.calls:
            return False
        if now > self._end + OVERTIME:
            if self._gaps is not None:
                missed = math.ceil((self._end - waiting[0]) * self.load.rate)
                self.unsent = int(min(missed, self.load.calls - self.sent))
            self._end = -math.inf
            return False
        return True

    def _send(self, due: float, now: float) -> None:
        load = self.load
        if self._gaps is not None:
            # Summed apart from the clock, whose large values would round each gap.
            self._offset += next(self._gaps)
            self._due.append(self.started + self._offset)
        lag = now - due
        if lag > self.worst_lag:
            self.worst_lag = lag
        if lag > LATE:
            self.late += 1
        self.sent += 1
        self.in_flight += 1
        data = self._choose(load.inputs) if len(load.inputs) > 1 else load.inputs[0]
        call_id, size = next(self._ids), len(data)
        answered = partial(self._answered, due, call_id, size)
        self._handle(Request(load.name, data, size, call_id), answered)

    def _answered(self, due: float, call_id: int, size: int, response: Response) -> None:
        load, now, code = self.load, self._seconds(), response.code
        self.in_flight -= 1
        delay = now - due
        if due >= self._counted_from:
            self.histogram.add(response, delay)
        self._record(
            (
                due,
                call_id,
                self._client,
                load.name,
                size,
                CODE_NAMES[code],
                delay,
                response.responder,
                load.arrivals,
                None,
            )
        )
        if self._gaps is None:
            pause = load.pause if code is OK else max(load.pause, FAILURE_PAUSE)
            waiting = self._due
            if waiting and waiting[-1] > now + pause:  # It goes before those that are resting.
                bisect.insort(waiting, now + pause)
                self._timer.cancel()
            else:
                waiting.append(now + pause)
        if not (self._timer.pending or self._sending):
            self._advance()
