"""Hedging: a call that is late for its estimate also goes to a second computer."""

from dataclasses import dataclass, replace
from math import exp

from edged.calls import OK, Buffer, Code, Reply, Request, Response, Source
from edged.dispatcher.endpoint_health import Rank
from edged.dispatcher.forwarding import Forwarding
from edged.dispatcher.pool import Pool
from edged.dispatcher.retries import Budget, may_succeed_elsewhere
from edged.dispatcher.stages.base import Stage, StageHost
from edged.system.clock import Cancellable, Timer

MOST_HEDGED = 0.05  # Of a lambda's calls.
_RESERVE = 20.0  # Hedges that can be saved up.
_LATE_SHARE = 0.04  # The factor is tuned so that this share of calls is late, within its bounds.
_LEAST_FACTOR, _MOST_FACTOR, _STEP = 1.5, 4.0, 0.03
_LEAST_WAIT = 0.002  # The reactor's timers are no finer.
_OVERLOAD = 0.3  # The share of recent calls that were refused, or queued for longer than they ran.


@dataclass(slots=True)
class _Lambda:
    budget: Budget
    factor: float = 2.0  # A call is late after so many times its estimate.
    queued: float = 0.0  # To compare with _OVERLOAD.


class Hedging(Stage):
    def __init__(self, host: StageHost) -> None:
        super().__init__(host)
        self.hedges = 0
        self._lambdas: dict[str, _Lambda] = {}

    def pool_changed(self, name: str, pool: Pool) -> None:
        if pool.hedge and not pool.no_retry and len(pool.members) > 1:
            self._lambdas.setdefault(name, _Lambda(Budget(MOST_HEDGED, _RESERVE, left=0.0)))
        else:
            self._lambdas.pop(name, None)
        self.set_in_use(bool(self._lambdas))

    def handle(self, request: Request, reply: Reply) -> Cancellable | None:
        state = self._lambdas.get(request.name)
        if state is None or request.no_retry or request.dry or request.inflow:
            return self.next(request, reply)
        state.budget.calls += 1
        state.factor = max(_LEAST_FACTOR, state.factor * exp(-_STEP * _LATE_SHARE))
        race = _Race(self, state, request, reply)
        return race if race.entrants else None

    def wait(self, call: Forwarding) -> float:
        """For how long after it was sent a call is not late. Some policies make no estimate."""
        estimate = (call.estimated_latency or 0.0) + (call.estimated_processing_time or 0.0)
        state = self._lambdas.get(call.name)
        return (estimate or call.pool.usual_delay(call.health)) * (state.factor if state else 0.0)


class _Entrant:
    """One of the two copies of a call, and the outlet of its stream."""

    call: Forwarding

    def __init__(self, race: "_Race", request: Request) -> None:
        self.race = race
        self.request = replace(request, outlet=None if request.outlet is None else self)
        self._outlet = request.outlet
        race.entrants.append(self)

    def answered(self, response: Response) -> None:
        self.race.answered(self, response)

    def open(self, head: Response, source: Source) -> None:
        assert self._outlet is not None
        self.race.settle(self)
        self._outlet.open(head, source)

    def write(self, chunk: Buffer) -> None:
        assert self._outlet is not None
        self._outlet.write(chunk)


class _Race:
    """A call and perhaps its hedge. The first to answer, or to begin a stream, wins."""

    def __init__(self, stage: Hedging, state: _Lambda, request: Request, reply: Reply) -> None:
        self.entrants: list[_Entrant] = []
        self._stage, self._state, self._request, self._reply = stage, state, request, reply
        self._timer = Timer(stage.host.clock)
        self._late = False
        first = _Entrant(self, request)
        if isinstance(call := stage.next(first.request, first.answered), Forwarding):
            first.call = call
            self._check()

    def cancel(self) -> None:
        if self.entrants:
            self.settle(self.entrants[0])
            self.entrants.pop().call.cancel()

    def settle(self, winner: _Entrant) -> None:
        """Cancel the other copy, and send no hedge from now on."""
        self._timer.cancel()
        entrants, self.entrants = self.entrants, [winner]
        for loser in entrants:
            if loser is not winner:
                loser.call.cancel()
                winner.call.hedged = False

    def answered(self, entrant: _Entrant, response: Response) -> None:
        if len(self.entrants) > 1 and response.code is not OK:
            if may_succeed_elsewhere(response) or response.code is Code.DEADLINE_EXCEEDED:
                self.entrants.remove(entrant)
                self.entrants[0].call.take_over(entrant.call)
                return
            self._stage.host.outcomes.failed(self._request.name, response.code)
        self.settle(entrant)
        self.entrants.clear()
        waited = response.processing_time - response.cold_start > 2 * response.service_time
        queued = waited if response.code is OK else response.code is Code.OVERLOADED
        self._state.queued += 0.02 * (queued - self._state.queued)
        self._reply(response)

    def _check(self) -> None:
        """Hedge the call if it is late and there is room, or else look again later."""
        call, clock, state = self.entrants[0].call, self._stage.host.clock, self._state
        if call.runs or call.cold:  # It has run twice already, or waits for a start.
            return
        if call.computer is None:  # The policy is holding it.
            self._timer.set(5 * _LEAST_WAIT, self._check)
            return
        if not (wait := self._stage.wait(call)):
            return
        left = call.sent_at + max(wait, _LEAST_WAIT) - clock.seconds()
        if left < 1e-6:
            if not self._late:
                self._late, state.factor = True, min(_MOST_FACTOR, state.factor * exp(_STEP))
            if state.queued > _OVERLOAD or not state.budget.allows() or self._hedge(call):
                return
            left = max(wait / 4, _LEAST_WAIT, -left / 4)
        self._timer.set(left, self._check)

    def _hedge(self, call: Forwarding) -> bool:
        """Only a healthy computer with an idle core gets a hedge, so that it delays no call."""
        host, now = self._stage.host, self._stage.host.clock.seconds()
        assert call.computer is not None
        others, rank = call.pool.fittest(now, call.request, (*call.tried, call.computer))
        idle = tuple(each for each in others if each.in_flight < each.offers[call.name].cores)
        if not idle or rank > Rank.UNTRIED or not host.has_room(call.size):
            return False
        second = _Entrant(self, replace(self._request, call_id=call.request.call_id))
        second.call = host.copy(call, second.request, second.answered)
        self._state.budget.spend()
        self._stage.hedges += 1
        host.attempt(second.call, idle, now)
        return True
