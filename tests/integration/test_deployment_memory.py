"""`deployed.memory` as a limit, with real workers."""

import psutil

from edged.client import BlockingClient
from tests.support.daemons import wait_until
from tests.support.deployments import FleetTestCase, Traffic, python

FORKS = """
import os, time
model = b"x" * 100_000_000
for _ in range(4):
    if not os.fork():
        time.sleep(60)
        os._exit(0)
def f(data): return "forked"
"""
LAZY = """
model = []
def f(data):
    model[:] = model or [b"x" * 100_000_000]
    return "lazy"
"""
HEAVY = """
import time
model = b"x" * 100_000_000
def ticks():
    while True:
        yield "tick"
        time.sleep(0.05)
def f(data): return ticks() if data else {word!r}
"""


def app(name, code):
    return {"edged.toml": python(name, "workers = 1"), "app.py": code}


class Memory(FleetTestCase):
    def setUp(self):
        super().setUp()
        self.start_fleet(1, '[deployed]\nmemory = "180 MB"')

    def warm(self):
        return {name for name, row in self.listed().items() if row["warm"]}

    def test_shared_pages_count_once_and_a_lazy_model_counts_when_it_loads(self):
        self.deploy(app("forks", FORKS))
        self.deploy(app("lazy", LAZY))
        self.assertEqual(self.warm(), {"forks", "lazy"})
        self.assertEqual(self.answer("lazy"), "lazy")
        wait_until(lambda: self.warm() == {"lazy"}, "the other to be evicted")
        for row in self.listed().values():
            self.assertTrue(100e6 < row["footprint"] < 140e6, row)
        self.assertEqual(self.answer("forks"), "forked")

    def test_an_update_that_does_not_fit_beside_the_old_version_swaps_once(self):
        self.deploy(app("f", HEAVY.format(word="old")))
        with Traffic(self.front.address, "f") as traffic:
            self.deploy(app("f", HEAVY.format(word="new")))
            wait_until(lambda: traffic.seen["new"], "the new version")
        self.assertEqual(set(traffic.seen), {"old", "new"})
        (host,) = self.hosts
        self.assertEqual(len(psutil.Process(host.process.pid).children()), 1)
        host.stop()
        events = host.query("SELECT event FROM events WHERE detail LIKE 'f: %' ORDER BY rowid")
        self.assertEqual([event for (event,) in events], ["start", "stop"] * 2)

    def test_a_cold_deploy_leaves_no_instance(self):
        self.edged("deploy", "--cold", self.app(app("f", LAZY)))
        self.assertEqual((self.warm(), self.answer()), (set(), "lazy"))

    def test_a_deploy_says_that_it_waits_for_a_stream(self):
        self.deploy(app("f", HEAVY.format(word="old")))
        with BlockingClient(self.front.address, token="") as client:
            next(iter(stream := client.stream("f", b"stream")))
            command = self.begin("deploy", self.app(app("f", HEAVY.format(word="new"))))
            notice = next(line for line in command.stdout if "waits" in line)
            self.assertIn("(1 of f); after 30 s the old version's are ended", notice)
            del stream
        self.assertEqual((command.wait(60), self.answer()), (0, "new"))
