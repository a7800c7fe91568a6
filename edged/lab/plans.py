"""Generates each client's arrival times, locations and sizes from the scenario's seed."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from random import Random

from edged.calls import arrivals
from edged.lab.model import Scenario, Sessions, Sizes, Workload

Period = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Plan:
    """One client, or one session."""

    name: str
    workload: Workload
    node: str | None  # None if it roams. One with mobility has a handler under its own name.
    start: float
    stop: float


def plans(scenario: Scenario, workload: Workload) -> Iterator[Plan]:
    start, stop = workload.start, min(workload.stop, scenario.duration)
    numbers = range(1, workload.clients + 1)
    if workload.sessions:
        for node in workload.sessions.rates:
            random = scenario.random("sessions", workload.name, node)
            periods = _sessions(workload.sessions, node, random, start, stop)
            for number, (begin, end) in enumerate(periods, start=1):
                yield Plan(f"{workload.name}/{node}/{number}", workload, node, begin, end)
    elif workload.mobility:
        for key, (begin, end) in workload.mobility.periods.items():
            if begin < min(end, stop):
                name = f"{workload.name}/{key}"
                yield Plan(name, workload, name, begin, min(end, stop))
    elif workload.roam is not None:
        for number in numbers:
            yield Plan(f"{workload.name}/{number}", workload, None, start, stop)
    else:
        for node, number in itertools.product(workload.nodes, numbers):
            yield Plan(f"{workload.name}/{node}/{number}", workload, node, start, stop)


def due_calls(scenario: Scenario, plan: Plan) -> Iterator[tuple[float, str]]:
    """The time and node of each call of an open loop."""
    workload = plan.workload
    random = scenario.random("arrivals", plan.name)
    gaps = arrivals.gaps(workload.arrivals, workload.interval, random)
    # A random phase keeps periodic clients out of step with each other.
    wait = random.random() * workload.interval if workload.arrivals == "periodic" else next(gaps)
    nodes = scenario.random("roaming", plan.name) if workload.roam == 0.0 else None
    for begin, end, node in stays(scenario, plan):
        time = begin + wait
        while time < end:
            yield time, nodes.choice(workload.nodes) if nodes else node
            time += next(gaps)
        wait = time - end


def stays(scenario: Scenario, plan: Plan) -> Iterator[tuple[float, float, str]]:
    """When the client is active, and where it is then."""
    places = _places(scenario, plan)
    leaves, node = next(places)
    for begin, end in _active_periods(scenario, plan):
        while begin < end:
            while leaves <= begin:
                leaves, node = next(places)
            yield begin, min(end, leaves), node
            begin = leaves


def size_drawer(sizes: Sizes, random: Random) -> Callable[[], int]:
    """A function that draws a size or, if there are pictures, the index of one."""
    choices = range(len(sizes.pictures)) if sizes.pictures else sizes.choices
    cumulative = list(itertools.accumulate(sizes.weights or ()))

    def weighted() -> int:
        return random.choices(choices, cum_weights=cumulative)[0]

    draw: Callable[[], int] = partial(random.randrange, sizes.span[0], sizes.span[1] + 1)
    if choices:
        draw = weighted if cumulative else partial(random.choice, choices)
    return itertools.repeat(draw()).__next__ if sizes.per_client or len(choices) == 1 else draw


def _sessions(
    sessions: Sessions, node: str, random: Random, start: float, stop: float
) -> Iterator[Period]:
    rate = sessions.rates[node]
    # No session that began before the longest length ago can still be under way.
    begin = start - sessions.length[1] if sessions.steady else start
    while rate and (begin := begin + random.expovariate(rate)) < stop:
        end = begin + random.uniform(*sessions.length)
        if end > start:
            yield max(begin, start), min(end, stop)


def _places(scenario: Scenario, plan: Plan) -> Iterator[tuple[float, str]]:
    """Each node that the client visits, after the time at which it leaves."""
    nodes, stay = plan.workload.nodes, plan.workload.roam
    if not stay or len(nodes) == 1:
        yield math.inf, plan.node or nodes[0]
        return
    random = scenario.random("roaming", plan.name)
    time, node = plan.start, random.choice(nodes)
    while True:
        time += random.expovariate(1 / stay)
        yield time, node
        node = random.choice([other for other in nodes if other != node])


def _active_periods(scenario: Scenario, plan: Plan) -> Iterator[Period]:
    workload, bursts = plan.workload, plan.workload.bursts
    if bursts is None:
        yield plan.start, plan.stop
        return
    random = scenario.random("bursts", workload.name if bursts.together else plan.name)

    def length(mean: float) -> float:
        return random.expovariate(1 / mean) if bursts.random else mean

    cycle = bursts.on + bursts.off
    begin = workload.start if bursts.together else plan.start - random.random() * cycle
    while begin < plan.stop:
        end = begin + length(bursts.on)
        if end > plan.start:
            yield max(begin, plan.start), min(end, plan.stop)
        begin = end + length(bursts.off)
