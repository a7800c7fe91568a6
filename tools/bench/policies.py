"""Whether the default policy's gain in the suite holds on real daemons."""

import statistics
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

from edged.client import BlockingClient
from edged.lab.campaign import run_campaign
from edged.lab.paper.clique import portraits
from edged.policies import DEFAULT_POLICY
from tools.bench.rig import SUBJECT, Rig
from tools.bench.rounds import Plan, print_table, ratios, spread

POLICIES = (DEFAULT_POLICY, "sed")  # In virtual time, sed is the best rival in both cases.
FIRST_SEED = 1001  # As in the suite, and not used in tuning.
OPENCV_CORES = (1, 0.5, 0.25)
OPENCV_LOAD = 0.5


_STAR = {
    "link": {"bandwidth": "1 Gb/s", "delay": 0},
    "roles": {"dispatchers": "root", "computers": "edge*"},
}
# One computer starts slowly and then is fast, as an accelerator is.
CROSSING_COSTS = _STAR | {
    "topology": {"kind": "star", "edges": 3, "clients": 0},
    "computer": {
        "processor": {"cores": 2, "speed": 3e9},
        "lambdas": {
            "work": {
                "kind": "simulated",
                "workers": 16,
                "operations": {"offset": 1e6, "slope": 1500},
            }
        },
    },
    "computers": {"edge1": {"lambdas": {"work": {"operations": {"offset": 2e7, "slope": 30}}}}},
    "workloads": {
        "calls": {
            "nodes": "root",
            "lambda": "work",
            "rate": 390,
            "size": [3000, 10_000, 120_000],
            "weights": [5, 4, 1],
        }
    },
}
# Equal computers that run one call at a time, whose length nothing foretells.
UNKNOWN_LENGTHS = _STAR | {
    "topology": {"kind": "star", "edges": 6, "clients": 0},
    "computer": {
        "processor": {"cores": 1, "speed": 5e9},
        "lambdas": {"work": {"kind": "simulated", "operations": 1e8, "noise": 1.2}},
    },
    "workloads": {"calls": {"nodes": "root", "lambda": "work", "rate": 230, "size": 2000}},
}


def policies_simulated(plan: Plan) -> None:
    """Crossing costs and unknown lengths on real daemons, 5,000 calls a run. It resumes."""
    _compare(plan, "crossing-costs", CROSSING_COSTS, 13 * plan.seconds)
    _compare(plan, "unknown-lengths", UNKNOWN_LENGTHS, 22 * plan.seconds)


def policies_opencv(plan: Plan) -> None:
    """Real face detection, on computers limited to a whole, a half and a quarter of a core."""
    with tempfile.TemporaryDirectory() as folder:
        pictures = portraits(Path(folder))
        rate = OPENCV_LOAD * sum(OPENCV_CORES) / _detection_time(pictures)
        scenario = {
            "topology": {"kind": "star", "edges": 3, "clients": 0},
            "link": {"bandwidth": "1 Gb/s", "delay": 0},
            "roles": {"dispatchers": "root"},
            "computer": {"lambdas": {"face_detection": {"kind": "faces"}}},
            "computers": {f"edge{n}": {"cores": c} for n, c in enumerate(OPENCV_CORES, 1)},
            "workloads": {
                "photographs": {
                    "nodes": "root",
                    "lambda": "face_detection",
                    "rate": rate,
                    "pictures": [str(path) for path in pictures],
                }
            },
        }
        _compare(plan, f"opencv-{rate:.1f}-a-second", scenario, 20 * plan.seconds)


def _detection_time(pictures: list[Path]) -> float:
    """The mean over the pictures, on an idle core of this machine."""
    with Rig() as rig:
        computer = rig.computer('cores = 1\n[lambdas.faces]\nkind = "faces"\n', cores=SUBJECT)
        with BlockingClient(computer.address) as client:
            times = [
                client.call("faces", path.read_bytes()).processing_time for path in 4 * pictures
            ]
    return statistics.fmean(times[len(pictures) :])


def _compare(plan: Plan, title: str, scenario: Any, seconds: float) -> None:
    """A campaign for each round, so that the policies take turns. Its runs are kept in --out."""
    delays: dict[tuple[str, str], list[float]] = {}
    for seed in range(FIRST_SEED, FIRST_SEED + plan.rounds):
        common = {"scenario": scenario, "seed": seed, "replications": 1}
        common["set"] = {"duration": seconds + 2, "warm_up": 2}
        runs: dict[str, tuple[str, ...]] = {"local": POLICIES}
        if "processor" in scenario["computer"]:
            runs["sim"] = (DEFAULT_POLICY, "oracle")
        for backend, policies in runs.items():
            campaign = common | {"backend": backend, "factors": {"policy": list(policies)}}
            results = run_campaign(campaign, plan.out / title / f"{backend}-{seed}", jobs=1)
            for warning in results.warnings:
                print(f"seed {seed}: {warning}")
            for policy, metric in product(policies, ("p50", "p90", "p99")):
                [value] = results.values(f"{metric}_all", {"policy": policy})
                delays.setdefault((f"{policy}, {backend}", metric), []).append(1000 * value)
    rows = [
        (
            name,
            *(spread(delays[name, metric], 1) for metric in ("p50", "p90", "p99")),
            spread(ratios(delays[f"{DEFAULT_POLICY}, local", "p99"], delays[name, "p99"]), 2),
        )
        for name in dict.fromkeys(name for name, _ in delays)
    ]
    print_table(title, ("policy", "p50, ms", "p90, ms", "p99, ms", "our p99 to its"), rows)
