"""The placement schemes on a day of Azure Functions and on moving demand, and a round's cost."""

import argparse
import math
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from random import Random
from typing import Any

from edged.analysis import Summary, summarise
from edged.daemon import placement_frames
from edged.lab import Experiment, load_scenario
from edged.net.wire import codec
from edged.placement.foresight import Foresight
from edged.placement.histogram import Histogram
from edged.placement.planner import Planner
from edged.placement.settings import Terms
from edged.placement.updates import Held, Order, Report, Use, Warmth
from edged.system.clock import Cancellable
from edged.telemetry.recorder import MemoryRecorder
from tools.bench.rounds import Plan

TRACE = Path("../shared/data/azure/functions-2019")
SCHEMES = ("foresight", "frugal", "histogram", "hash", "greedy-dual", "oracle")
_HALF_DAY = 12 * 3600.0
_MB = 10**6

Overrides = Mapping[str, Any]


# The settings that the histogram policy's authors vary, for --schemes tools.bench.placement:NAME.
class NoUnloading(Histogram):
    unloads = False


class OneHour(Histogram):
    span = 3600.0


class NoCutoffs(Histogram):
    head, tail = 0.0, 1.0


def _run(name: str, overrides: Overrides, warm_ups: Iterable[float]) -> list[Summary]:
    with tempfile.TemporaryDirectory() as folder:
        path = Experiment(load_scenario(name, overrides)).run(folder)
        return [summarise(path, warm_up=warm_up) for warm_up in warm_ups]


def _day(overrides: Overrides) -> str:
    whole, second = _run("azure-day", overrides, (0.0, _HALF_DAY))
    assert whole.warmth and second.warmth
    day, late = whole.warmth.total, second.warmth.total.cold_starts
    return (
        f"{day.cold_starts - late:10,} {late:11,} {day.cold_starts:7,} {day.waited:9,.0f}"
        f" {day.starts:7,} {day.memory_held / _MB:8,.0f} {whole.total.calls.failed:6,}"
    )


def azure_day(trace: Path, schemes: Iterable[str], processes: int) -> None:
    if not trace.exists():
        print(f"Skipped the day of Azure Functions: there is no {trace}")
        return
    print("\nCalls that waited for a start, in a day of Azure Functions 2019 on four computers")
    print("memory scheme      first half second half     day waited, s  starts  mean MB failed")
    cases = [(share, scheme) for share in (25, 40) for scheme in schemes]
    overrides = [
        {
            "placement": scheme,
            "computer.deployed.memory": f"{share / 4}%",
            "workloads.day.replay": str(trace.absolute()),
        }
        for share, scheme in cases
    ]
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for (share, scheme), figures in zip(cases, pool.imap(_day, overrides), strict=True):
            print(f"{share:5}% {scheme.rpartition(':')[2]:11} {figures}", flush=True)


def moving_demand(schemes: Iterable[str]) -> None:
    print("\nDemand that moves among four distant sites; delays in ms")
    print("clients each  scheme         p50    p90    p99  p90 ratio  cold calls  peak MB")
    workloads = [workload.name for workload in load_scenario("moving-demand").workloads]
    for clients in (1, 2):
        overrides = {f"workloads.{name}.clients": clients for name in workloads}
        reference = math.nan
        for scheme in ("everywhere", *schemes):
            (summary,) = _run("moving-demand", {"placement": scheme, **overrides}, [0.0])
            assert summary.warmth is not None
            calls, keeping = summary.total.calls, summary.warmth.total
            reference = calls.p90_all if scheme == "everywhere" else reference
            delays = (
                f"{1e3 * each:6.1f}" for each in (calls.p50_all, calls.p90_all, calls.p99_all)
            )
            print(
                f"{clients:12}  {scheme:11} {' '.join(delays)} {calls.p90_all / reference:10.2f}"
                f" {keeping.cold_starts:11,} {keeping.memory_peak / _MB:8,.0f}",
                flush=True,
            )


class _Turns:
    """A clock that times each call, as a reactor would be held for that long."""

    def __init__(self) -> None:
        self.now = 0.0
        self.due: tuple[float, Callable[[], object]] | None = None

    def seconds(self) -> float:
        return self.now

    def callLater(self, delay: float, callable: Callable[..., Any], /, *args: Any) -> Cancellable:
        self.due = self.now + delay, callable
        return self

    def cancel(self) -> None:
        self.due = None

    def run(self) -> list[float]:
        """All that is due now."""
        lengths = []
        while self.due and self.due[0] <= self.now:
            (_, work), self.due = self.due, None
            began = time.perf_counter()
            work()
            lengths.append(time.perf_counter() - began)
        return lengths


def one_round(seed: int, computers: int = 1000, lambdas: int = 10_000) -> tuple[list[float], int]:
    """The turns of a round with news of every lambda, and how many orders it encoded.

    Fifty dispatchers lie among the computers. Memory is full, a fifth of the lambdas are cold, each
    is called through two dispatchers, and one in twenty has `warm` and `needs`.
    """
    random, clock, sent = Random(seed), _Turns(), []

    def send(computer: str, orders: list[Order]) -> None:
        sent.extend(orders)
        for frame in placement_frames.order_frames(orders):
            codec.control_frame(frame)

    planner = Planner(Foresight(), clock, MemoryRecorder(), send)
    names, gpu = [f"f{number}" for number in range(lambdas)], frozenset(["gpu"])
    planner.deploy(
        {
            name: Terms(100 * _MB, 2, gpu, 1.0)
            if number % 20 == 19
            else Terms(100 * _MB, start_up=1)
            for number, name in enumerate(names)
        }
    )
    warm = [name for number, name in enumerate(names) if number % 5 != 4]
    places = {f"c{n}": complex(random.random(), random.random()) for n in range(computers)}
    for number, computer in enumerate(places):
        held = [
            Held(name, 100 * _MB, 1.0, random.random() * 1e-9) for name in warm[number::computers]
        ]
        labels = gpu if number % 2 else frozenset()
        planner.heard(Warmth(computer, len(held) * 100 * _MB, labels, tuple(held)))
    callers: dict[str, list[str]] = {f"d{number}": [] for number in range(50)}
    for name in names:
        for dispatcher in random.sample(list(callers), 2):
            callers[dispatcher].append(name)
    for dispatcher, place in zip(callers, places.values(), strict=False):
        distances = {computer: abs(other - place) / 10 for computer, other in places.items()}
        planner.reported(dispatcher, Report([], distances))
    for _ in range(10):
        clock.now += 1.0
        for dispatcher, called in callers.items():
            uses = [Use(name, random.randint(1, 9), random.random(), 0.1) for name in called]
            planner.reported(dispatcher, Report(uses, {}))
    lengths = clock.run()
    assert planner.plans == lambdas
    return lengths, len(sent)


def placement_round(plan: Plan) -> None:
    """One round of placement for 1,000 computers and 10,000 lambdas."""
    rounds = [one_round(seed) for seed in range(plan.rounds)]
    print("\nOne round of placement: 1,000 computers, 10,000 lambdas, news of them all")
    for title, figures in (
        ("whole round, ms", [1e3 * sum(lengths) for lengths, _ in rounds]),
        ("longest turn of the reactor, ms", [1e3 * max(lengths) for lengths, _ in rounds]),
        ("orders", [float(orders) for _, orders in rounds]),
    ):
        spread = f"({min(figures):,.0f} to {max(figures):,.0f})"
        print(f"{title:32} {statistics.median(figures):7,.0f} {spread}")


def placement(plan: Plan) -> None:
    """Cold starts and delays under each placement scheme, in virtual time."""
    azure_day(TRACE, SCHEMES, processes=2)
    moving_demand(SCHEMES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("day", "moving"))
    parser.add_argument("--trace", type=Path, default=TRACE, help="a day of Azure Functions 2019")
    parser.add_argument("--schemes", nargs="+", default=SCHEMES)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.part == "day":
        azure_day(arguments.trace, arguments.schemes, arguments.processes)
    else:
        moving_demand(arguments.schemes)


if __name__ == "__main__":
    main()
