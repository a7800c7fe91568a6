"""Keeps the faults of a user's scheme from costing calls."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

from twisted.logger import Logger

from edged.errors import EdgedError
from edged.placement.demand import Demand
from edged.placement.route import Route
from edged.placement.scheme import Resident, Scheme, Wish
from edged.placement.territory import Territory
from edged.policies.base import Candidates

T = TypeVar("T")

log = Logger()


class Guarded(Scheme):
    """Where the scheme within raises or answers nonsense, `Scheme` answers if `forgiving`."""

    def __init__(self, scheme: Scheme, forgiving: bool) -> None:
        self._forgiving = forgiving
        self._scheme = scheme
        self._faulty: set[str] = set()

    def called(self, resident: Resident, now: float) -> None:
        self._ask("called", lambda _: None, resident, now)

    def worth(self, resident: Resident, now: float) -> float:
        return self._ask("worth", _finite, resident, now)

    def evicted(self, resident: Resident, now: float) -> None:
        self._ask("evicted", lambda _: None, resident, now)

    def stay(self, resident: Resident) -> float:
        return self._ask("stay", lambda seconds: _finite(min(seconds, 1e18)), resident)

    def route(self, route: Route, now: float) -> Candidates:
        def checked(chosen: Any) -> Candidates:
            computers = tuple(chosen)
            if not computers or not all(each in route.candidates for each in computers):
                raise ValueError("it must return one or more of route.candidates")
            return route.warm if computers == route.warm else computers

        return self._ask("route", checked, route, now)

    def plan(self, demand: Demand, territory: Territory, now: float) -> list[Wish]:
        def checked(wishes: Any) -> list[Wish]:
            return [
                Wish(str(name), _finite(worth), bool(hold), str(reason), _finite(stay))
                for name, worth, hold, reason, stay in map(attrgetter(*Wish._fields), wishes)
            ]

        return self._ask("plan", checked, demand, territory, now)

    def _ask(self, method: str, check: Callable[[Any], T], *arguments: object) -> T:
        try:
            return check(getattr(self._scheme, method)(*arguments))
        except (Exception, SystemExit) as error:
            if not self._forgiving:
                cause = f"{type(error).__name__}: {error}"
                raise EdgedError(f"the placement scheme's {method} failed: {cause}") from error
            if method not in self._faulty:
                self._faulty.add(method)
                log.failure("the placement scheme's {method} failed", method=method)
            return check(getattr(super(), method)(*arguments))


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)
