"""Chooses an endpoint for each call, and updates its model from the answer."""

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
from edged.policies.queue_aware.update import WELL_KNOWN, is_informative, learn

_LEARNING_GAP = 0.005  # Seconds. An endpoint learns nothing more from thousands of calls a second.
# With one computer there is no choice, and a forecast is a fifth of the cost of a call shorter than
# this. Such calls share one for the learning gap, and count as if they were another dispatcher's.
_BRIEF = 0.001
_REFRESH_GAP = 100  # Calls, after which every endpoint takes in what the others have taught.


class QueueAware(Policy):
    many = 48  # From this many candidates, only a shortlist is compared.

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._machines: dict[Computer, Machine] = {}
        self._models: dict[Computer, dict[str, EndpointModel]] = {}
        self._functions: dict[str, Function] = {}
        self._turn = 0
        self._now = 0.0

    def choose(self, call: Call, candidates: Candidates, now: float) -> Computer | None:
        self._turn += 1
        function = self._functions.get(call.name)
        if function is not None and candidates is function.candidates:
            if now < function.cached_until and call.size // 1024 == function.cached_kb:
                call.estimated_latency, call.estimated_processing_time = function.cached
                return candidates[0]
            self._now = now
            models = function.shortlist.take() if function.shortlist else function.models
        else:
            self._now = now
            function, models = self._look_at(call.name, candidates, now)
            function.cached_until = 0.0
        costs, size = function.costs, call.size
        costs.calls = calls = costs.calls + 1
        if calls >= function.refresh_at:
            function.refresh_at = calls + min(1 + costs.samples // 4, _REFRESH_GAP)
            for each in models:
                each.curve.refresh()
        log_size = log(size + SMALL_INPUT)
        kind = costs.class_of(log_size)
        model, forecast = function.earliest(models, size, log_size, kind, now)
        if calls >= function.exploration.due_at and forecast[1]:
            model, forecast = function.explore(models, (model, forecast), size, log_size, now)

        if len(self._machines) == 1 and model.usual_time < _BRIEF and model.answers > WELL_KNOWN:
            function.cached = forecast[1], forecast[2] + forecast[3]
            function.cached_until, function.cached_kb = now + _LEARNING_GAP, size // 1024
        full = len(model.ends) >= model.workers
        held = full and len(models) > 1 and is_worth_holding(call, model, forecast)
        end, busy = model.book(forecast, now)
        if function.shortlist:
            function.shortlist.rank(model)
        if held:
            function.holding.add(call, Booking(model, forecast, end, log_size, candidates))
            return None
        ahead = model.machine.link.occupy(size if size > kind.output else kind.output, now)
        call.memo = function, model, forecast, end, busy, ahead, log_size
        if forecast[1]:
            call.estimated_latency = forecast[1]
            call.estimated_processing_time = forecast[2] + forecast[3]
        if model.held:
            function.holding.flush(model, now)
        return model.computer

    def estimate(self, call: Call, candidates: Candidates, now: float) -> tuple[Computer, float]:
        function = self._functions.get(call.name)
        models = (self._models.get(each, {}).get(call.name) for each in candidates)
        known = [model for model in models if model and model.patience]
        if not (function and known and function.costs.samples):
            return super().estimate(call, candidates, now)
        log_size = log(call.size + SMALL_INPUT)
        kind = function.costs.class_of(log_size)
        model, forecast = function.earliest(known, call.size, log_size, kind, now)
        return model.computer, sum(forecast[1:4])

    def succeeded(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if call.memo is None:
            return
        function, model, forecast, end, busy, ahead, log_size = call.memo
        busy = model.unbook(forecast[2], end, now) - busy
        model.heard(response, call.size, end, delay, self._turn, now)
        function.exploration.note(delay)
        if now >= model.learn_at and is_informative(model, response.service_time, forecast[2]):
            model.learn_at = now + _LEARNING_GAP
            moved, crowd = ahead + call.size + response.size, busy / delay if delay else 1.0
            surprise = learn(model, forecast, response, log_size, moved, crowd, delay, now)
            function.exploration.heard_from(model, surprise)
        if function.shortlist:
            self._now = now
            function.shortlist.rank(model)
        if function.holding.calls:
            function.holding.feed(model, now)

    def failed(
        self, call: Call, computer: Computer, response: Response, delay: float, now: float
    ) -> None:
        if call.memo is None:
            return
        function, model, forecast, end, *_ = call.memo
        model.unbook(forecast[2], end, now)
        if response.code is Code.OVERLOADED:
            model.refusals = model.refusals or Refusals()
            model.refusals.add(call.size, now)
        if function.shortlist:
            self._now = now
            function.shortlist.rank(model)
        if model.held:
            function.holding.flush(model, now)

    def removed(self, computer: Computer, now: float) -> None:
        self._machines.pop(computer, None)
        for name in self._models.pop(computer, ()):
            self._forget_model_of(name)

    def describe(self, computer: Computer, now: float) -> dict[str, float]:
        machine = self._machines.get(computer)
        latency = machine.link.mean_latency if machine else 0.0
        return {"delay": computer.recent_delay, "latency": latency}

    def _depart(self, call: Call, booking: Booking, now: float) -> None:
        model, (_, latency, service, _, _), end, log_size, _ = booking
        busy, ahead = (model.machine.activate(0, now), model.machine.link.occupy(call.size, now))
        forecast = latency + service, latency, service, 0.0, 0.0
        call.memo = self._functions[call.name], model, forecast, end, busy, ahead, log_size
        call.estimated_latency, call.estimated_processing_time = latency, service

    def _look_at(
        self, name: str, candidates: Candidates, now: float
    ) -> tuple[Function, Sequence[EndpointModel]]:
        function = self._functions.get(name)
        if function is None:
            function = self._functions[name] = Function(Holding(self.host, self._depart))
        model_of = partial(self._model, function, name, now)
        # Each dispatcher tries newcomers in an order of its own, but the nearest first.
        first = self.host.random.randrange(len(candidates)) if not function.candidates else 0
        in_order = sorted(candidates[first:] + candidates[:first], key=attrgetter("hops"))
        if len(candidates) < self.many:
            function.candidates, function.shortlist = candidates, None
            function.models = [model_of(computer) for computer in in_order]
            return function, function.models
        met = [model_of(each) for each in in_order if name in self._models.get(each, ())]
        known = {model.computer for model in met}
        untried = (model_of(each) for each in in_order if each not in known)
        shortlist = Shortlist(met, untried, partial(self._usual_score, function))
        # A retry's candidates never come twice, and must not displace the usual ones.
        if candidates is function.last_seen or not function.shortlist:
            function.candidates, function.shortlist = candidates, shortlist
        function.last_seen = candidates
        return function, shortlist.take()

    def _model(
        self, function: Function, name: str, now: float, computer: Computer
    ) -> EndpointModel:
        offers = computer.offers
        if computer not in self._machines:
            self._machines[computer], self._models[computer] = Machine(), {}
        machine, models = self._machines[computer], self._models[computer]
        machine.note_offer(offers[name], alone=len(offers) == 1)
        model = models.get(name)
        if model is None:
            if len(models) >= len(offers):
                for withdrawn in [n for n in models if n not in offers and not models[n].ends]:
                    del models[withdrawn]
                    self._forget_model_of(withdrawn)
            model = models[name] = EndpointModel(computer, offers[name], machine, function.costs)
            function.offered_by += 1
        elif model.offer is not offers[name]:
            model.set_offer(offers[name], now)
        return model

    def _forget_model_of(self, name: str) -> None:
        self._functions[name].offered_by -= 1
        if not self._functions[name].offered_by:
            del self._functions[name]

    def _usual_score(self, function: Function, model: EndpointModel) -> float:
        return function.usual_score(model, self._now)
