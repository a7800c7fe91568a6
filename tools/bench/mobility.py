"""Measure the time and memory that `sim` takes for an hour of 1,000 moving clients."""

import argparse
import random
import resource
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from edged.lab import Experiment, load_scenario

_SITES, _WIDTH, _HEIGHT = 125, 2000, 1300  # As in central Melbourne, in metres.


def scattered_sites(file: Path) -> Path:
    draw = random.Random(1).uniform
    rows = [f"{site},{draw(0, _WIDTH):.0f},{draw(0, _HEIGHT):.0f}" for site in range(_SITES)]
    file.write_text("\n".join(["id,x,y", *rows]))
    return file


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=Path, help="a CSV of positions; default: 125 at random")
    parser.add_argument("--speed", default="40 km/h")
    parser.add_argument("--duration", default="1 h")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sites = arguments.sites or scattered_sites(Path(folder, "sites.csv"))
        overrides = {
            "topology.file": str(sites.absolute()),
            "duration": arguments.duration,
            "warm_up": 0,
            "workloads.users": {"clients": 1000, "rate": 0.2},
            "workloads.users.mobility.speed": arguments.speed,
        }
        started, cpu_before = time.perf_counter(), time.process_time()
        path = Experiment(load_scenario("moving-clients", overrides)).run(folder)
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu_before
        with closing(sqlite3.connect(path)) as connection:
            counts = (
                "SELECT count(*), sum(code != 'OK'), (SELECT count(*) FROM handovers) FROM calls"
            )
            calls, failed, handovers = connection.execute(counts).fetchone()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{sites.name}: {calls:,} calls, {failed:,} failed, {handovers:,} handovers")
    print(f"{seconds:.1f} s, {cpu:.1f} s of CPU, {peak:.0f} MiB")


if __name__ == "__main__":
    main()
