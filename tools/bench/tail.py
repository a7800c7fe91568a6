"""Tail delay over HTTP, against HAProxy with the true weights, and tuned for the very scenario.

The contenders take turns on the same computers, and get the same calls. Each round is kept in
--out as it ends, so the same command resumes. Delete tail.json to start afresh.
"""

import asyncio
import json
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from random import Random

from edged.analysis.figures import add_legend, bar_style, new_figure, save, styled
from edged.analysis.statistics import percentile
from tools.bench import peers
from tools.bench.generator import status
from tools.bench.rig import ALL, Rig, free_port
from tools.bench.rounds import Plan, print_table, ratios, spread
from tools.launching import wait_until

# Cores and speed: a server, a desktop and two boards.
COMPUTERS = ((4, 12e9), (2, 6e9), (2, 3e9), (1, 3e9))
OPERATIONS = 2e7, 2000.0  # Offset and slope.
SIZES, SIZE_SHARES = (2_000, 20_000, 100_000), (0.5, 0.35, 0.15)
NOISE = 0.1
BURST, BURST_SHARE, BURST_FACTOR = 0.04, 0.2, 2.0  # Mean length, share of time, rate to the mean.
CALLS, WARM_UP = 5000, 500
CONTENDERS = ("edged", "HAProxy, tuned", "HAProxy, weights")
FRONT_ENDS = (1, 3)

# The best of some 45 settings in a model of the first two conditions, on other arrivals. Large
# calls go to the server, middle ones to it or the desktop, and small ones keep out of their way.
TUNED = """
  use_backend small if {{ req.hdr_val(content-length) lt 10000 }}
  use-server server if {{ req.hdr_val(content-length) gt 50000 }}
  server server 127.0.0.1:{0} weight 16 maxconn {most[0]}
  server desktop 127.0.0.1:{1} weight 4 maxconn {most[1]}
backend small
  server desktop 127.0.0.1:{1} weight 1 maxconn {most[1]}
  server board 127.0.0.1:{2} weight 2 maxconn {most[2]}
  server small-board 127.0.0.1:{3} weight 1 maxconn {most[3]}
"""
# By front ends. With limits near the cores, workers idle while the next call travels.
MAXCONN = {1: (16, 4, 3, 2), 3: (8, 2, 2, 1)}


@dataclass(frozen=True)
class Condition:
    load: float  # The rate, as a share of what the usual computers could serve of the usual mix.
    shares: Sequence[float] = SIZE_SHARES
    slowed: bool = False  # The server runs at half its speed.


CONDITIONS = {
    "50% load": Condition(0.5),
    "80% load": Condition(0.8),
    "server slowed": Condition(0.5, slowed=True),
    "more large calls": Condition(0.5, shares=(0.35, 0.35, 0.3)),
}


@dataclass(frozen=True)
class Arrival:
    time: float
    size: int
    front_end: float  # From 0 to 1.


Figures = dict[str, list[float]]  # The p99 of each round, in ms, by `_key`.


def tail(plan: Plan) -> None:
    """p99 over HTTP on unequal computers, with mixed sizes and bursts."""
    plan.out.mkdir(parents=True, exist_ok=True)
    kept = plan.out / "tail.json"
    p99: Figures = json.loads(kept.read_text()) if kept.exists() else {}
    with Rig() as rig:
        usual = [_computer(rig, cores, speed) for cores, speed in COMPUTERS]
        slowed = [_computer(rig, COMPUTERS[0][0], COMPUTERS[0][1] / 2), *usual[1:]]
        front_ends: dict[tuple[str, int, bool], list[int]] = {}
        for seed, name, fronts, contender in _turns(plan):
            if len(done := p99.setdefault(_key(name, fronts, contender), [])) > seed:
                continue
            condition = CONDITIONS[name]
            if (which := (contender, fronts, condition.slowed)) not in front_ends:
                computers = slowed if condition.slowed else usual
                front_ends[which] = [
                    _front_end(rig, contender, fronts, computers) for _ in range(fronts)
                ]
            arrivals = islice(_arrivals(Random(f"{seed}/{name}"), condition), WARM_UP + CALLS)
            delays = asyncio.run(_play(list(arrivals), front_ends[which]))
            done.append(1000 * percentile(delays[WARM_UP:], 99))
            kept.write_text(json.dumps(p99))
    _print(p99)
    _draw(plan, p99)


def _turns(plan: Plan) -> Iterator[tuple[int, str, int, str]]:
    return product(range(plan.rounds), CONDITIONS, FRONT_ENDS, CONTENDERS)


def _key(condition: str, fronts: int, contender: str) -> str:
    return f"{condition}/{fronts}/{contender}"


def _computer(rig: Rig, cores: int, speed: float) -> tuple[str, int]:
    """Its address on the wire, and its HTTP port."""
    config = (
        f"[processor]\ncores = {cores}\nspeed = {speed}\n"
        "[queue]\nwait = 30\nfair = false\n"  # HAProxy would not retry a refusal.
        f'[lambdas.work]\nkind = "simulated"\nnoise = {NOISE}\n'
        f"operations = {{ offset = {OPERATIONS[0]}, slope = {OPERATIONS[1]} }}\n"
    )
    port = free_port()
    return rig.computer(config, "--http", f"127.0.0.1:{port}", cores=ALL).address, port


def _front_end(rig: Rig, contender: str, fronts: int, computers: list[tuple[str, int]]) -> int:
    addresses, ports = zip(*computers, strict=True)
    if contender == "HAProxy, tuned":
        rules = TUNED.format(*ports, most=MAXCONN[fronts])
        return peers.haproxy_with(rig, "http", rules, ALL).port
    if contender == "HAProxy, weights":
        weights = (round(cores * speed / 3e9) for cores, speed in COMPUTERS)
        return peers.haproxy(rig, "http", dict(zip(ports, weights, strict=True)), ALL).port
    port = free_port()
    flags = [word for address in addresses for word in ("--computer", address)]
    dispatcher = rig.daemon("dispatcher", "--http", f"127.0.0.1:{port}", *flags, cores=ALL)
    wait_until(lambda: status(dispatcher)["computer_count"] == len(addresses), "the computers")
    return port


def _arrivals(random: Random, condition: Condition) -> Iterator[Arrival]:
    """Poisson, at a rate that switches between bursts and lulls of exponential length."""
    mean_size = statistics.fmean(SIZES, SIZE_SHARES)
    capacity = sum(c * speed for c, speed in COMPUTERS) / (
        OPERATIONS[0] + OPERATIONS[1] * mean_size
    )
    lull_factor = (1 - BURST_SHARE * BURST_FACTOR) / (1 - BURST_SHARE)
    now, bursting = 0.0, False
    while True:
        length = BURST if bursting else BURST * (1 - BURST_SHARE) / BURST_SHARE
        end = now + random.expovariate(1 / length)
        rate = condition.load * capacity * (BURST_FACTOR if bursting else lull_factor)
        while (now := now + random.expovariate(rate)) < end:
            yield Arrival(now, random.choices(SIZES, condition.shares)[0], random.random())
        now, bursting = end, not bursting


async def _play(arrivals: list[Arrival], ports: list[int]) -> list[float]:
    """Open loop. Delays count from when a call was due, and a failed call's is infinite."""
    loop = asyncio.get_running_loop()
    start = loop.time()
    idle: dict[int, list[tuple[asyncio.StreamReader, asyncio.StreamWriter]]] = {
        p: [] for p in ports
    }

    async def call(arrival: Arrival) -> float:
        port = ports[int(arrival.front_end * len(ports))]
        reader, writer = (
            idle[port].pop() if idle[port] else await asyncio.open_connection("127.0.0.1", port)
        )
        head = (
            f"POST /function/work HTTP/1.1\r\nHost: bench\r\nContent-Length: {arrival.size}\r\n\r\n"
        )
        writer.write(head.encode() + bytes(arrival.size))
        answer = await reader.readuntil(b"\r\n\r\n")
        length = re.search(rb"(?i)content-length: *(\d+)", answer)
        await reader.readexactly(int(length[1]) if length else 0)
        idle[port].append((reader, writer))
        return loop.time() - start - arrival.time if answer[9:12] == b"200" else math.inf

    calls = []
    for arrival in arrivals:
        await asyncio.sleep(start + arrival.time - loop.time())
        calls.append(asyncio.create_task(call(arrival)))
    delays = await asyncio.gather(*calls)
    for connections in idle.values():
        for _, writer in connections:
            writer.close()
    return delays


def _print(p99: Figures) -> None:
    rows = []
    for fronts, name in product(FRONT_ENDS, CONDITIONS):
        ours, *theirs = (p99[_key(name, fronts, contender)] for contender in CONTENDERS)
        to_better = spread(ratios(ours, min(theirs, key=statistics.median)), 2)
        rows.append((fronts, name, *map(spread, (ours, *theirs)), to_better))
    print_table("p99 in ms", ("front ends", "condition", *CONTENDERS, "to the better"), rows)


@styled
def _draw(plan: Plan, p99: Figures) -> None:
    figure, panels = new_figure(len(FRONT_ENDS), height=1.9)
    for fronts, panel in zip(FRONT_ENDS, panels, strict=True):
        medians = [
            [statistics.median(p99[_key(name, fronts, contender)]) for name in CONDITIONS]
            for contender in CONTENDERS
        ]
        for place, (contender, heights) in enumerate(zip(CONTENDERS, medians, strict=True)):
            places = [n + 0.28 * (place - 1) for n in range(len(CONDITIONS))]
            bars = panel.bar(places, heights, 0.27, label=contender, **bar_style(place))
            panel.bar_label(bars, fmt="%.0f", fontsize=6)
        panel.set_xticks(range(len(CONDITIONS)), [n.replace(" ", "\n", 1) for n in CONDITIONS])
        title = "One front end" if fronts == 1 else f"{fronts} front ends"
        panel.set(title=title, ylabel="p99 delay (ms)", ylim=(0, 1.15 * max(map(max, medians))))
    add_legend(figure)
    print(save(figure, plan.out / "tail.png"))
