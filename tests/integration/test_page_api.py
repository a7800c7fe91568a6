"""The web page's port and API, and the commands that share its operations."""

import base64
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

from edged.analysis import summarise
from edged.client import BlockingClient
from tests.support.daemons import DaemonTestCase, free_address, simulated, wait_until
from tests.support.deployments import FleetTestCase
from tests.support.page import ask


class Figures(FleetTestCase):
    def test_two_dispatchers_give_the_figures_and_rows_of_their_records(self):
        page = free_address()
        self.start_fleet(1, simulated(0.02, cores=3) + '[lambdas.e]\nkind = "echo"', ["--ui", page])
        other = self.dispatcher(*self.joining, name="other")
        other.wait_for_computers("c1")

        def call(dispatcher, name, count):
            with BlockingClient(dispatcher.address, token="") as client:
                return [client.call(name, b"").call_id for _ in range(count)]

        with ThreadPoolExecutor() as threads:
            slow = threads.submit(call, other, "work", 8)
            call(self.front, "e", 200)

        def total():
            return ask(page, "history.show")[1]["total"]

        wait_until(lambda: total()["calls"] == 208, "the tallies")
        count = "SELECT count(*) FROM dispatches"
        wait_until(lambda: self.front.query(count) + other.query(count) == [(200,), (8,)], "rows")
        reported = summarise([self.front.db, other.db]).total.calls
        self.assertApproximates(total()["p50"] / reported.p50, 1, 0.02)
        self.assertApproximates(total()["p99"] / reported.p99, 1, 0.02)

        files = self.front.db, other.db, self.hosts[0].db
        given = [word for file in files for word in ("--db", file)]
        for words in ["--slowest"], ["work", "--limit=3"]:
            fetched = self.edged("calls", "--json", *words)
            self.assertEqual(fetched, self.edged("calls", "--json", *words, *given))
        self.assertEqual(len(json.loads(fetched)["calls"]), 3)
        last = slow.result()[-1]
        self.assertEqual(self.edged("explain", last), self.edged("explain", last, *files))
        self.assertIn("no connected daemon has a row of call 5", self.refused("explain", 5))
        recent = ask(page, "calls.list", {"within": 5, "limit": 100})[1]["calls"]
        self.assertEqual(len(recent), 10)

        large = base64.b64encode(bytes(5 * 2**20)).decode()
        sent = ask(page, "calls.send", {"name": "e", "input": large, "dispatcher": "other"})[1]
        self.assertEqual((sent["status"], sent["dispatcher"]), ("OK", "other"))
        self.assertEqual(ask(page, "calls.send", {"name": "x"})[1]["status"], "UNKNOWN_LAMBDA")
        self.assertIn("not valid", ask(page, "calls.send", {"name": "e", "path": "x"})[1]["error"])
        self.hosts[0].stop()
        self.assertEqual(ask(page, "calls.show", {"id": str(last)})[1]["silent"], ["c1"])


class Access(DaemonTestCase):
    def test_loopback_needs_no_sign_in_and_refuses_other_sites(self):
        page = free_address()
        self.controller("--ui", page)
        self.assertEqual(ask(page, "keys.list", Origin=f"http://{page}"), (200, {"keys": []}))
        for status, name, how in [
            (403, "keys.list", {"Origin": "http://127.0.0.1:8080"}),
            (403, "keys.list", {"Origin": "null"}),
            (403, "keys.list", {"Host": "rebound.example"}),
            (405, "keys.list", {"method": "GET"}),
            (415, "keys.list", {"Content_Type": "text/plain"}),
            (413, "keys.list", {"given": bytes(9 * 2**20)}),
            (400, "keys.list", {"given": b"[1"}),
            (404, "keys.lost", {}),
            (400, "history.show", {"given": {"span": "week"}}),
            (400, "watch", {"given": {"queries": [{"name": "keys.create"}]}}),
        ]:
            self.assertEqual(ask(page, name, **how)[0], status, (name, list(how)))
        with urlopen(f"http://{page}/") as answer:
            policy = answer.headers["Content-Security-Policy"]
        self.assertIn("default-src 'none'; script-src 'self';", policy)
        self.assertEqual(list(self.folder.glob("*.deployed")), [])

    def test_only_the_deploy_token_opens_a_controller_that_has_tokens(self):
        page, tokens = free_address(), {"": "client", "NODE_": "node", "DEPLOY_": "deploy"}
        self.controller("--ui", page, env={f"EDGED_{k}TOKEN": v for k, v in tokens.items()})
        for token, status in {"": 401, "client": 401, "node": 401, "deploy": 200}.items():
            self.assertEqual(ask(page, "fleet.show", Authorization=f"Bearer {token}")[0], status)

    def test_beyond_loopback_it_needs_tls(self):
        controller = self.controller("--ui=0.0.0.0:0", "--insecure", start=False)
        ended = subprocess.run(controller.command, capture_output=True, text=True)
        self.assertIn("beyond loopback, so it needs TLS", ended.stderr)
