"""Passive health checks: which failures count against a computer, and when it has stalled."""

from collections.abc import Callable, Collection
from functools import partial

from edged.calls import Code, Response
from edged.dispatcher.endpoint_health import EndpointHealth
from edged.dispatcher.forwarding import Forwarding
from edged.policies.base import Candidates, Computer
from edged.system.clock import Clock, Timer

_LEAST_HANG = 0.1  # A caller that gives up sooner shows nothing.
_LEAST_STALL = 1.0
_WATCH_INTERVAL = 0.1
_MOST_PROCESSES = 64  # A lambda with more workers is taken to run many calls in each process.

# Moves a call if it may, and if the function approves of the computers that could take it.
Move = Callable[[Forwarding, Callable[[Candidates], bool]], bool]


def judge(call: Forwarding, computer: Computer, failure: Response, now: float) -> None:
    """Count a failed attempt against its computer, as far as it may be to blame."""
    pool, health, code = call.pool, call.health, failure.code
    if failure.loss is not None:  # The link's observer deals with that.
        return
    if 0 < failure.status < 500:  # The server works, and has judged the request or its sender.
        pool.showed_life(health, now)
        return
    if code is Code.BAD_INPUT:
        pool.refused(health, now)
        return
    if code is Code.OVERLOADED:
        # A computer that is full of our own calls is busy, not broken.
        if health.failures or not computer.in_flight:
            pool.failed(health, now)
        return
    if code in (Code.DEADLINE_EXCEEDED, Code.CANCELLED):
        silence = _silence(call, now)
        is_streamed = call.request.inflow or call.first_byte() is not None
        if call.cold or is_streamed or silence < _LEAST_HANG:
            return
        unusual = silence > pool.patience(health)
        if unusual or code is Code.DEADLINE_EXCEEDED:
            pool.hung(health, call.sent_at, now, silence)
        if not unusual:  # The deadline may only have been too short.
            return
    elif failure.final and not failure.status:
        pool.hung(health, call.sent_at, now)
    else:
        pool.failed(health, now)
    if code is not Code.CANCELLED:
        pool.failures.failed(call.request.client, code.name, now)


def _silence(call: Forwarding, now: float) -> float:
    return now - max(call.sent_at, call.health.answered_at)


def _is_overdue(call: Forwarding, now: float) -> bool:
    """Soon enough to be served elsewhere, and sooner where it is known what to expect."""
    least, patience = (call.deadline - call.sent_at) / 4, call.pool.patience(call.health)
    return _silence(call, now) > (max(min(least, _LEAST_STALL), patience) if patience else least)


class StallWatch:
    """Finds a lambda that has stopped answering on a computer whose daemon still answers pings.

    The calls that are queued there move at once. A running one may be the cause, so it moves only
    once, and the newest goes first as a trial. The others follow when that one has succeeded.
    """

    def __init__(self, clock: Clock, calls: Collection[Forwarding], move: Move) -> None:
        self.timer = Timer(clock)
        self._clock = clock
        self._calls = calls
        self._move = move
        self._trials: dict[EndpointHealth, Forwarding] = {}

    def start(self, now: float) -> None:
        self.timer.set(_WATCH_INTERVAL, self._look, now)

    def stop(self) -> None:
        self.timer.cancel()

    def _look(self, last: float) -> None:
        now = self._clock.seconds()
        if self._calls:
            self.start(now)
        if now - last > 2 * _WATCH_INTERVAL:  # After a pause of our own, answers lie unread.
            return
        overdue: dict[EndpointHealth, list[Forwarding]] = {}
        for call in self._calls:
            if call.computer is None or call not in call.health.waiting:
                continue
            if call.monitor is not None or (call.request.inflow and call.request.inflow.begun):
                del call.health.waiting[call]
                call.pool.showed_life(call.health, now)
            elif call.health.level > 0 or _is_overdue(call, now):
                overdue.setdefault(call.health, []).append(call)
        self._trials = {each: call for each, call in self._trials.items() if each in overdue}
        for health, (first, *others) in overdue.items():
            # One long call among many workers is no stall, unless the computer has just hung.
            if others or health.offer.workers == 1 or health.level >= 0:
                first.pool.stall(health, now)
                waiting, workers = list(health.waiting), health.offer.workers
                for call in waiting[workers:]:
                    self._move(call, bool)
                if len(waiting[:workers]) > 1 or health.level >= 0:
                    self._move_running(health, waiting[:workers], now)
            elif first.computer and _needs_probe(first):
                first.pool.probe(first.computer, now)

    def _move_running(self, health: EndpointHealth, running: list[Forwarding], now: float) -> None:
        for call in reversed(running):
            trial = self._trials.get(health)
            if trial and (trial.reply or trial.failure):  # It has not succeeded.
                return
            if call.runs or call not in health.waiting or not (trial or _is_overdue(call, now)):
                continue
            sent_at, call.failure = call.sent_at, None
            if self._move(call, partial(_spares_one, call.name, call is running[0])):
                self._trials.setdefault(health, call)
                call.pool.hung(health, sent_at, now)


def _needs_probe(call: Forwarding) -> bool:
    """When one call hangs, only a second shows whether its input or its computer is at fault."""
    health = call.health
    is_unknown = health.answered_at < call.sent_at + call.pool.patience(health)
    return is_unknown and len(health.waiting) == 1 and call.may_run_twice


def _spares_one(name: str, is_oldest: bool, others: Candidates) -> bool:
    """Whether a worker would be left if this call hung wherever it went.

    Where calls share a process, as in a server, the oldest may have hung all the others.
    """
    offer = others[0].offers[name]
    shares_process = offer.http or offer.workers > _MOST_PROCESSES
    return len(others) > 1 or (offer.workers > 1 and not (is_oldest and shares_process))
