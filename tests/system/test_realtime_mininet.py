"""The mininet backend. A busy host only makes things slower, so the bounds are one-sided.

They leave a millisecond for each delayed link, by which wirefilter can be early.
"""

import os
import signal
import socket
import time
from pathlib import Path
from unittest import mock

from twisted.trial import unittest

from edged.client import BlockingClient
from edged.lab import Experiment
from edged.lab.realtime import emulated, shaping
from tests.support.daemons import wait_until
from tests.support.realtime import RealTimeTestCase, require_mininet
from tests.support.scenarios import SMALL, LabTestCase, column, query, small


def link(one, other, megabits, milliseconds):
    return {"between": [one, other], "bandwidth": megabits * 1e6, "delay": milliseconds / 1e3}


RING = {
    "duration": 4,
    "policy": "legacy",
    "nodes": ["phone", "gateway", "server", "router", "spare"],
    "links": [
        link("phone", "gateway", 8, 10),
        link("gateway", "router", 20, 0.1),
        link("router", "server", 20, 0),
        link("server", "spare", 4, 0),
        link("spare", "phone", 20, 0),
    ],
    "roles": {"dispatchers": "gateway", "computers": "server"},
    "computer": {"lambdas": {"echo": {"kind": "echo"}}},
    "workloads": {
        "main": {
            "nodes": "phone",
            "lambda": "echo",
            "arrivals": "periodic",
            "rate": 5,
            "size": 10_000,
        }
    },
    "background": {
        "flood": {"source": "spare", "target": "server", "stop": 2},
        "paced": {"source": "spare", "target": "phone", "rate": "2 Mb/s"},
    },
    "events": [{"at": 2, "kind": "bandwidth", "between": ["phone", "gateway"], "bandwidth": 2e6}],
}
ENDLESS = SMALL | {
    "duration": 600,
    "topology": {"kind": "star", "edges": 1},
    "link": {"bandwidth": "10 Mb/s", "delay": "2 ms"},
}


class MininetTests(RealTimeTestCase):
    backend = "mininet"

    def setUp(self):
        super().setUp()
        require_mininet()

    def test_a_workflow_a_cut_link_and_a_dead_dispatcher(self):
        tasks = {"a": {"run_time": 0.05, "output": 9000}, "b": {"run_time": 0.05, "parents": "a"}}
        workload = {"nodes": "edge1", "lambda": "work", "arrivals": "periodic", "rate": 5}
        scenario = SMALL | {
            "duration": 4,
            "topology": {"kind": "clique", "edges": 3, "clients": 0},
            "roles": {"dispatchers": "edge1", "computers": "edge2"},
            "workloads": {"main": workload | {"workflow": {"tasks": tasks}}},
            "events": [
                {"at": 1, "kind": "cut", "between": ["edge1", "edge2"]},
                {"at": 3, "kind": "die", "dispatcher": "edge1"},
            ],
        }
        self.assertSucceeds(self.start(scenario))
        answered = "SELECT DISTINCT input_size FROM calls WHERE code = 'OK' AND delay >= 0.05"
        self.assertEqual(sorted(column(self.db, f"{answered} AND time > 1.5")), [33, 9000])
        self.assertEqual(column(self.db, f"{answered} AND time > 3.5"), [])
        last = (
            "SELECT source, sum(bytes) FROM link_throughput WHERE target = 'edge2' AND time > 2.5"
        )
        carried = dict(query(self.db, f"{last} GROUP BY 1"))
        self.assertEqual(carried["edge1"], 0)
        self.assertGreater(carried["edge3"], 9000)

    def test_a_shaped_ring_with_traffic_and_a_caller_from_outside(self):
        devices = socket.if_nameindex()
        run = self.start(RING)
        call_in = self.call_in(run)
        token = Path(call_in["token_file"]).read_text()
        with BlockingClient(call_in["nodes"]["phone"], token=token) as client:
            client.call("echo")
            sent = time.monotonic()
            self.assertEqual(client.call("echo", b"hello").output, b"hello")
            self.assertGreater(time.monotonic() - sent, 0.018)
        self.assertEqual(socket.if_nameindex(), devices)
        (dispatcher,) = set(run.processes("edged-dispatcher")) - set(run.processes("process_tree"))
        routes = Path(f"/proc/{dispatcher.pid}/net/route").read_text().splitlines()[1:]
        self.assertEqual([route.split()[7] for route in routes], ["FFFFFFFF"] * 4)
        self.assertSucceeds(run)
        self.assertEqual(os.listdir(self.out), ["results.db"])

        self.assertEqual(column(self.db, "SELECT code FROM calls"), ["OK"] * 20)
        # There and back: 10 ms of delay and 10 ms of sending, which becomes 40 ms.
        self.assertGreater(self.figure("min(delay) FROM calls"), 0.035)
        self.assertGreater(self.figure("min(delay) FROM calls WHERE time > 3"), 0.085)

        measured = "SELECT measured_bandwidth / bandwidth, measured_delay, note FROM links"
        shares, delays, notes = zip(*query(self.db, measured), strict=True)
        for share, note in zip(shares, notes, strict=True):
            self.assertTrue(0 < share < 1.1, shares)
            self.assertEqual(share < 0.9, "bandwidth not as configured" in (note or ""))
        self.assertGreater(delays[0], 0.009)
        no_netem = not shaping.has_netem()
        self.assertEqual("delay not applied" in (notes[1] or ""), no_netem)
        self.assertEqual("not applied: gateway to router\n" in run.errors, no_netem)

        self.assertTrue(200_000 < self.carried("router", "server") < 260_000)
        self.assertTrue(300_000 < self.carried("spare", "server") < 1_500_000)
        self.assertTrue(300_000 < self.carried("spare", "phone") < 1_500_000)
        last_second = "sum(bytes) FROM link_throughput WHERE time = 4 AND source = 'spare'"
        self.assertLess(self.figure(f"{last_second} AND target = 'server'"), 1000)

    def test_ctrl_c_leaves_nothing(self):
        run = self.start(ENDLESS)
        self.call_in(run)
        os.killpg(run.process.pid, signal.SIGINT)
        self.assertEqual(run.finish(), 130)
        self.assertEqual(run.processes(), [])
        self.assertVanishes(run)

    def test_a_runner_killed_while_the_network_is_built_leaves_nothing(self):
        run = self.start(ENDLESS)
        wait_until(lambda: run.processes("mininet:h"), "a host")
        run.process.kill()
        self.assertVanishes(run)

    def test_a_killed_driver_leaves_no_process(self):
        run = self.start(ENDLESS)
        wait_until(lambda: run.processes("twistd"), "a daemon")
        (driver,) = [p for p in run.processes("realtime.driver") if p.name() != "unshare"]
        driver.kill()
        self.assertEqual(run.finish(), 1)
        self.assertIn("driver died", run.errors)
        self.assertEqual(run.processes(), [])

    def figure(self, selection):
        return column(self.db, f"SELECT {selection}")[0]

    def carried(self, source, target):
        ends = f"source = '{source}' AND target = '{target}'"
        return self.figure(f"sum(bytes) FROM link_throughput WHERE {ends}")


class RefusalTests(LabTestCase):
    def setUp(self):
        self.check = Experiment(small(), "mininet").check

    def test_without_root(self):
        self.patch(os, "geteuid", lambda: 1000)
        self.assertRefused("needs root: use sudo", self.check)

    def test_without_the_packages(self):
        self.patch(os, "geteuid", lambda: 0)
        self.patch(emulated, "search_path", lambda: os.devnull)
        self.assertRefused("apt-get install iproute2 mininet net-tools util-linux", self.check)

    def test_these_tests_skip_unless_they_are_required(self):
        self.patch(os, "geteuid", lambda: 1000)
        for value, outcome in ("", unittest.SkipTest), ("1", AssertionError):
            with mock.patch.dict(os.environ, EDGED_REQUIRE_MININET=value):
                self.assertIn("needs root", str(self.assertRaises(outcome, require_mininet)))

    def test_netem_has_room_for_the_packets_on_their_way(self):
        *_, leaf = shaping.queue_commands("link0a", 1e9, netem_delay=0.05)
        self.assertEqual(leaf, "qdisc add dev link0a parent 1:1 netem delay 50000us limit 9257")
