"""Health on real daemons: bad functions on one computer, readiness, and `edged status`."""

import json
import time
import urllib.error
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from edged.calls import OK, Code
from tests.support.daemons import Peer, free_address, wait_until
from tests.support.faults import FaultTestCase
from tests.support.scenarios import edged

FUNCTIONS = """
import os, time
import edged

def same(data):
    if data == b"hang":
        time.sleep(3600)
    if data == b"raise" or os.path.exists("broken"):
        raise ValueError("no")
    time.sleep(0.002)
    return data

def refuses(data):
    raise edged.BadInput("the labels file is for another model")

def breaks(data):
    time.sleep(3600 if os.path.exists("hanging") else 0.001)
    return data

def slow(data):
    time.sleep(0.02)
    return data

def hangs(data):
    time.sleep(3600)
"""


def config(timeout=30, workers=1, **functions):
    return "".join(
        f'[lambdas.{name}]\nkind = "python"\ncallable = "functions:{function}"\n'
        f"workers = {workers}\ntimeout = {timeout}\n"
        for name, function in functions.items()
    )


def codes(address, name, callers, calls=300, **fields):
    def caller(_):
        with closing(Peer(address)) as peer:
            return [peer.call(name, b"x", **fields).code for _ in range(calls // callers)]

    with ThreadPoolExecutor(callers) as threads:
        return Counter(code for part in threads.map(caller, range(callers)) for code in part)


class Health(FaultTestCase):
    def setUp(self):
        super().setUp()
        (self.folder / "functions.py").write_text(FUNCTIONS)

    def test_a_bad_lambda_on_one_computer_costs_few_calls_and_a_bad_input_one_worker(self):
        poisoned = config(1, poisoned="same")
        self.deploy(
            {
                "bad": config(refusing="refuses", hanging="hangs") + poisoned,
                "good": config(refusing="same", hanging="same") + poisoned,
            },
            *("--policy", "queue-aware"),
        )
        for callers in (6, 1):
            self.assertGreater(codes(self.front.address, "refusing", callers)[OK], 285)
            hanging = codes(self.front.address, "hanging", callers, timeout_ms=1000)
            self.assertGreater(hanging[OK], 291)
        self.assertEqual(self.view("good")["set_aside"], [])

        poisoner = self.peer(self.front)
        poisoner.request("poisoned", b"hang")
        self.assertEqual(codes(self.front.address, "poisoned", 2, 100), {OK: 100})
        self.assertEqual(poisoner.receive().response.code, Code.FAILED)
        self.front.stop()
        failed = "SELECT count(*) FROM dispatches WHERE lambda_name LIKE 'p%' AND code = 'FAILED'"
        self.assertEqual(self.front.query(failed), [(1,)])

    def test_calls_that_hold_the_workers_of_a_hung_lambda_are_served_elsewhere(self):
        bad, good = config(workers=8, f="breaks", g="same"), config(workers=8, f="slow")
        self.deploy({"bad": bad, "good": good}, "--policy", "queue-aware")
        self.assertEqual(codes(self.front.address, "f", 2, 100), {OK: 100})
        (self.folder / "hanging").touch()
        caller = self.peer(self.front)
        for _ in range(100):
            caller.request("f", timeout_ms=3000)
            time.sleep(0.05)
        self.assertEqual(Counter(caller.receive().response.code for _ in range(100)), {OK: 100})
        self.assertEqual(self.view("bad")["set_aside"], ["f"])
        self.assertEqual(caller.call("g").responder, "bad")

    def test_readiness_and_status_say_what_is_wrong(self):
        http, absent = free_address(), free_address()
        both = {"kept": config(work="same"), "lost": config(work="same")}
        self.deploy(both, "--http", http, "--computer", absent)

        def readiness():
            try:
                return urllib.request.urlopen(f"http://{http}/readyz").status
            except urllib.error.HTTPError as refusal:
                return refusal.code

        self.computers["lost"].kill()
        wait_until(lambda: self.view("lost") is None)
        code, printed, _ = edged("status", self.hub.address, "--timeout", "30")
        self.assertEqual((code, printed.count("computer lost at 127.0.0.1")), (0, 2), printed)
        self.assertIn(f"{absent} is lost: cannot connect: Connection refused", printed)

        good, bad = self.peer(self.front), self.peer(self.front)
        self.assertEqual(good.call("work").code, OK)
        self.assertEqual({bad.call("work", b"raise").code for _ in range(10)}, {Code.FAILED})
        self.assertEqual(readiness(), 200)
        (self.folder / "broken").touch()
        wait_until(lambda: good.call("work").code == Code.FAILED and readiness() == 503)
        code, printed, errors = edged("status", self.front.address, "--json", "--timeout", "30")
        self.assertEqual((code, json.loads(printed)["daemons"][0]["ready"]), (1, False))
        self.assertRegex(errors, r"not ready: work: the last \d+ calls failed")
        (self.folder / "broken").unlink()
        self.assertEqual((good.call("work").code, readiness()), (OK, 200))
