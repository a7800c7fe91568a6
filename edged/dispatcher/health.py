"""What a failure or a silence says of a computer."""

from collections.abc import Callable, Collection

from edged.calls import Code, Response
from edged.dispatcher.forwarding import Forwarding
from edged.policies.base import Computer
from edged.system.clock import Cancellable, Clock

_LEAST_HANG = 0.1  # A caller that gives up sooner shows nothing.
_LEAST_STALL = 1.0
_WATCH_INTERVAL = 0.1


def judge(call: Forwarding, computer: Computer, failure: Response, now: float) -> None:
    """Count a failed attempt against its computer, as far as it may be to blame."""
    pool, health, code = call.pool, call.health, failure.code
    if failure.loss is not None:  # The link's observer deals with that.
        return
    if code is Code.BAD_INPUT:
        pool.refused(health, now)
        return
    if code is Code.OVERLOADED:
        # A computer that is full of our own calls is busy, not broken.
        if health.strikes or not computer.in_flight:
            pool.failed(health, now)
        return
    if code in (Code.DEADLINE_EXCEEDED, Code.CANCELLED):
        silence = _silence(call, now)
        if call.cold or call.first_byte() is not None or silence < _LEAST_HANG:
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

    The calls that may be running there stay, since one of them may be the cause. Those queued
    behind them are handed to `move`.
    """

    def __init__(
        self, clock: Clock, calls: Collection[Forwarding], move: Callable[[Forwarding], object]
    ) -> None:
        self.timer: Cancellable | None = None
        self._clock = clock
        self._calls = calls
        self._move = move

    def start(self, now: float) -> None:
        self.timer = self._clock.callLater(_WATCH_INTERVAL, self._look, now)

    def stop(self) -> None:
        if self.timer is not None:
            self.timer.cancel()
            self.timer = None

    def _look(self, last: float) -> None:
        now, self.timer = self._clock.seconds(), None
        if self._calls:
            self.start(now)
        if now - last > 2 * _WATCH_INTERVAL:  # After a pause of our own, answers lie unread.
            return
        overdue: dict[object, list[Forwarding]] = {}
        for call in self._calls:
            if call.computer is None or call not in call.health.waiting:
                continue
            if call.monitor is not None and call.monitor.opened_at is not None:
                del call.health.waiting[call]
                call.pool.began_answer(call.health, now)
            elif call.health.level > 0 or _is_overdue(call, now):
                overdue.setdefault(call.health, []).append(call)
        queued: list[Forwarding] = []
        for first, *others in overdue.values():
            health = first.health
            if others or health.offer.workers == 1:  # One long call among many workers is none.
                first.pool.stall(health, now)
                queued += list(health.waiting)[health.offer.workers :]
        for call in queued:
            self._move(call)
