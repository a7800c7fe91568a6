"""Deployed lambdas: a cold start, a change of code, many idle ones, and a large model."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import psutil

from edged.client import BlockingClient
from edged.errors import EdgedError
from tools.bench.generator import status
from tools.bench.rig import ALL, Rig, Server
from tools.bench.rounds import Plan, print_table, spread
from tools.launching import clean_environment, wait_until

IDLE_LAMBDAS = 1000
MODEL = 10**9
SMALL_FILES = 20_000
_TABLE = '[lambdas.{}]\nkind = "python"\ncallable = "app:{}"\n'


class Fleet:
    def __init__(self, rig: Rig, computers: int, deployed: str = "") -> None:
        self.controller = rig.daemon("controller", cores=ALL)
        self._joining = "--controller", self.controller.address
        dispatcher = rig.daemon("dispatcher", *self._joining, cores=ALL)
        config = f'[deployed]\nmemory = "1 GB"\n{deployed}'
        self.computers = [rig.computer(config, *self._joining, cores=ALL) for _ in range(computers)]
        wait_until(lambda: len(status(dispatcher)["computers"]) == computers, "the computers")
        self.client = rig.enter_context(BlockingClient(dispatcher.address, token=""))
        self.folder = Path(rig.folder, "app")
        self.folder.mkdir()
        os.sched_setaffinity(0, ALL)

    def write(self, word: str, count: int = 1) -> None:
        """Lambdas f0, f1 and so on, each with a function of its own."""
        names = [f"f{number}" for number in range(count)]
        functions = (f"def {name}(data):\n    return json.dumps({word!r})\n" for name in names)
        (self.folder / "app.py").write_text(f"import json\n{''.join(functions)}")
        (self.folder / "edged.toml").write_text("".join(map(_TABLE.format, names, names)))

    def deploy(self) -> None:
        command = [sys.executable, "-m", "edged", "deploy", str(self.folder), *self._joining]
        subprocess.run(command, env=clean_environment(), stdout=subprocess.DEVNULL, check=True)

    def expect(self, word: str, name: str = "f0") -> None:
        if (output := self.client.call(name, b"").output) != f'"{word}"'.encode():
            raise EdgedError(f"{name} answered {output!r} after a deploy of {word!r}")

    def wait_cold(self) -> None:
        processes = [psutil.Process(computer.process.pid) for computer in self.computers]
        wait_until(lambda: not any(each.children() for each in processes), "the workers to end")


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def deploying(plan: Plan) -> None:
    """A cold start, a deploy to three computers, and the memory of 1,000 idle lambdas."""
    rows = [_cold_start(plan), _change(plan), *_idle()]
    print_table("Deployed lambdas", ("what", "measured", "target"), rows)


def _cold_start(plan: Plan) -> tuple[str, str, str]:
    with Rig() as rig:
        fleet = Fleet(rig, 1, 'idle = "100 ms"')
        fleet.write("cold")
        fleet.deploy()
        delays = []
        for _ in range(6 * plan.rounds):
            fleet.wait_cold()
            delays.append(1000 * timed(partial(fleet.expect, "cold")))
    return "a call that finds no process, ms", spread(delays), "under 100"


def _change(plan: Plan) -> tuple[str, str, str]:
    with Rig() as rig:
        fleet = Fleet(rig, 3)
        times = []
        for number in range(1 + plan.rounds):
            fleet.write(f"version {number}")
            times.append(timed(fleet.deploy))
            fleet.expect(f"version {number}")
            for computer in fleet.computers:  # Each must then start the next version too.
                with BlockingClient(computer.address, token="") as direct:
                    direct.call("f0", b"")
    return "a change of code, warm on three computers, s", spread(times[1:], 2), "under 3"


def _idle() -> list[tuple[str, str, str]]:
    with Rig() as rig:
        fleet = Fleet(rig, 1)
        [computer] = fleet.computers
        before = computer.megabytes()
        fleet.write("idle", IDLE_LAMBDAS)
        seconds = timed(fleet.deploy)
        time.sleep(1)
        processes = len(psutil.Process(computer.process.pid).children())
        growth = computer.megabytes() - before
        fleet.expect("idle", f"f{IDLE_LAMBDAS - 1}")
    return [
        (f"{IDLE_LAMBDAS:,} idle lambdas: processes", str(processes), "0"),
        ("their memory in the computer, MB", f"{growth:.1f}", "under 50"),
        ("deploying them, with a trial of each, s", f"{seconds:.0f}", ""),
    ]


def deploying_model(plan: Plan) -> None:
    """A deploy with a file of 1 GB: its time, its memory, and the delay of calls meanwhile."""
    with Rig() as rig:
        fleet = Fleet(rig, 1)
        fleet.write("small", 2)
        fleet.deploy()
        fleet.expect("small", "f1")
        with (fleet.folder / "model").open("wb") as model:
            for _ in range(MODEL // 10**6):
                model.write(os.urandom(10**6))
        daemons = fleet.controller, *fleet.computers
        before = [_peak(daemon) for daemon in daemons]
        rows = []
        for what, word, action in (
            ("no deploy", "", partial(time.sleep, 3)),
            ("with the model", "large", fleet.deploy),
            ("new code beside it", "again", fleet.deploy),
        ):
            fleet.write(word)
            seconds, delays = _calling_during(fleet, action)
            p99 = delays[int(0.99 * len(delays))]
            growth = [f"{_peak(d) - was:.0f}" for d, was in zip(daemons, before, strict=True)]
            rows.append((what, f"{seconds:.1f}", f"{p99:.1f}", f"{delays[-1]:.1f}", *growth))
    header = ("", "s", "calls' p99, ms", "longest, ms", "controller, more MB", "computer, more MB")
    print_table("A model of 1 GB", header, rows)


def deploying_files(plan: Plan) -> None:
    """A first deploy of 20,000 small files, and a second after a change of one line."""
    first: list[float] = []
    second: list[float] = []
    for _ in range(plan.rounds):
        with Rig() as rig:
            fleet = Fleet(rig, 1)
            for number in range(SMALL_FILES):
                path = fleet.folder / f"data/{number // 100}/{number}.txt"
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(os.urandom(500).hex())
            os.sync()  # Or the first deploy would wait for these writes too.
            for times, word in ((first, "first"), (second, "second")):
                fleet.write(word)
                times.append(timed(fleet.deploy))
                fleet.expect(word)
    shares = [again / once for once, again in zip(first, second, strict=True)]
    row = spread(first, 2), spread(second, 2), spread(shares, 2), "at most 0.25"
    print_table(
        f"{SMALL_FILES:,} files of 1 kB", ("first, s", "second, s", "share", "target"), [row]
    )


def _calling_during(fleet: Fleet, action: Callable[[], object]) -> tuple[float, list[float]]:
    took: list[float] = []
    thread = threading.Thread(target=lambda: took.append(timed(action)))
    thread.start()
    delays = []
    while thread.is_alive():
        delays.append(1000 * timed(partial(fleet.expect, "small", "f1")))
        time.sleep(0.005)
    return took[0], sorted(delays)


def _peak(daemon: Server) -> float:
    lines = Path(f"/proc/{daemon.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6
