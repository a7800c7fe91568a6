"""Builds the top of `edged status --watch`: recent rates, errors and p99, and memory in use."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest

from edged.calls.metrics import quantile
from edged.cli.fleet.status_client import Status
from edged.cli.fleet.status_text import first_few
from edged.files.output import Table
from edged.files.units import size_text

WINDOW = 10.0
MAX_ROWS = 20


@dataclass
class _Figures:
    """Of one lambda, over all the daemons that count."""

    rate: float = 0.0
    error_rate: float = 0.0
    calls: int = 0
    errors: Counter[str] = field(default_factory=Counter)
    histogram: list[float] = field(default_factory=list)
    warm: list[str] = field(default_factory=list)


class FleetView:
    def __init__(self) -> None:
        self._earlier: dict[str, deque[Status]] = {}

    def describe(self, statuses: list[Status]) -> str:
        up = [status for status in statuses if status["up"]]
        computers = [status for status in up if status.get("role") == "computer"]
        dispatchers = [status for status in up if status.get("role") == "dispatcher"]
        try:
            # A dispatcher sees what its callers do, and a computer only its part.
            tables = [self._lambdas(dispatchers or computers, computers), _memory(computers)]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            return ""
        return "".join(f"{table}\n\n" for table in tables if table.rows)

    def _lambdas(self, counting: list[Status], computers: list[Status]) -> Table:
        lambdas: dict[str, _Figures] = {}
        self._earlier = {s["asked"]: self._earlier.get(s["asked"], deque()) for s in counting}
        for status in counting:
            before = self._before(status)
            for name in status.get("durations", ()):
                _add(lambdas.setdefault(name, _Figures()), name, status, before)
        for computer in computers:
            for name in computer.get("deployed", {}).get("warm", ()):
                lambdas.setdefault(name, _Figures()).warm.append(computer["name"])
        busiest = sorted(lambdas, key=lambda n: (-lambdas[n].rate, not lambdas[n].warm, n))
        header = ("lambda", "calls/s", "errors/s", "p99 ms", "calls", "errors", "warm on")
        rows = [list(_cells(name, lambdas[name])) for name in busiest[:MAX_ROWS]]
        return Table(f"Lambdas, over the last {WINDOW:g} s{_cut(len(busiest))}", header, rows)

    def _before(self, status: Status) -> Status:
        """Its status a window ago. At first, and after a restart, that of its start."""
        earlier = self._earlier[status["asked"]]
        if earlier and earlier[-1]["uptime"] >= status["uptime"]:
            earlier.clear()
        while len(earlier) > 1 and earlier[1]["uptime"] <= status["uptime"] - WINDOW:
            earlier.popleft()
        before = earlier[0] if earlier else {"uptime": 0.0}
        earlier.append({key: status.get(key, {}) for key in ("uptime", "durations", "errors")})
        return before


def _add(figures: _Figures, name: str, now: Status, before: Status) -> None:
    span = max(now["uptime"] - before["uptime"], 1e-3)
    histogram, errors = now["durations"][name], Counter(now.get("errors", {}).get(name, {}))
    pairs = zip_longest(histogram, before.get("durations", {}).get(name, ()), fillvalue=0)
    lately = [count - earlier for count, earlier in pairs]
    failed = (errors - Counter(before.get("errors", {}).get(name, {}))).total()
    figures.rate += (sum(lately[:-1]) + failed) / span
    figures.error_rate += failed / span
    figures.calls += int(sum(histogram[:-1])) + errors.total()
    figures.errors += errors
    figures.histogram = [a + b for a, b in zip_longest(figures.histogram, lately, fillvalue=0)]


def _cells(name: str, figures: _Figures) -> Iterator[str]:
    yield from (name, f"{figures.rate:,.1f}", f"{figures.error_rate:,.1f}")
    p99 = quantile(figures.histogram, 0.99)
    yield from ("-" if p99 is None else f"{1000 * p99:,.1f}", f"{figures.calls:,}")
    yield ", ".join(f"{count:,} {code}" for code, count in figures.errors.most_common(2)) or "0"
    yield first_few(figures.warm) or "-"


def _memory(computers: list[Status]) -> Table:
    hosts = [computer for computer in computers if "deployed" in computer]
    rows = []
    for computer in hosts[:MAX_ROWS]:
        held = computer["deployed"]
        memory = f"{size_text(held['used'])} of {size_text(held['memory'])}"
        largest = first_few(sorted(held["warm"], key=lambda name: -held["warm"][name])) or "-"
        rows.append([computer["name"], f"{computer['load']:.0%}", memory, largest])
    title = f"Memory for deployed lambdas{_cut(len(hosts))}"
    return Table(title, ("computer", "load", "memory", "warm"), rows)


def _cut(count: int) -> str:
    return f" ({MAX_ROWS} of {count})" if count > MAX_ROWS else ""
