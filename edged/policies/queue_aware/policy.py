"""Choosing among the lanes, and telling them what came of it."""

from collections.abc import Sequence
from functools import partial
from math import log
from operator import attrgetter

from edged.calls import Code, Response
from edged.policies.base import Call, Candidates, Computer, Host, Policy
from edged.policies.queue_aware.costs import SMALL_INPUT
from edged.policies.queue_aware.endpoint_model import EndpointModel
from edged.policies.queue_aware.function import Function
from edged.policies.queue_aware.holding import Booking, Holding, is_worth_holding
from edged.policies.queue_aware.machine import Machine
from edged.policies.queue_aware.refusals import Refusals
from edged.policies.queue_aware.shortlist import Shortlist
from edged.policies.queue_aware.update import is_news, learn

_LEARNING_GAP = 0.005  # Seconds. A lane learns nothing more from thousands of calls a second.
_REFRESH_GAP = 100  # Calls, after which every lane takes in what the others have taught.


class QueueAware(Policy):
    many = 48  # From this many candidates, only a shortlist is compared.

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._machines: dict[Computer, Machine] = {}
        self._lanes: dict[Computer, dict[str, EndpointModel]] = {}
        self._functions: dict[str, Function] = {}
        self._turn = 0
        self._now = 0.0

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        self._turn += 1
        self._now = now
        function = self._functions.get(call.name)
        if function is not None and candidates is function.candidates:
            lanes = function.shortlist.take() if function.shortlist else function.lanes
        else:
            function, lanes = self._look_at(call.name, candidates, now)
        costs, size = function.costs, call.size
        costs.calls = calls = costs.calls + 1
        if calls >= function.refresh_at:
            function.refresh_at = calls + min(1 + costs.samples // 4, _REFRESH_GAP)
            for each in lanes:
                each.curve.refresh()
        log_size = log(size + SMALL_INPUT)
        kind = costs.class_of(log_size)
        lane, forecast = function.earliest(lanes, size, log_size, kind, now)
        if calls >= function.exploration.due_at and forecast[1]:
            lane, forecast = function.explore(lanes, (lane, forecast), size, log_size, now)

        full = len(lane.ends) >= lane.workers
        held = full and len(lanes) > 1 and is_worth_holding(call, lane, forecast)
        end, busy = lane.book(forecast, now)
        if function.shortlist:
            function.shortlist.rank(lane)
        if held:
            function.holding.add(call, Booking(lane, forecast, end, log_size, candidates))
            return None
        ahead = lane.machine.link.occupy(size if size > kind.output else kind.output, now)
        call.memo = function, lane, forecast, end, busy, ahead, log_size
        if forecast[1]:
            call.estimated_latency = forecast[1]
            call.estimated_processing_time = forecast[2] + forecast[3]
        if lane.held:
            function.holding.flush(lane, now)
        return lane.computer

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        function = self._functions.get(call.name)
        lanes = (self._lanes.get(each, {}).get(call.name) for each in candidates)
        known = [lane for lane in lanes if lane and lane.patience]
        if not (function and known and function.costs.samples):
            return super().estimate(call, candidates, now)
        log_size = log(call.size + SMALL_INPUT)
        kind = function.costs.class_of(log_size)
        lane, forecast = function.earliest(known, call.size, log_size, kind, now)
        return lane.computer, sum(forecast[1:4])

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        function, lane, forecast, end, busy, ahead, log_size = call.memo
        busy = lane.unbook(forecast[2], end, now) - busy
        lane.heard(response, call.size, end, delay, self._turn, now)
        function.exploration.note(delay)
        if now >= lane.learn_at and is_news(lane, response.service_time, forecast[2]):
            lane.learn_at = now + _LEARNING_GAP
            moved, crowd = ahead + call.size + response.size, busy / delay if delay else 1.0
            surprise = learn(lane, forecast, response, log_size, moved, crowd, delay, now)
            function.exploration.heard_from(lane, surprise)
        if function.shortlist:
            self._now = now
            function.shortlist.rank(lane)
        if function.holding.calls:
            function.holding.feed(lane, now)

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        function, lane, forecast, end, *_ = call.memo
        lane.unbook(forecast[2], end, now)
        if response.code is Code.OVERLOADED:
            lane.refusals = lane.refusals or Refusals()
            lane.refusals.add(call.size, now)
        if function.shortlist:
            self._now = now
            function.shortlist.rank(lane)
        if lane.held:
            function.holding.flush(lane, now)

    def removed(self, computer: Computer, now: float) -> None:
        self._machines.pop(computer, None)
        for name in self._lanes.pop(computer, ()):
            self._forget_lane_of(name)

    def describe(self, computer: Computer, now: float) -> dict[str, float]:
        machine = self._machines.get(computer)
        latency = machine.link.mean_latency if machine else 0.0
        return {"delay": computer.recent_delay, "latency": latency}

    def _depart(self, call: Call, booking: Booking, now: float) -> None:
        lane, (_, latency, service, _, _), end, log_size, _ = booking
        busy, ahead = lane.machine.activate(0, now), lane.machine.link.occupy(call.size, now)
        forecast = latency + service, latency, service, 0.0, 0.0
        call.memo = self._functions[call.name], lane, forecast, end, busy, ahead, log_size
        call.estimated_latency, call.estimated_processing_time = latency, service

    def _look_at(
        self, name: str, candidates: Candidates, now: float
    ) -> tuple[Function, Sequence[EndpointModel]]:
        function = self._functions.get(name)
        if function is None:
            function = self._functions[name] = Function(Holding(self.host, self._depart))
        lane_of = partial(self._lane, function, name, now)
        # Each dispatcher tries newcomers in an order of its own, but the nearest first.
        first = self.host.random.randrange(len(candidates)) if not function.candidates else 0
        in_order = sorted(candidates[first:] + candidates[:first], key=attrgetter("hops"))
        if len(candidates) < self.many:
            function.candidates, function.shortlist = candidates, None
            function.lanes = [lane_of(computer) for computer in in_order]
            return function, function.lanes
        met = [lane_of(each) for each in in_order if name in self._lanes.get(each, ())]
        known = {lane.computer for lane in met}
        strangers = (lane_of(each) for each in in_order if each not in known)
        shortlist = Shortlist(met, strangers, partial(self._usual_score, function))
        # A retry's candidates never come twice, and must not displace the usual ones.
        if candidates is function.last_seen or not function.shortlist:
            function.candidates, function.shortlist = candidates, shortlist
        function.last_seen = candidates
        return function, shortlist.take()

    def _lane(self, function: Function, name: str, now: float, computer: Computer) -> EndpointModel:
        offers = computer.offers
        if computer not in self._machines:
            self._machines[computer], self._lanes[computer] = Machine(), {}
        machine, lanes = self._machines[computer], self._lanes[computer]
        machine.note_offer(offers[name], alone=len(offers) == 1)
        lane = lanes.get(name)
        if lane is None:
            if len(lanes) >= len(offers):
                for withdrawn in [n for n in lanes if n not in offers and not lanes[n].ends]:
                    del lanes[withdrawn]
                    self._forget_lane_of(withdrawn)
            lane = lanes[name] = EndpointModel(computer, offers[name], machine, function.costs)
            function.offered_by += 1
        elif lane.offer is not offers[name]:
            lane.set_offer(offers[name], now)
        return lane

    def _forget_lane_of(self, name: str) -> None:
        self._functions[name].offered_by -= 1
        if not self._functions[name].offered_by:
            del self._functions[name]

    def _usual_score(self, function: Function, lane: EndpointModel) -> float:
        return function.usual_score(lane, self._now)
