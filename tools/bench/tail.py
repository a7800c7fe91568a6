"""Tail delay over HTTP, against HAProxy's leastconn and nginx's least_conn.

Every contender has its own copy of the same computers and gets the same calls. The work is
simulated and leaves the cores mostly idle, so all run at once, each starting a little later.
"""

import asyncio
import math
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from edged.analysis.figures import new_figure, save
from tools.bench import peers
from tools.bench.generator import status
from tools.bench.rig import ALL, Rig, free_port
from tools.bench.rounds import Plan, print_table, ratios, spread
from tools.launching import wait_until

# Cores and speed: a server, a desktop and two boards.
COMPUTERS = ((4, 2e9), (2, 1e9), (2, 0.5e9), (1, 0.5e9))
OPERATIONS = 2e7, 2000.0  # Offset and slope.
SIZES, SIZE_SHARES = (2_000, 20_000, 100_000), (0.5, 0.35, 0.15)
NOISE = 0.1
BURST, BURST_SHARE, BURST_FACTOR = 0.25, 0.2, 2.0  # Mean length, share of time, rate to the mean.
LOADS = (0.4, 0.6, 0.8)
WARM_UP = 2.0
UNWEIGHTED = ("HAProxy", "nginx")
WEIGHTED = ("HAProxy, weights", "nginx, weights")
CONTENDERS = ("edged", *UNWEIGHTED, *WEIGHTED)
FRONT_ENDS = (1, 3)


@dataclass(frozen=True)
class Arrival:
    time: float
    size: int
    front_end: float  # From 0 to 1.


def tail(plan: Plan) -> None:
    """p99 over HTTP on unequal computers, with mixed sizes and bursts."""
    p99: dict[tuple[int, float, str], list[float]] = {}
    with Rig() as rig:
        ports = {
            (fronts, name): _deploy(rig, name, fronts)
            for fronts in FRONT_ENDS
            for name in CONTENDERS
        }
        for seed in range(plan.rounds):
            for load in LOADS:
                arrivals = list(
                    _arrivals(Random(f"{seed}/{load}"), load, WARM_UP + 8 * plan.seconds)
                )
                for (fronts, name), delays in asyncio.run(_play_all(arrivals, ports)).items():
                    ranked = sorted(delays)
                    value = 1000 * ranked[math.ceil(0.99 * len(ranked)) - 1]
                    p99.setdefault((fronts, load, name), []).append(value)
    _show(plan, p99)


def _deploy(rig: Rig, contender: str, front_ends: int) -> list[int]:
    """The ports of the contender's front ends."""
    backends, addresses = {}, []
    for seed, (cores, speed) in enumerate(COMPUTERS):
        config = (
            f"[processor]\ncores = {cores}\nspeed = {speed}\nseed = {seed}\n"
            "[queue]\nwait = 30\n"  # HAProxy and nginx would not retry a refusal.
            f'[lambdas.work]\nkind = "simulated"\nnoise = {NOISE}\n'
            f"operations = {{ offset = {OPERATIONS[0]}, slope = {OPERATIONS[1]} }}\n"
        )
        port = free_port()
        addresses.append(rig.computer(config, "--http", f"127.0.0.1:{port}", cores=ALL).address)
        backends[port] = round(cores * speed / 0.5e9) if contender in WEIGHTED else 1
    return [_front_end(rig, contender, backends, addresses) for _ in range(front_ends)]


def _front_end(rig: Rig, contender: str, backends: peers.Weights, addresses: list[str]) -> int:
    if contender.startswith("HAProxy"):
        return peers.haproxy(rig, "http", backends, ALL).port
    if contender.startswith("nginx"):
        return peers.nginx_balancer(rig, backends, ALL).port
    port = free_port()
    flags = [word for address in addresses for word in ("--computer", address)]
    dispatcher = rig.daemon("dispatcher", "--http", f"127.0.0.1:{port}", *flags, cores=ALL)
    wait_until(lambda: status(dispatcher)["computer_count"] == len(addresses), "the computers")
    return port


def _arrivals(random: Random, load: float, duration: float) -> Iterator[Arrival]:
    """Poisson, at a rate that switches between bursts and lulls of exponential length."""
    mean_size = statistics.fmean(SIZES, SIZE_SHARES)
    capacity = sum(c * speed for c, speed in COMPUTERS) / (
        OPERATIONS[0] + OPERATIONS[1] * mean_size
    )
    lull_factor = (1 - BURST_SHARE * BURST_FACTOR) / (1 - BURST_SHARE)
    now, bursting = 0.0, False
    while now < duration:
        length = BURST if bursting else BURST * (1 - BURST_SHARE) / BURST_SHARE
        end = min(duration, now + random.expovariate(1 / length))
        rate = load * capacity * (BURST_FACTOR if bursting else lull_factor)
        while (now := now + random.expovariate(rate)) < end:
            yield Arrival(now, random.choices(SIZES, SIZE_SHARES)[0], random.random())
        now, bursting = end, not bursting


async def _play_all(
    arrivals: list[Arrival], ports: dict[tuple[int, str], list[int]]
) -> dict[tuple[int, str], list[float]]:
    start = asyncio.get_running_loop().time()
    plays = (_play(arrivals, own, start + 0.0771 * n) for n, own in enumerate(ports.values()))
    return dict(zip(ports, await asyncio.gather(*plays), strict=True))


async def _play(arrivals: list[Arrival], ports: list[int], start: float) -> list[float]:
    """Open loop. Delays count from when a call was due, and a failed call's is infinite."""
    loop = asyncio.get_running_loop()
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
    return [delay for delay, a in zip(delays, arrivals, strict=True) if a.time >= WARM_UP]


def _show(plan: Plan, p99: dict[tuple[int, float, str], list[float]]) -> None:
    def to_better(fronts: int, load: float, rivals: tuple[str, str]) -> str:
        better = min((p99[fronts, load, name] for name in rivals), key=statistics.median)
        return spread(ratios(p99[fronts, load, "edged"], better), 2)

    cases = [(fronts, load) for fronts in FRONT_ENDS for load in LOADS]
    rows = [(f, f"{load:.0%}", *(spread(p99[f, load, n]) for n in CONTENDERS)) for f, load in cases]
    print_table("p99 in ms", ("front ends", "load", *CONTENDERS), rows)
    rows = [
        (f, f"{load:.0%}", to_better(f, load, UNWEIGHTED), to_better(f, load, WEIGHTED))
        for f, load in cases
    ]
    print_table(
        "edged's p99 to the better peer's", ("front ends", "load", "plain", "weights"), rows
    )

    figure, panels = new_figure(len(FRONT_ENDS))
    top = 1.05 * max(statistics.median(values) for values in p99.values())
    for fronts, panel in zip(FRONT_ENDS, panels, strict=True):
        for place, name in enumerate(CONTENDERS):
            heights = [statistics.median(p99[fronts, load, name]) for load in LOADS]
            panel.bar(
                [n + 0.16 * (place - 2) for n in range(len(LOADS))], heights, 0.15, label=name
            )
        panel.set_xticks(range(len(LOADS)), [f"{load:.0%} load" for load in LOADS])
        title = "One front end" if fronts == 1 else f"{fronts} front ends"
        panel.set(title=title, ylabel="p99 delay (ms)", ylim=(0, top))
    panels[0].legend(frameon=False, loc="upper left")
    print(save(figure, plan.out / "tail.png"))
