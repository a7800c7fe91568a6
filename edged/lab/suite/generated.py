"""Generates scenarios from a seed, to judge a policy on ones that it was not tuned to.

The ranges are part of the evidence. Changing one makes every published figure stale.
"""

import math
from dataclasses import dataclass
from random import Random
from statistics import fmean
from typing import Any

HELD_OUT_SEEDS = range(1001, 1101)  # Tune on those below 1000.
CALLS = 8000  # In a run, of which the first quarter is warm-up.

_SPEED = 1e9


@dataclass(frozen=True)
class _Lambda:
    share: float  # Of the calls.
    sizes: dict[str, Any]  # Keys of a workload.
    mean_size: float
    time: float  # Of a mean call, at the usual speed.
    fixed: float  # The share of that time which does not grow with the input.
    noise: float


@dataclass(frozen=True)
class _Computer:
    cores: int
    speed: float
    gain: float  # An accelerator's: it is so many times faster for each byte, and slow to start.
    bandwidth: float
    delay: float

    def operations(self, work: _Lambda) -> dict[str, float]:
        fixed = work.fixed if self.gain == 1 else max(work.fixed, 0.8)
        growing = (1 - work.fixed) / self.gain / work.mean_size
        return {"offset": _SPEED * work.time * fixed, "slope": _SPEED * work.time * growing}

    def capacity(self, lambdas: list[_Lambda], slowed_to: float = 1.0) -> float:
        """Calls a second of the whole mix, by its cores or by its link."""
        operations = bits = 0.0
        for work in lambdas:
            line = self.operations(work)
            operations += work.share * (line["offset"] + line["slope"] * work.mean_size)
            bits += work.share * 8.4 * work.mean_size  # With the packets' headers.
        return min(self.cores * self.speed * slowed_to / operations, self.bandwidth / bits)


def generate(seed: int) -> dict[str, Any]:
    """A scenario, as `load_scenario` takes it."""
    random = Random(f"generated/{seed}")
    lambdas, computers = _lambdas(random), _computers(random)
    dispatchers = random.choices([1, 2, 3, 5, 10, 20], [50, 10, 15, 10, 10, 5])[0]
    workers_a_core = random.choices([1, 4], [3, 2])[0]
    load = random.uniform(0.03, 0.95)
    bursty, slowed = random.random() < 0.25, random.random() < 0.25
    victim, factor = random.randrange(len(computers)), random.uniform(0.2, 0.5) if slowed else 1.0
    rate = load * sum(
        computer.capacity(lambdas, factor if number == victim else 1.0)
        for number, computer in enumerate(computers)
    )
    duration = CALLS / rate
    names = [f"computer{number + 1}" for number in range(len(computers))]
    fronts = [f"dispatcher{number + 1}" for number in range(dispatchers)]
    # In a burst, which lasts ten mean calls and comes a fifth of the time, the rate is doubled.
    burst = 10 * sum(work.share * work.time for work in lambdas)
    streams: dict[str, tuple[float, dict[str, Any]]] = {"steady": (0.75 if bursty else 1.0, {})}
    if bursty:
        streams["bursts"] = 1.25, {"bursts": {"on": burst, "off": 4 * burst, "random": True}}
    facts = [
        f"{len(computers)} computers at {load:.0%} load",
        *[f"{dispatchers} dispatchers"] * (dispatchers > 1),
        *[f"{len(lambdas)} lambdas"] * (len(lambdas) > 1),
        f"noise {lambdas[0].noise:g}",
        *["accelerators"] * any(computer.gain > 1 for computer in computers),
        *["shared cores"] * (workers_a_core > 1),
        *["far links"] * any(computer.delay > 0.001 for computer in computers),
        *["narrow links"] * any(computer.bandwidth < 1e9 for computer in computers),
        *["bursts"] * bursty,
        *["a slowdown"] * slowed,
    ]
    return {
        "name": f"generated-{seed}",
        "description": ", ".join(facts),
        "seed": seed,
        "duration": duration,
        "warm_up": duration / 4,
        "nodes": ["root", *names, *fronts],
        "roles": {"dispatchers": fronts, "computers": names},
        "links": [
            *({"between": ["root", front], "bandwidth": 1e11, "delay": 5e-5} for front in fronts),
            *(
                {
                    "between": ["root", name],
                    "bandwidth": computer.bandwidth,
                    "delay": computer.delay,
                }
                for name, computer in zip(names, computers, strict=True)
            ),
        ],
        "computers": {
            name: _configuration(computer, lambdas, workers_a_core)
            for name, computer in zip(names, computers, strict=True)
        },
        "workloads": {
            f"{kind}{number}": {
                "nodes": fronts,
                "lambda": f"work{number}",
                "rate": rate * work.share * part / dispatchers,
                **work.sizes,
                **keys,
            }
            for number, work in enumerate(lambdas)
            for kind, (part, keys) in streams.items()
        },
        "events": [
            {"at": duration * at, "kind": "speed", "computer": names[victim], "factor": speed}
            for at, speed in ((0.5, factor), (0.75, 1.0))
            if slowed
        ],
    }


def _between(random: Random, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _lambdas(random: Random) -> list[_Lambda]:
    count = random.choices([1, random.randint(2, 4), random.randint(8, 20)], [60, 25, 15])[0]
    popularity = [1 / rank for rank in range(1, count + 1)]
    lambdas = []
    for weight in popularity:
        least = round(_between(random, 1e3, 2e4))
        most = round(least * _between(random, 4, 40))
        three, weights = [least, round(math.sqrt(least * most)), most], [6, 3, 1]
        mixes: list[tuple[dict[str, Any], float]] = [
            ({"size": least}, least),
            ({"size": three, "weights": weights}, fmean(three, weights)),
            ({"size": {"min": least, "max": most}}, (least + most) / 2),
        ]
        sizes, mean_size = random.choices(mixes, [2, 5, 3])[0]
        time, fixed = _between(random, 0.005, 0.1), _between(random, 0.05, 1.0)
        noise = random.choices([0, 0.1, 0.3, 0.6, 1.2, 2], [2, 5, 4, 4, 3, 2])[0]
        lambdas.append(_Lambda(weight / sum(popularity), sizes, mean_size, time, fixed, noise))
    return lambdas


def _computers(random: Random) -> list[_Computer]:
    count = round(_between(random, 2, 24))
    equal, accelerated = random.random() < 0.15, random.random() < 0.3
    spread = _between(random, 1.5, 6)
    links = random.choices(["near", "far", "narrow"], [5, 3, 2])[0]
    computers: list[_Computer] = []
    for number in range(count):
        cores, speed = random.choices([1, 2, 4, 8], [3, 4, 3, 1])[0], _SPEED
        if equal and computers:
            cores = computers[0].cores
        elif not equal:
            speed *= _between(random, spread**-0.5, spread**0.5)
        gain = _between(random, 5, 50) if accelerated and not equal and number % 4 == 0 else 1.0
        far = links == "far" and random.random() < 0.5
        delay = _between(random, 0.002, 0.03) if far else _between(random, 5e-5, 5e-4)
        bandwidth = _between(random, 2e7, 2e8) if links == "narrow" else 1e9
        computers.append(_Computer(cores, speed, gain, bandwidth, delay))
    return computers


def _configuration(
    computer: _Computer, lambdas: list[_Lambda], workers_a_core: int
) -> dict[str, Any]:
    return {
        "processor": {"cores": computer.cores, "speed": computer.speed},
        "lambdas": {
            f"work{number}": {
                "kind": "simulated",
                "workers": workers_a_core * computer.cores,
                "operations": computer.operations(work),
                "noise": work.noise,
                "output": 1000,
            }
            for number, work in enumerate(lambdas)
        },
    }
