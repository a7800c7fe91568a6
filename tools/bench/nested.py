"""Nested calls: beside a client's call, beside Ray Serve's handles, and over a slow link."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from edged.client import BlockingClient
from edged.errors import EdgedError
from edged.lab.realtime import shaping
from tools.bench.rig import ALL, Rig
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import clean_environment

RAY = "ray[serve]==2.61.0"
INPUT = b"x" * 100
_STEPS = """
import json, statistics, time
import edged

def third(data): return data.upper()
def second(data): return edged.call("third", data).output
def first(data): return edged.call("second", data).output

def timer(data):
    (name, seconds), delays = json.loads(data), []
    end = time.perf_counter() + seconds
    while (began := time.perf_counter()) < end:
        assert edged.call(name, b"x" * 100).output == b"X" * 100
        delays.append(time.perf_counter() - began)
    return [statistics.median(delays)]
"""
# It answers each line of its input with a median delay.
_WITH_RAY = """
import asyncio, statistics, sys, time
import ray, uvloop
from ray import serve

step = serve.deployment(ray_actor_options={"num_cpus": 0}, max_ongoing_requests=100,
                        logging_config={"enable_access_log": False})

async def median(handle, seconds):
    end, delays = time.perf_counter() + seconds, []
    while (began := time.perf_counter()) < end:
        assert await handle.remote(b"x" * 100) == b"X" * 100
        delays.append(time.perf_counter() - began)
    return statistics.median(delays)

@step
class Last:
    async def __call__(self, data): return data.upper()

@step
class Step:
    def __init__(self, following): self.following = following
    async def __call__(self, data): return await self.following.remote(data)

@step
class Timer:
    def __init__(self, first): self.first = first
    async def __call__(self, seconds): return await median(self.first, seconds)

async def main():
    first, timer = serve.get_deployment_handle("first", "app"), serve.get_app_handle("app")
    while line := await asyncio.to_thread(sys.stdin.readline):
        caller, seconds = line.split()[0], float(line.split()[1])
        delay = await (median(first, seconds) if caller == "client" else timer.remote(seconds))
        print("median", delay, flush=True)

ray.init(include_dashboard=False, log_to_driver=False, object_store_memory=10**8,
         _node_ip_address="127.0.0.1", _temp_dir=sys.argv[1])
second = Step.options(name="second").bind(Last.bind())
serve.run(Timer.bind(Step.options(name="first").bind(second)), name="app", route_prefix=None)
uvloop.run(main())
"""

Turn = Callable[[float], float]  # From a turn's seconds to its median delay.


def nested(plan: Plan) -> None:
    """The delay of a nested call on one machine, beside that of a client's call."""
    with Rig() as rig:
        _compare(plan, "One call, us", _turns(_serve(rig), "third"), "client")


def nested_chain(plan: Plan) -> None:
    """A chain of three functions, beside Ray Serve's handles. It needs root, and installs Ray."""
    python = _install_ray(plan.out / "ray")
    with Rig() as rig:
        ours, theirs = _turns(_serve(rig), "first"), _ray_turns(rig, python)
        for caller in ours:
            turns = {"edged": ours[caller], "Ray Serve": theirs[caller]}
            _compare(plan, f"Three steps, called by a {caller}, us", turns, "Ray Serve")


def nested_faces(plan: Plan) -> None:
    """Faces then eyes over 25 Mb/s, driven by the client or by a function. It needs root."""
    for delay in ("0.01", "0.02"):
        words = "-m", "tools.bench.slow_link", delay, str(plan.rounds), str(plan.seconds)
        environment = clean_environment() | {"PATH": shaping.search_path()}
        if subprocess.call([*shaping.ISOLATED, sys.executable, *words], env=environment):
            raise EdgedError("the benchmark over a slow link failed")


def median_delay(call: Callable[[], object], seconds: float) -> float:
    end, delays = time.perf_counter() + seconds, []
    while (began := time.perf_counter()) < end:
        call()
        delays.append(time.perf_counter() - began)
    return statistics.median(delays)


def _compare(plan: Plan, title: str, turns: dict[str, Turn], baseline: str) -> None:
    delays = interleave(plan, turns)
    rows = [
        (name, spread(each * 1e6 for each in own), spread(ratios(own, delays[baseline]), 2))
        for name, own in delays.items()
    ]
    print_table(title, ("", "median delay", f"to {baseline}"), rows)


def _serve(rig: Rig) -> BlockingClient:
    (app := rig.folder / "app").mkdir()
    entry = '[lambdas.{0}]\nkind = "python"\ncallable = "steps:{0}"\nworkers = 1\n'
    rig.write("app/steps.py", _STEPS)
    rig.write("app/edged.toml", "".join(map(entry.format, ("first", "second", "third", "timer"))))
    state = rig.folder / str(rig.deployed(app).port)
    os.sched_setaffinity(0, ALL)  # The client may use any core, as a worker may.
    address = json.loads((state / "up.json").read_text())["dispatcher"]
    return rig.enter_context(BlockingClient(address, token=""))


def _turns(client: BlockingClient, name: str) -> dict[str, Turn]:
    def within(seconds: float) -> float:
        return float(
            json.loads(client.call("timer", json.dumps([name, seconds]).encode()).output)[0]
        )

    return {"client": partial(median_delay, partial(client.call, name, INPUT)), "function": within}


def _install_ray(folder: Path) -> Path:
    if not (marker := folder / RAY).exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", RAY, "uvloop"], check=True)
        marker.touch()
    return folder.absolute() / "bin/python"


def _ray_turns(rig: Rig, python: Path) -> dict[str, Turn]:
    """Ray has namespaces of its own, so its ports stay private and its processes end with it."""
    script = rig.write("with_ray.py", _WITH_RAY)
    start = "sh", "-c", 'ip link set lo up && exec "$@"', "sh"
    settings = {"RAY_SERVE_THROUGHPUT_OPTIMIZED": "1", "RAY_USAGE_STATS_ENABLED": "0"}
    # It then stays on loopback, and keeps its files out of the user's home.
    settings |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "HOME": str(rig.folder)}
    process = subprocess.Popen(
        [*shaping.ISOLATED, *start, python, script, rig.folder / "ray"],
        env=clean_environment() | settings | {"PATH": shaping.search_path()},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    rig.enter_context(process)

    def turn(caller: str, seconds: float) -> float:
        assert process.stdin and process.stdout
        print(caller, seconds, file=process.stdin, flush=True)
        for line in process.stdout:
            if line.startswith("median "):
                return float(line.split()[1])
        raise EdgedError("Ray Serve has stopped")

    return {caller: partial(turn, caller) for caller in ("client", "function")}
