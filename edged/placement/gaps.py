"""When a lambda's next call will come, from the gaps between its earlier ones."""

import math
from array import array
from bisect import bisect_left, bisect_right, insort

SHORTEST = 0.5  # Calls closer than this are one.
REMEMBERED = 128
BLUR = 0.1  # The share of its length by which a gap may differ from those before.
PRIOR_CALLS = 0.5
PRIOR_TIME = 60.0
_HORIZONS = 6  # About how many are tried.


class Gaps:
    __slots__ = ("_by_age", "_by_length", "last")

    def __init__(self, first: float) -> None:
        self.last = first
        self._by_age = array("f")
        self._by_length = array("f")

    def __len__(self) -> int:
        return len(self._by_length)

    @property
    def longest(self) -> float:
        return self._by_length[-1] if self._by_length else 0.0

    @property
    def median(self) -> float:
        return self._by_length[len(self._by_length) // 2] if self._by_length else PRIOR_TIME

    def note(self, now: float) -> None:
        if now - self.last < SHORTEST:
            return
        if len(self._by_age) == REMEMBERED:
            del self._by_length[bisect_left(self._by_length, self._by_age.pop(0))]
        self._by_age.append(now - self.last)
        insort(self._by_length, self._by_age[-1])
        self.last = now

    def steady_for(self, now: float, lead: float) -> float:
        """About how long until `forecast` is much different."""
        age, gaps = max(0.0, now - self.last), self._by_length
        first = bisect_left(gaps, (1.0 - BLUR) * age)
        next_due = (gaps[first] - lead) / (1.0 + BLUR) if first < len(gaps) else math.inf
        if next_due <= age:
            return 2.0 + BLUR * age
        return min(next_due - age + 0.5, 2.0 + (age + self.median) / 3)

    def is_over(self, now: float) -> bool:
        """Whether it has been silent for longer than ever before."""
        return (1.0 - BLUR) * (now - self.last) > self.longest

    def forecast(self, now: float, lead: float) -> tuple[float, int]:
        """The calls to expect for each second of waiting, and how many gaps ended about now.

        It is the share of the gaps that lasted this long which then ended within `lead` or a
        little more. With few of them, it leans to a rate that falls with the time since a call.
        """
        age, gaps = max(0.0, now - self.last), self._by_length
        ahead = lead + BLUR * age
        first = bisect_left(gaps, (1.0 - BLUR) * age)
        end = bisect_right(gaps, age + ahead, first)
        due, later = end - first, len(gaps) - end
        prior = PRIOR_CALLS / (age + self.median)
        return (due / ahead + prior) / (later + due / 2 + 1), due

    def best_rate(self, now: float, lead: float) -> float:
        """The calls to expect for each second that it is kept, if kept for the best length of time.

        This is a Gittins index. By `forecast` alone, a lambda that is due in a minute would be
        evicted before one that may not be called for hours.
        """
        age, gaps = max(0.0, now - self.last), self._by_length
        first, soonest = bisect_left(gaps, (1.0 - BLUR) * age), lead + BLUR * age
        count, prior = len(gaps) - first, PRIOR_CALLS / (age + self.median)
        best, kept, step = prior / (count + 1), 0.0, count // _HORIZONS or 1
        for ended in range(count % step + step, count + 1, step):
            horizon = max(gaps[first + ended - 1] - age, soonest)
            kept += step * max(gaps[first + ended - 1 - step // 2] - age, soonest / 2)
            best = max(best, (ended + prior * horizon) / (kept + (count - ended + 1) * horizon))
        return best
