"""Calls that wait at the dispatcher, so that they can take whichever worker is free first.

A held call is booked on the endpoint that looked best, and counts there like any other. It goes
there when a worker is free, unless another endpoint has one sooner and would answer it earlier.
"""

from collections.abc import Callable
from typing import NamedTuple

from edged.policies.base import Call, Candidates, Host
from edged.policies.queue_aware.endpoint_model import EndpointModel, Forecast
from edged.system.clock import Cancellable

NOISY = 0.2  # The spread of costs from which a queue's length says too little.
IDLING = 0.1  # What a worker may idle while the next call travels, as a share of that spread.
DEPTH = 8  # For each endpoint. Longer queues belong at the computer, which queues fairly.
_WATCH = 0.25  # Seconds between looks for computers that have fallen silent.


class Booking(NamedTuple):
    model: EndpointModel
    forecast: Forecast
    end: float
    log_size: float
    candidates: Candidates


def is_worth_holding(call: Call, model: EndpointModel, forecast: Forecast) -> bool:
    """Only our own calls may fill the endpoint: others' would take this call's place."""
    _, latency, service, lost, _ = forecast
    spread, time_left = model.costs.spread, call.request.timeout
    return (
        len(model.ends) - model.held == model.offer.workers
        and model.held < DEPTH
        and spread > NOISY
        and 0.0 < latency < IDLING * spread * service
        and not model.machine.shared
        and not call.request.chain  # The busy workers may be waiting for this very call.
        and not 0.0 < time_left < 2 * (lost + service)
    )


class Holding:
    """Of one lambda. `depart` is told of each call that leaves, just before the host is."""

    def __init__(self, host: Host, depart: Callable[[Call, Booking, float], None]) -> None:
        self.calls: dict[Call, Booking] = {}  # Oldest first.
        self._host = host
        self._depart = depart
        self._timer: Cancellable | None = None

    def add(self, call: Call, booking: Booking) -> None:
        self.calls[call] = booking
        booking.model.held += 1
        if self._timer is None:
            self._timer = self._host.clock.callLater(_WATCH, self._watch)

    def feed(self, model: EndpointModel, now: float) -> None:
        """Fill an endpoint's free workers."""
        while len(model.ends) - model.held < model.offer.workers and (
            call := self._next(model, now)
        ):
            self._release(call, now)

    def flush(self, model: EndpointModel, now: float) -> None:
        """Send an endpoint's calls. If it is no longer healthy, the host asks for a new choice."""
        for call in [call for call, booking in self.calls.items() if booking.model is model]:
            if call in self.calls:
                self._release(call, now)

    def _next(self, free: EndpointModel, now: float) -> Call | None:
        """The oldest call that is booked on the endpoint, or that gains by moving there."""
        ahead: dict[EndpointModel, float] = {}
        for call, booking in self.calls.items():
            home, (_, latency, service, _, _) = booking.model, booking.forecast
            if home is free:
                return call
            work = ahead.get(home) or home.usual_time * min(1.0, 0.5 + home.costs.spread)
            ahead[home] = work + service
            kind = free.costs.class_of(booking.log_size)
            travel = free.machine.link.time(call.size + kind.output)
            there = free.curve.time(booking.log_size) * kind.factor
            gains = travel + there < latency + service + work / home.workers
            if gains and not free.refusals and free.computer in booking.candidates:
                home.held -= 1
                home.unbook(service, booking.end, now)
                forecast = travel + there, travel, there, 0.0, 0.0
                end, _ = free.book(forecast, now)
                free.held += 1
                self.calls[call] = booking._replace(model=free, forecast=forecast, end=end)
                return call
        return None

    def _release(self, call: Call, now: float) -> None:
        booking = self.calls.pop(call)
        booking.model.held -= 1
        self._depart(call, booking, now)
        self._host.decide(call, booking.model.computer)

    def _watch(self) -> None:
        """The dispatcher can move a call away from a computer that hangs only once it is sent."""
        now = self._host.clock.seconds()
        self._timer = self._host.clock.callLater(_WATCH, self._watch) if self.calls else None
        for model in dict.fromkeys(booking.model for booking in self.calls.values()):
            if now > model.machine.overdue_at:
                self.flush(model, now)
