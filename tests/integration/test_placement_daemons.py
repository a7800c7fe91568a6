"""Placement on real daemons, with real Python lambdas."""

import os
from concurrent.futures import ThreadPoolExecutor

from edged.lab import load_scenario
from tests.support.daemons import wait_until
from tests.support.deployments import FleetTestCase, python
from tests.support.realtime import RealTimeTestCase
from tests.support.scenarios import column

APP = """
import os, time

model = os.urandom(1000) * 60_000

def f(data):
    time.sleep(float(data or 0))
    return str(os.getpid())
"""
SCHEME = """
from edged.placement import Scheme

class Hasty(Scheme):
    def route(self, route, now):
        return [computer for computer in route.candidates if computer.name == "c2"]

    def stay(self, resident):
        return 0.1
"""
SMALL_COMPUTER = '[deployed]\nmemory = "120 MB"\n'


def app(**lambdas):
    return {"edged.toml": "".join(python(*each) for each in lambdas.items()), "app.py": APP}


def is_alive(pid):
    return os.path.exists(f"/proc/{pid}")


class Placement(FleetTestCase):
    def warm(self, host):
        return host.status()["deployed"]["warm"]

    def details(self, daemon, event):
        return column(
            daemon.db, f"SELECT node || ' ' || detail FROM events WHERE event = '{event}'"
        )

    def test_one_computer_holds_one_of_two_with_or_without_the_controller(self):
        self.start_fleet(config=SMALL_COMPUTER + 'idle = "2 s"')
        (host,) = self.hosts
        self.deploy(app(f="", g=""))
        first = self.answer("f")
        self.assertTrue(60e6 < self.warm(host)["f"] < 100e6)

        with ThreadPoolExecutor() as threads:
            running = threads.submit(self.answer, "f", b"1.5")
            wait_until(lambda: host.status()["in_flight"], "the long call")
            other = self.answer("g")
            self.assertEqual(running.result(), first)
        self.assertFalse(is_alive(first))
        self.assertEqual(list(self.warm(host)), ["g"])

        self.boss.kill()
        wait_until(lambda: not is_alive(other), "the idle instance to go")
        host.stop()
        self.assertIn("c1 f: g needed the room", self.details(host, "stop"))
        waits = "SELECT cold_start FROM executions WHERE lambda_name = 'g'"
        self.assertGreater(column(host.db, waits)[0], 0.0)
        host.start()
        wait_until(lambda: self.answer("f").isdigit(), "a cold start after the restart")

    def test_a_fleet_routes_to_what_is_warm_and_repairs_a_loss(self):
        self.start_fleet(3, '[deployed]\nmemory = "300 MB"\nlabels = ["gpu"]')
        self.deploy(app(f="workers = 1", kept="warm = 2\nneeds = ['gpu']"))

        def holders(name):
            return [host for host in self.hosts if name in self.warm(host)]

        self.assertEqual(len(holders("kept")), 2)
        with ThreadPoolExecutor(20) as threads:
            self.assertEqual(len(set(threads.map(self.answer, ["f"] * 20))), 1)

        known = {each["name"]: each["warm"] for each in self.front.status()["computers"]}
        self.assertEqual([name for name in known if "f" in known[name]], [holders("f")[0].name])

        lost = holders("kept")[0]
        lost.kill()
        self.hosts.remove(lost)
        wait_until(lambda: len(holders("kept")) == 2, "the repair")
        self.deploy(app(kept="warm = 1"))
        wait_until(lambda: self.details(self.boss, "release"), "a copy to be released")
        reason = f"kept: {lost.name} was lost, and it has warm = 2"
        self.assertTrue(any(each.endswith(reason) for each in self.details(self.boss, "place")))

    def test_every_daemon_follows_the_controllers_scheme(self):
        mistaken = self.controller("--placement", "hsh", name="mistaken", wait=False)
        (self.folder / "mine.py").write_text(SCHEME)
        self.start_fleet(2, flags=["--placement", "mine:Hasty"])
        self.deploy(app(f=""))
        first = self.answer("f")
        wait_until(lambda: not is_alive(first), "the instance to go")
        self.hosts[1].stop()
        self.assertRegex(self.details(self.hosts[1], "stop")[-1], r"^c2 f: it was idle for \d s")
        self.assertEqual(mistaken.process.wait(60), 1)
        self.assertIn("did you mean 'hash'", mistaken.log())


class Agreement(RealTimeTestCase):
    def test_sim_and_local_start_the_same_lambdas(self):
        function = {"kind": "simulated", "operations": 1e6, "footprint": "100 MB", "start_up": 0.3}
        periods = {"f": (0, 1.5), "g": (2.5, 4), "kept": (0, 4)}
        scenario = {
            "duration": 4,
            "placement": "greedy-dual",
            "topology": {"kind": "star", "edges": 1},
            "computer": {"processor": {"cores": 2, "speed": 1e9}, "deployed": {"memory": "250 MB"}},
            "lambdas": {"f": function, "g": function, "kept": function | {"warm": 1}},
            "workloads": {
                name: {"nodes": "client*", "lambda": name, "rate": 10, "size": 1, "start": start}
                | {"stop": stop}
                for name, (start, stop) in periods.items()
            },
        }
        self.assertSucceeds(self.start(scenario))
        cold = "SELECT DISTINCT lambda_name FROM executions WHERE cold_start > 0 ORDER BY 1"
        evictions = "SELECT detail FROM events WHERE event = 'stop' AND time > 1"
        for path in (self.db, self.simulate(load_scenario(scenario))):
            self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])
            self.assertEqual(column(path, cold), ["f", "g"])
            self.assertEqual(column(path, evictions), ["f: g needed the room"])
