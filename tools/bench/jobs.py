"""Jobs beside Celery on Redis, with a million stored, and their effect on ordinary calls."""

import asyncio
import json
import os
import random
import runpy
import sqlite3
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from edged.analysis.statistics import percentile
from edged.client import AsyncClient
from edged.errors import EdgedError
from tools.bench.rig import ALL, Rig, free_port, program
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import wait_until

WORKERS, SUBMITTERS = 2, 32
STORED, WAITING = 1_000_000, 10_000
RUN_TIME, CALL_RATE = 0.02, 30.0
_BODY = "x" * 100
_CODE = f"""
import time
def trivial(data): return data.upper()
def slow(data):
    time.sleep({RUN_TIME})
    return data
"""
# Late acknowledgement keeps a task when its worker is killed. With it, a worker on Redis pauses
# whenever it reaches its prefetch limit, so there is none.
_TASKS = """
from celery import Celery
app = Celery("tasks", broker="redis://127.0.0.1:{port}/0", backend="redis://127.0.0.1:{port}/1")
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=0, broker_pool_limit={submitters},
                worker_disable_rate_limits=True, worker_enable_remote_control=False)
@app.task(name="trivial")
def trivial(text): return text.upper()
"""
_POOLS = {
    "Celery, prefork": [["--pool=prefork", f"--concurrency={WORKERS}"]],
    "Celery, solo": [["--pool=solo"]] * WORKERS,
}
_FILL = """
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < :count)
INSERT INTO jobs (id, lambda, state, owner, attempts, created, due, started, ended, output_size)
SELECT i * 4000000000000, 'f', 'succeeded', '', 1, t, t, t, t, 100
FROM (SELECT i, :now - 1000 + i / 1000.0 AS t FROM n)
"""


class _Edged:
    def __init__(self, rig: Rig, **functions: str) -> None:
        (app := rig.folder / f"app{free_port()}").mkdir()
        (app / "app.py").write_text(_CODE)
        table = '[lambdas.{}]\nkind = "python"\ncallable = "app:{}"\nworkers = {}\n'
        tables = (table.format(name, function, WORKERS) for name, function in functions.items())
        (app / "edged.toml").write_text("".join(tables))
        state = rig.folder / str(rig.deployed(app).port)
        self.address: str = json.loads((state / "up.json").read_text())["dispatcher"]
        self.store: Path = state / "dispatcher.db.jobs"

    def count(self, *states: str) -> int:
        query = f"SELECT count(*) FROM jobs WHERE state IN ({','.join('?' * len(states))})"
        with closing(sqlite3.connect(self.store)) as db:
            return int(db.execute(query, states).fetchone()[0])

    async def submit(self, name: str, goes_on: Callable[[int], bool]) -> int:
        count = 0

        async def one_after_another() -> None:
            nonlocal count
            while goes_on(count):
                count += 1
                await client.submit_job(name, _BODY.encode())

        async with AsyncClient(self.address, token="") as client:
            await asyncio.gather(*(one_after_another() for _ in range(SUBMITTERS)))
        return count

    def rate(self, seconds: float) -> float:
        started = time.monotonic()
        count = asyncio.run(self.submit("f", lambda _: time.monotonic() < started + seconds))
        wait_until(lambda: not self.count("queued", "running"), "the jobs to end")
        rate = count / (time.monotonic() - started)
        if self.count("failed"):
            raise EdgedError("a job failed")
        return rate

    def fill(self, count: int) -> None:
        """With jobs that have succeeded, whose ids are spread over the whole range."""
        self.rate(0.01)
        with closing(sqlite3.connect(self.store)) as db, db:
            db.execute(_FILL, {"count": count, "now": time.time()})
            db.execute(
                "INSERT OR IGNORE INTO results SELECT id, 1, 0, 0, x'', ? FROM jobs", [_BODY]
            )

    async def p99(self, name: str, seconds: float) -> float:
        async with AsyncClient(self.address, token="") as client:
            calls, seeded = [], random.Random(1)
            for _ in range(round(seconds * CALL_RATE)):
                calls.append(asyncio.create_task(client.call(name, b"x")))
                await asyncio.sleep(seeded.expovariate(CALL_RATE))
            return percentile([result.delay for result in await asyncio.gather(*calls)], 99)


def _celery(rig: Rig, workers: list[list[str]]) -> Callable[[float], float]:
    port = free_port()
    (folder := rig.folder / f"redis{port}").mkdir()
    redis = f"--port {port} --bind 127.0.0.1 --appendonly yes --appendfsync always".split()
    rig.serve([program("redis-server"), *redis, "--save", "", "--dir", str(folder)], port, ALL)
    (folder / "tasks.py").write_text(_TASKS.format(port=port, submitters=SUBMITTERS))
    for number, flags in enumerate(workers):
        worker = [sys.executable, "-m", "celery", f"--workdir={folder}", "-A", "tasks", "worker"]
        quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", f"-nw{number}"]
        rig.start([*worker, *flags, *quiet], port, ALL)
    app: Any = runpy.run_path(str(folder / "tasks.py"))["app"]
    finished = app.backend.client.dbsize

    def submit(until: float) -> int:
        count = 0
        with app.producer_or_acquire() as producer:
            while time.monotonic() < until:
                # As `delay`, without the subscription to each result, which nobody reads here.
                message = app.amqp.create_task_message(os.urandom(16).hex(), "trivial", [_BODY], {})
                app.amqp.send_task_message(producer, "trivial", message)
                count += 1
        return count

    def rate(seconds: float) -> float:
        before, started = finished(), time.monotonic()
        with ThreadPoolExecutor(SUBMITTERS) as threads:
            count = sum(threads.map(submit, [started + seconds] * SUBMITTERS))
        wait_until(lambda: finished() >= before + count, "Celery's tasks to end")
        return count / (time.monotonic() - started)

    return rate


def jobs(plan: Plan) -> None:
    """Trivial jobs accepted and finished a second, beside Celery, and with a million stored."""
    with Rig() as rig:
        empty, full = _Edged(rig, f="trivial"), _Edged(rig, f="trivial")
        full.fill(STORED)
        contenders: dict[str, Callable[[float], float]] = {
            "edged": empty.rate,
            f"edged, {STORED:,} stored": full.rate,
        }
        contenders |= {name: _celery(rig, workers) for name, workers in _POOLS.items()}
        os.sched_setaffinity(0, ALL)
        for warm_up in contenders.values():  # Until each has started its second worker.
            warm_up(plan.seconds)
        rates = interleave(plan, contenders)
    rows = [(n, spread(each), spread(ratios(each, rates["edged"]), 2)) for n, each in rates.items()]
    print_table("Jobs accepted and finished", ("", "jobs a second", "to edged"), rows)


def jobs_beside_calls(plan: Plan) -> None:
    """p99 of ordinary calls to a lambda, with no job and with 10,000 waiting."""

    def p99(name: str, seconds: float) -> float:
        missing = WAITING + 8 * seconds * WORKERS / RUN_TIME - fleet.count("queued")
        asyncio.run(fleet.submit("crowded", lambda count: count < missing))
        return 1000 * asyncio.run(fleet.p99(name, 8 * seconds))

    with Rig() as rig:
        fleet = _Edged(rig, quiet="slow", crowded="slow")
        asyncio.run(fleet.submit("quiet", lambda count: count < 100))
        wait_until(lambda: not fleet.count("queued", "running"), "both workers to start")
        found = interleave(plan, {name: partial(p99, name) for name in ("quiet", "crowded")})
    rises = [crowded - quiet for quiet, crowded in zip(*found.values(), strict=True)]
    rows = [
        ("no job", spread(found["quiet"], 1)),
        (f"{WAITING:,} waiting", spread(found["crowded"], 1)),
        ("rise", spread(rises, 1)),
    ]
    print_table(f"Calls and jobs of {1000 * RUN_TIME:g} ms", ("", "p99, ms"), rows)
