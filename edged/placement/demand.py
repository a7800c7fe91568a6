"""One deployed lambda, as the controller knows it."""

import math
from dataclasses import dataclass
from typing import Any

from edged.placement.gaps import Gaps
from edged.placement.settings import Terms
from edged.placement.updates import USUAL_FOOTPRINT, USUAL_START_UP, Use

MAX_CALLERS = 64
_LOAD_TIME = 10.0  # In which a load fades, once it is no longer reported.
_KEPT = 0.7  # Of what was known of a caller's gaps, with each call.


@dataclass(slots=True)
class Caller:
    """The calls that come through one dispatcher."""

    calls: int = 0
    last: float = 0.0
    _load: float = 0.0
    _log_gap: float = 0.0

    def note(self, use: Use, last: float) -> None:
        if self.calls or use.calls > 1:
            # A geometric mean, so that one long absence is soon forgotten.
            gap = 1.0 / use.calls if use.calls > 1 else max(last - self.last, 0.5)
            kept = _KEPT**use.calls if self.calls > 1 else 0.0
            self._log_gap = kept * self._log_gap + (1 - kept) * math.log(gap)
        self.calls += use.calls
        self.last, self._load = last, use.load

    def rate(self, now: float) -> float:
        """Calls a second. Those of a report may be a second old before the next is due."""
        if self.calls < 3:
            return 0.0
        return 1.0 / max(math.exp(self._log_gap), now - self.last - 2.0)

    def load(self, now: float) -> float:
        return self._load * math.exp((self.last - now) / _LOAD_TIME)


class Demand:
    """What a scheme is shown to place a lambda."""

    __slots__ = (
        *("callers", "footprint", "gaps", "lost", "memo", "name", "ordered", "review_at"),
        *("shunned", "start_up", "terms"),
    )

    def __init__(self, name: str, terms: Terms) -> None:
        self.name = name
        self.terms = terms
        self.footprint = terms.footprint or USUAL_FOOTPRINT
        self.start_up = terms.start_up or USUAL_START_UP
        self.callers: dict[str, Caller] = {}  # By dispatcher.
        self.gaps: Gaps | None = None  # None until the first call.
        self.review_at = math.inf  # A scheme lowers it to be asked again without any update.
        self.memo: Any = None  # The scheme's own.
        self.lost = ""  # The computer that went with it, until that has been planned for.
        self.ordered: dict[str, float] = {}  # Starts that have yet to be seen, and until when.
        self.shunned: dict[str, tuple[float, float]] = {}  # Until when, and for how long.

    def rate(self, now: float, dispatcher: str | None = None) -> float:
        """Calls a second, through one dispatcher or all."""
        return sum(c.rate(now) for name, c in self.callers.items() if dispatcher in (None, name))

    def note(self, dispatcher: str, use: Use, now: float) -> None:
        last = now - use.ago
        if self.gaps is None:
            self.gaps = Gaps(last)
        self.gaps.note(last)
        if dispatcher not in self.callers and len(self.callers) >= MAX_CALLERS:
            del self.callers[min(self.callers, key=lambda each: self.callers[each].last)]
        self.callers.setdefault(dispatcher, Caller()).note(use, last)
