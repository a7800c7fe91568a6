"""Random faults under load, with each output checked, and then everyone's records compared."""

import argparse
import json
import re
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from random import Random
from typing import Any

from edged.files import units
from tools.chaos import rounds
from tools.chaos.clocks import NO_LIBRARY
from tools.chaos.deploys import CAPACITY, Deploys
from tools.chaos.nodes import Cluster, Process
from tools.chaos.reconcile import NO_RETRY, Findings, reconcile
from tools.launching import wait_until

MAX_MEGABYTES = 300
MAX_GROWTH = 10  # Megabytes, from the first half of the run to the second.
MOST_BROKEN = 0.1  # Of the streams.
CONFIG = f"""
processor = {{ cores = 64, speed = {{speed}} }}
{CAPACITY}
lambdas.echo = {{ kind = "echo" }}
lambdas.work = {{ kind = "simulated", operations = 2e6 }}
lambdas.{NO_RETRY} = {{ kind = "simulated", operations = 2e7, retry = false }}
lambdas.function = {{ kind = "python", callable = "lambdas:function", workers = 2, timeout = 4 }}
lambdas.batched = {{ kind = "python", callable = "lambdas:batched", workers = 1, batch = 8 }}
lambdas.streamed = {{ kind = "python", callable = "lambdas:streamed", workers = 2 }}
lambdas.server.kind = "server"
lambdas.server.command = ["{sys.executable}", "-c", "import lambdas; lambdas.serve()", "{{port}}"]
"""
SPEEDS = {"computer-1": "1e9", "computer-2": "2e9", "computer-3": "1.5e9"}
IN_FLIGHT = {"echo": 128, "work": 32, NO_RETRY: 4}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.chaos", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1, help="of the faults (default: 1)")
    add("--rounds", type=int, default=10, help="at least so many rounds of faults (default: 10)")
    add("--calls", type=int, default=0, help="and at least so many calls")
    add("--seconds", type=float, default=0, help="and for at least so long")
    add("--pause", default="0s", help="after each answer, to lighten the load")
    add("--window", type=float, default=1.0, help="seconds that kill -9 may lose (default: 1)")
    add("--out", type=Path, help="a new folder in which to keep the logs and databases")
    arguments = parser.parse_args()
    if arguments.out and arguments.out.exists():
        parser.error(f"{arguments.out} exists already")
    if NO_LIBRARY:
        print(f"No clock will be set: {NO_LIBRARY}.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the daemons end with us.
    with ExitStack() as stack:
        folder = arguments.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        findings = run(folder, arguments)
    for what, figure in findings.figures.items():
        print(f"{what}: {figure}")
    for breach in findings.breaches:
        print(f"BREACH: {breach}")
    return 1 if findings.breaches else 0


def run(folder: Path, arguments: argparse.Namespace) -> Findings:
    random = Random(arguments.seed)
    configs = {name: CONFIG.replace("{speed}", speed) for name, speed in SPEEDS.items()}
    memory: defaultdict[Process, list[float]] = defaultdict(list)
    inflicted: Counter[str] = Counter()
    with Cluster(folder, 2, configs) as cluster:
        for node in cluster.nodes:
            node.env |= {} if NO_LIBRARY else node.clock.env
        for node in cluster.computers:
            rounds.install_lambdas(node)
        cluster.start()
        deploys = Deploys(cluster, folder)
        clients = _start_clients(cluster, deploys.allowed, arguments.pause, arguments.seed)
        processes = [*cluster.nodes, *clients]
        number = 0
        until = time.monotonic() + arguments.seconds
        while (
            (made := sum(map(_calls, clients))) < arguments.calls
            or number < arguments.rounds
            or time.monotonic() < until
        ):
            number += 1
            faults = rounds.draw(cluster, random, number)
            plan = ", ".join(f"{node.name}: {fault}" for node, fault in faults)
            print(f"round {number}, after {made} calls: {plan}", flush=True)
            deploys.begin(number)
            time.sleep(random.uniform(0.0, 1.0))  # So that the faults meet any step of it.
            rounds.play(cluster, faults, random)
            outages = (node for node, fault in faults if fault in rounds.OUTAGES)
            deploys.finish(disturbed=cluster.controller in outages)
            inflicted.update(fault for _, fault in faults)
            for process in processes:
                memory[process].append(process.megabytes())
        peak = max(process.megabytes("VmHWM") for process in processes)
        for client in clients:
            client.stop()
        wait_until(lambda: not cluster.in_flight(), "the counts in flight to be zero")
        for node in cluster.nodes:
            node.stop()

    kills = {node.name: node.kills for node in cluster.computers}
    kills["dispatcher"] = [at for node in cluster.dispatchers for at in node.kills]
    findings = reconcile([process.db for process in processes], kills, arguments.window)
    findings.figures |= {f"faults, {fault}": inflicted[fault] for fault in rounds.FAULTS}
    findings.figures |= deploys.outcomes
    findings.breaches += deploys.breaches
    _check_logs(findings, processes, clients)
    _check_outputs(findings, json.loads(clients[-1].log.read_text()))
    _check_memory(findings, memory, peak)
    return findings


def _start_clients(cluster: Cluster, allowed: Path, pause: str, seed: int) -> list[Process]:
    clients, folder = [], allowed.parent
    addresses = [node.front.address for node in cluster.dispatchers]
    for name, in_flight in IN_FLIGHT.items():
        words = f"-m edged load {name} --json --allow-failures --duration 1h --size 10 --size 200"
        words += f" --in-flight {in_flight} --pause {pause}"
        words += "".join(f" --dispatcher {address}" for address in addresses)
        clients.append(Process(folder, f"client-{name}", [*words.split(), "--client", name]))
        addresses.reverse()  # So that both dispatchers are somebody's first choice.
    words = f"-m tools.chaos.checker --seed {seed} --pause {units.duration(pause)}"
    words += "".join(f" --dispatcher {address}" for address in addresses)
    clients.append(Process(folder, "checker", [*words.split(), f"--allowed={allowed}"]))
    for client in clients:
        cluster.callback(client.close)
        client.start()
    wait_until(lambda: all(map(_calls, clients)), "the clients to begin")
    return clients


def _calls(client: Process) -> int:
    client.check_running()
    try:
        with closing(sqlite3.connect(f"{client.db.resolve().as_uri()}?mode=ro", uri=True)) as db:
            return int(db.execute("SELECT max(rowid) FROM calls").fetchone()[0] or 0)
    except sqlite3.OperationalError:  # It has not made its database yet.
        return 0


def _check_logs(findings: Findings, processes: list[Process], clients: list[Process]) -> None:
    for process in processes:
        log = process.log.read_text()
        log = re.sub(r".* call \d+: .*", "", log)  # A function's own failures.
        for alarm in ("Traceback", "rows dropped"):
            if alarm in log:
                findings.breaches.append(f"{process.log.name} says {alarm!r}")
    decode = json.JSONDecoder().raw_decode
    made = sum(decode(client.log.read_text())[0]["calls"] for client in clients)
    if made != findings.figures["calls"]:
        findings.breaches.append(f"the clients made {made} calls, and recorded another number")


def _check_outputs(findings: Findings, report: Any) -> None:
    histogram = Counter(report["tally"])
    for outcome, count in sorted(histogram.items()):
        findings.figures[f"checked, {outcome}"] = count
        if outcome[0].isupper():
            findings.breaches.append(f"{count} {outcome}, such as {report['examples'][outcome]}")
    if histogram["streams that broke"] > MOST_BROKEN * histogram["streams"]:
        findings.breaches.append("more streams broke than the faults can explain")


def _check_memory(findings: Findings, memory: dict[Process, list[float]], peak: float) -> None:
    findings.figures["peak memory (MB)"] = round(peak)
    if peak > MAX_MEGABYTES:
        findings.breaches.append(f"a process reached {peak:.0f} MB")
    for process, samples in memory.items():
        if process.starts == 1 and len(samples) > 1:
            early, late = max(samples[: len(samples) // 2]), samples[-1]
            findings.figures[f"{process.name}, after one round (MB)"] = round(samples[0], 1)
            findings.figures[f"{process.name}, at the end (MB)"] = round(late, 1)
            if late > early + MAX_GROWTH:
                findings.breaches.append(f"{process.name} grew from {early:.0f} to {late:.0f} MB")


if __name__ == "__main__":
    sys.exit(main())
