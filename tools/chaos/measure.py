"""What faults cost a well-behaved client, on real daemons with default options."""

import argparse
import multiprocessing
import resource
import signal
import sqlite3
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy

from tools.chaos import hoarding, nuisances
from tools.chaos.nodes import Cluster
from tools.chaos.rounds import FAULTS
from tools.chaos.traffic import Answer, Traffic
from tools.launching import reporting_steal, wait_until

CORES, SERVICE_TIME, COMPUTERS = 4, 0.02, 2
CAPACITY = COMPUTERS * CORES / SERVICE_TIME
CONFIG = f"""
processor = {{ cores = {CORES}, speed = 1 }}
lambdas.work = {{ kind = "simulated", operations = {SERVICE_TIME} }}
lambdas.long = {{ kind = "simulated", operations = 0, output = {nuisances.MB} }}
lambdas.slow = {{ kind = "simulated", operations = 4, workers = 1 }}
lambdas.echo = {{ kind = "echo" }}
"""


def lost_computers(cluster: Cluster) -> None:
    for fault in ("kill", "freeze", "isolate"):
        harm, heal = FAULTS[fault]
        with _watched(cluster, fault, "work", 0.3 * CAPACITY) as traffic:
            for _ in range(3):
                time.sleep(1)
                [(favourite, _)] = Counter(a.responder for a in traffic.answers[-50:]).most_common(
                    1
                )
                victim = next(node for node in cluster.computers if node.name == favourite)
                harm(victim)
                time.sleep(2.5)
                heal(victim)
                cluster.wait_whole()
    with _watched(cluster, "rolling restart", "work", 0.3 * CAPACITY):
        for node in cluster.computers * 2:
            node.stop()
            node.restart()
            cluster.wait_whole()


def overload(cluster: Cluster) -> None:
    traffic = Traffic(cluster.dispatchers[0].front.target, "work", 3 * CAPACITY)
    time.sleep(4)  # The queues fill.
    start = time.monotonic()
    time.sleep(span := 8)
    codes = traffic.finish()
    served = [a for a in traffic.answers if a.code == "OK"]
    refused = [a for a in traffic.answers if a.code == "OVERLOADED"]
    goodput = sum(start <= a.sent_at + a.delay < start + span for a in served) / span
    print(f"three times capacity: {dict(codes)}; goodput {goodput / CAPACITY:.1%} of capacity")
    print(f"  served: {_delays(served)}\n  refused: {_delays(refused)}; {_peak(cluster)}")


def rude_clients(cluster: Cluster) -> None:
    [front] = cluster.dispatchers
    # In this process, they would delay the well-behaved client by holding Python's lock.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as elsewhere:
        elsewhere.submit(time.sleep, 0).result()
        for name, rate in (("echo", 200), ("work", 0.05 * CAPACITY), ("work", 0.2 * CAPACITY)):
            for what, nuisance in nuisances.NUISANCES[name].items():
                with _watched(cluster, f"{name} at {rate:g}/s, {what}", name, rate):
                    elsewhere.submit(nuisances.misbehave, nuisance, front.front.target).result()
                wait_until(lambda: front.status()["connections"] < 3, "them to leave")


def full_buffers(cluster: Cluster) -> None:
    for node in (cluster.dispatchers[0], cluster.computers[0]):
        for size in hoarding.SIZES:
            hoarding.hoard(node.front.target, node.http, size)
            peak = node.megabytes("VmHWM")
            print(f"{node.role}, inputs of {size / 2**20:.0f} MiB: peak so far {peak:.0f} MB")


def stuck_databases(cluster: Cluster) -> None:
    [front] = cluster.dispatchers
    with closing(sqlite3.connect(front.db, isolation_level=None)) as other:
        for what, begin in (("locked", "BEGIN EXCLUSIVE"), ("long read", "BEGIN")):
            other.execute(begin)
            other.execute("SELECT count(*) FROM dispatches").fetchall()
            with _watched(cluster, f"database {what}"):
                time.sleep(3)
            other.execute("ROLLBACK")
    limit = front.db.stat().st_size + nuisances.MB, resource.RLIM_INFINITY
    resource.prlimit(front.process.pid, resource.RLIMIT_FSIZE, limit)

    def overflows() -> bool:
        burst = Traffic(front.front.target, "echo", 15_000)
        time.sleep(1)
        burst.finish()
        return bool(front.status()["rows_dropped"])

    wait_until(overflows, "rows to be dropped")
    with _watched(cluster, "disk full, and rows being dropped"):
        time.sleep(3)


PARTS = {
    "computers": lost_computers,
    "overload": overload,
    "clients": rude_clients,
    "memory": full_buffers,
    "databases": stuck_databases,
}


@contextmanager
def _watched(
    cluster: Cluster, what: str, name: str = "echo", rate: float = 200
) -> Iterator[Traffic]:
    with closing(Traffic(cluster.dispatchers[0].front.target, name, rate, bytes(100))) as traffic:
        yield traffic
        codes = dict(traffic.finish())
    print(f"{what}: {codes}; {_delays(traffic.answers)}; {_peak(cluster)}", flush=True)


def _delays(answers: list[Answer]) -> str:
    median, high, longest = numpy.percentile([1e3 * a.delay for a in answers], (50, 99, 100))
    return f"median {median:.1f} ms, p99 {high:.1f} ms, longest {longest:.1f} ms"


def _peak(cluster: Cluster) -> str:
    return f"peak memory so far {max(node.megabytes('VmHWM') for node in cluster.nodes):.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.chaos.measure", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parts = parser.parse_args().only or PARTS
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the daemons end with us.
    configs = {f"computer-{number + 1}": CONFIG for number in range(COMPUTERS)}
    for part in parts:
        with (
            tempfile.TemporaryDirectory() as folder,
            Cluster(
                Path(folder), 1, configs, direct=part != "computers", http=part == "memory"
            ) as cluster,
        ):
            cluster.start()
            with reporting_steal():
                PARTS[part](cluster)


if __name__ == "__main__":
    main()
