"""The bytes that all of a daemon's peers have it hold, and who gives way when they are too many."""

from collections.abc import Callable
from typing import Protocol

from edged.calls import Code
from edged.net.flow.intake import Intake

LEAST_UNIT = 16 * 2**20
_SLACK = 4 * 2**20


class Holder(Protocol):
    held: int  # Of an unfinished request.
    unsent: int
    spent: int  # Sent, but kept in memory by the rest of their answer.

    def sluggishness(self) -> float: ...

    def turn_away(self, code: Code, cause: str) -> None: ...

    def drop(self, cause: str) -> None: ...

    def free_spent(self) -> None: ...


class BufferBudget:
    """Every bound is a multiple of `unit`, which grows with a longer frame but does not shrink."""

    def __init__(self, max_frame: int) -> None:
        self.unit = unit = max(max_frame, LEAST_UNIT)
        self.unsent_each = 3 * unit  # Outputs, on one connection.
        self.budget = self.unsent_each + _SLACK  # Each way, over all connections.
        self.joint_budget = self.budget + unit + _SLACK  # Both ways together.
        self.intake = Intake(2 * unit)
        self.holders: dict[Holder, int] = {}  # Each with its `spent`, as counted.
        self.held = self.unsent = self.postponed = 0
        self.streams = 0
        self.on_pressure: Callable[[], None] = lambda: None  # Called as full buffers turn over.
        self._spent = self._turnover = 0

    def count_held(self, holder: Holder, size: int) -> None:
        change, holder.held = size - holder.held, size
        self.held += change
        if change > 0:
            self._keep_to_budget(change)

    def count_unsent(self, holder: Holder, change: int) -> None:
        self.unsent += change
        if holder in self.holders:
            self._spent += holder.spent - self.holders[holder]
            self.holders[holder] = holder.spent
        if change > 0:
            self._keep_to_budget(change)
            if self._spent > max(2 * _SLACK, self.budget - self.unsent - self.held):
                for spender in [each for each, spent in self.holders.items() if spent]:
                    spender.free_spent()
                    self.holders[spender] = 0
                self._spent = 0

    def _keep_to_budget(self, growth: int) -> None:
        held, unsent, intake = self.held, self.unsent, self.intake
        if held + unsent > self.budget // 2:
            self._turnover += growth
            if self._turnover > _SLACK:
                self._turnover = 0
                self.on_pressure()
        # Only the first half of the intake is beside the budget.
        joint = held + unsent + max(0, intake.used - intake.limit // 2)
        if max(held, unsent) <= self.budget and joint <= self.joint_budget:
            return
        if held > unsent:
            cause = f"unfinished requests hold {held} bytes, more than this daemon keeps"
            slowest = max(self.holders, key=lambda each: each.sluggishness())
            slowest.turn_away(Code.OVERLOADED, cause)
        else:
            largest = max(self.holders, key=lambda each: each.unsent)
            largest.drop(f"it has left {largest.unsent} bytes unread")
