"""What a real lambda can run at once: measured on a fake clock, and limited on real cores."""

import os
import sys
import time
from random import Random

import psutil
from twisted.internet.task import Clock
from twisted.trial.unittest import SkipTest, SynchronousTestCase

from edged.calls import OK, Code, Response
from edged.computer.config import QueueConfig
from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import DaemonTestCase, wait_until
from tests.support.logic import Bench
from tests.support.servers import served_by


class Server:
    """Runs `threads` calls at once, and queues the rest or shares its threads among all."""

    def __init__(self, clock: Clock, threads, seconds, shares=False):
        self.threads, self.seconds, self.shares, self.calls = threads, seconds, shares, []
        self.clock = clock
        self.step()

    def execute(self, request, done):
        self.calls.append([self.seconds(), done])

    def step(self):
        running = self.calls if self.shares else self.calls[: self.threads]
        for call in list(running):
            call[0] -= 0.02 * min(1, self.threads / len(running))
        for call in [call for call in self.calls if call[0] <= 1e-9]:
            self.calls.remove(call)
            call[1](Response(OK))
        self.clock.callLater(0.02, self.step)


class Measuring(SynchronousTestCase):
    def bench(self, workers, *server):
        bench = Bench()
        self.runner = served_by(Server(bench.clock, *server).execute, workers, bench.clock)
        self.runner.on_change = lambda: bench.computer.refresh("work")
        bench.computer.install({"work": self.runner}, [], QueueConfig())
        return bench

    def bursts(self, bench, *sizes):
        responses = []
        for size in sizes:
            outcomes = [bench.call(0, timeout=30) for _ in range(size)]
            while not all(outcomes):
                bench.clock.advance(0.02)
            responses += [outcome[0] for outcome in outcomes]
        return responses

    def test_calls_that_only_wait_are_all_served_and_dispatchers_are_told(self):
        bench = self.bench(24, 1000, lambda: 3.0)
        self.assertEqual(self.runner.offer.cores, 1)
        responses = self.bursts(bench, 1, 20, 20, 1, 20)
        self.assertEqual({response.code for response in responses}, {OK})
        self.assertEqual((self.runner.offer.cores, responses[-1].cores), (24, 24))

    def test_a_server_with_one_thread_has_one_core_whatever_its_workers(self):
        bench = self.bench(24, 1, lambda: 2.0)
        self.bursts(bench, 8, 8)
        self.assertAlmostEqual(self.runner.offer.cores, 1, delta=0.25)
        codes = [response.code for response in self.bursts(bench, 24)]
        self.assertEqual(set(codes), {OK, Code.OVERLOADED})  # And none ran out of time.

    def test_calls_of_varied_lengths_that_come_at_random(self):
        for threads, shares, least, most in [(2, False, 1, 4), (2, True, 1, 4), (99, False, 9, 16)]:
            random = Random(1)
            bench = self.bench(16, threads, lambda r=random: r.lognormvariate(-1.7, 0.5), shares)
            seen = []
            for _ in range(6000):
                if random.random() < 0.17:
                    bench.call(0)
                bench.clock.advance(0.02)
                seen.append(self.runner.offer.cores)
            self.assertTrue(least <= sorted(seen)[3000] <= most, (threads, sorted(seen)[::600]))


FUNCTIONS = """
import os, sys, time

def waits(data):
    time.sleep(0.3)
    return data

def spins(data):
    os.sched_setaffinity(0, range(os.cpu_count()))
    while time.process_time() < float(data):
        pass
    return os.environ["OMP_NUM_THREADS"]
"""
SERVER = """
import socket, sys
listener = socket.create_server(("127.0.0.1", int(sys.argv[1])))
while True:
    pass
"""


class RealCores(DaemonTestCase):
    def setUp(self):
        if len(os.sched_getaffinity(0)) < 2:
            raise SkipTest("there is only one CPU, so there is nothing to limit")
        super().setUp()
        (self.folder / "functions.py").write_text(FUNCTIONS)

    def table(self, name, workers):
        table = f'[lambdas.{name}]\nkind = "python"\ncallable = "functions:{name}"\n'
        return f"{table}workers = {workers}\n"

    def test_a_function_that_waits_counts_for_its_workers_and_one_that_spins_for_the_cores(self):
        computer = self.computer(
            "a", "cores = 1\n" + self.table("waits", 4) + self.table("spins", 2)
        )
        peer = self.peer(computer)
        self.assertEqual(peer.call("waits").code, pb.OK)
        self.assertEqual(peer.call("spins", b"0.3").output, b"1")
        lambdas = computer.status()["lambdas"]
        self.assertEqual(lambdas["waits"]["capacity"], 4)
        self.assertLess(lambdas["spins"]["capacity"], 1.9)

    def test_functions_and_servers_together_keep_to_a_fraction_of_one_cpu(self):
        (self.folder / "server.py").write_text(SERVER)
        server = (
            f'[lambdas.s]\nkind = "server"\ncommand = ["{sys.executable}", "server.py", "{{port}}"]'
        )
        computer = self.computer("a", "cores = 0.25\n" + self.table("spins", 1) + server)
        wait_until(lambda: all(each["ready"] for each in computer.status()["lambdas"].values()))
        family = psutil.Process(computer.process.pid).children(recursive=True)

        def used():
            return sum(sum(process.cpu_times()[:2]) for process in family)

        before, began = used(), time.monotonic()
        self.peer(computer).request("spins", b"99")
        wait_until(lambda: used() > before + 0.75)
        # A loaded machine can only make this lower.
        self.assertLess((used() - before) / (time.monotonic() - began), 0.4)
        wait_until(lambda: len({cpu for process in family for cpu in process.cpu_affinity()}) == 1)
        computer.kill()
        wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))
