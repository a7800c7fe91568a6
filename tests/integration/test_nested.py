"""Functions that call functions, on real computers."""

import asyncio
import json
import os
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import requests

import edged
from edged.client import BadInput, BlockingClient, DeadlineExceeded, Failed, default
from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import DaemonTestCase, free_address, wait_until
from tests.support.deployments import FleetTestCase, write
from tests.support.nesting import FILES, WEB, lambdas

TRACE = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"


class OneComputer(DaemonTestCase):
    """It has no controller and no dispatcher."""

    def serve(self, config, **env):
        write(self.folder, FILES)
        self.url = f"http://{(http := free_address())}/function"
        self.box = self.computer("box", config, "--http", http, env=env)
        self.token = env.get("EDGED_TOKEN", "")
        wait_until(lambda: self.box.status(self.token)["ready"])
        self.client = self.enterContext(BlockingClient(self.box.address, token=self.token))

    def call(self, name, data="", **options):
        data = data if isinstance(data, str) else json.dumps(data)
        return self.client.call(name, data.encode(), **options).output.decode()

    def held(self):
        return json.loads(self.call("hold", "?"))

    def test_calls_maps_errors_and_cancellation(self):
        names = "upper", "forward", "threads", "fan", "afan", "hold", "seen", "json_to"
        self.serve(lambdas(*names) + lambdas("batched", extra="batch = 4"))
        outer = self.client.call("forward", b"upper " + b"a" * 300_000)
        self.assertEqual(outer.output, b"A" * 300_000)
        for name in ("threads", "afan"):
            self.assertEqual(self.call(name, "a b c d e f g h i j"), "ABCDEFGHIJ")
        self.assertEqual(self.call("batched", "a"), "A")
        self.assertEqual(
            str(self.assertRaises(BadInput, self.call, "forward", "upper bad")), "that is bad"
        )
        error = self.assertRaises(Failed, self.call, "forward", "forward nothing")
        self.assertEqual(str(error), "a nested call failed: no computer offers 'nothing'")

        words = [f"w{n}" for n in range(2000)]
        self.assertEqual(
            json.loads(self.call("fan", ["upper", words, False])), [w.upper() for w in words]
        )
        self.assertEqual(
            json.loads(self.call("fan", ["upper", ["a", "bad"], True])), ["A", "BadInput"]
        )
        self.call("fan", ["hold", ["0.05"] * 100, False])
        self.assertEqual(self.held(), [0, 32])
        self.assertRaises(BadInput, self.call, "fan", ["hold", ["100", "100", "bad"], False])
        wait_until(lambda: self.held()[0] == 0, "the first error to cancel the rest")

        left = self.client.submit("forward", b"forward hold 100")
        wait_until(lambda: self.held()[0] == 1)
        left.cancel()
        wait_until(lambda: self.held()[0] == 0, "the caller's leaving to cancel the chain")
        late = requests.post(f"{self.url}/forward?timeout=0.2", b"hold 100")
        self.assertEqual(late.status_code, 504)
        wait_until(lambda: self.held()[0] == 0, "the deadline to end the nested call")

        seen = requests.post(f"{self.url}/forward", b"json_to seen", headers={"traceparent": TRACE})
        self.assertEqual(seen.json(), {"traceparent": TRACE, "content-type": "application/json"})
        children = "SELECT lambda_name FROM executions WHERE parent_id = ?"
        self.assertEqual(wait_until(lambda: self.box.query(children, outer.call_id)), [("upper",)])

    def test_one_worker_never_deadlocks(self):
        self.serve(lambdas("down", "endless", "ping", "pong", "adown"))
        self.assertEqual(self.call("down", "3"), "xxx")
        self.assertEqual(self.call("adown", "4"), "xxxx")
        error = self.assertRaises(Failed, self.call, "endless")
        self.assertIn("nested 8 deep", str(error))
        self.assertIn(" -> ".join(["endless"] * 10), str(error))

        def run(number):  # With so many clients, calls are parked for fair queueing.
            name = ("ping", "pong")[number % 2]
            with BlockingClient(self.box.address, token="") as client:
                calls = [client.submit(name, b"4") for _ in range(4)]
                return {call.result().output.decode() for call in calls} == {name}

        with ThreadPoolExecutor(12) as threads:
            self.assertEqual(set(threads.map(run, range(12))), {True})

    def test_a_server_has_a_url_that_others_cannot_use(self):
        self.serve(WEB + lambdas("upper", "seen", "hold"), EDGED_TOKEN="secret")
        self.assertEqual(self.call("web", "web web upper a"), "A")
        headers = {"traceparent": TRACE, "Authorization": "Bearer secret"}
        seen = requests.post(f"{self.url}/web", b"seen", headers=headers)
        self.assertEqual(seen.json()["traceparent"], TRACE)
        self.assertRaises(DeadlineExceeded, self.call, "web", "hold 100", timeout=0.2)
        wait_until(lambda: self.held() == [0, 1])
        url = self.call("web")
        bare = requests.post(url.rpartition("/")[0] + "/function/upper", b"a")
        self.assertEqual(bare.status_code, 401)
        self.assertIn("only during a call", requests.post(f"{url}/function/upper", b"a").text)

    def test_outside_a_lambda_and_a_clients_own_chain(self):
        env = {"EDGED_TOKEN": "client", "EDGED_NODE_TOKEN": "node"}
        self.serve(lambdas("upper", "seen"), **env)
        front = self.dispatcher("--computer", self.box.address, env=env)
        front.wait_for_computers("box", token="client")
        self.addCleanup(
            lambda: [default._clients.popitem()[1].close() for _ in [*default._clients]]
        )
        with mock.patch.dict(os.environ, EDGED_DISPATCHER=front.address, EDGED_TOKEN="client"):
            self.assertEqual(edged.call("upper", ["é"]).output, b'["\\U00E9"]')
            self.assertIn(b"application/json", edged.call("seen", {}).output)
            self.assertEqual(
                [each.output for each in edged.map("upper", ["a", b"b"])], [b"A", b"B"]
            )
            self.assertEqual(asyncio.run(edged.acall("upper", "a")).output, b"A")
            self.assertRaises(BadInput, edged.call, "upper", "bad")
            self.assertRaises(TypeError, edged.call, "upper", 5)
            self.assertRaises(TypeError, edged.map, "upper", "one input")
        for call_id, token in enumerate(("client", "node"), 1):
            chain = pb.Chain(parent_id=7, callers=["f"])
            self.peer(front, token).call("upper", call_id=call_id, chain=chain)
        parents = "SELECT parent_id FROM executions WHERE call_id < 3 ORDER BY call_id"
        wait_until(lambda: len(self.box.query(parents)) == 2)
        self.assertEqual(self.box.query(parents), [(None,), (7,)])


class Deployed(FleetTestCase):
    def test_a_chain_runs_in_a_fleet_or_says_why_it_cannot(self):
        self.start_fleet(config='[deployed]\nmemory = "350 MB"')
        far = self.host("far", '[lambdas.remote]\nkind = "echo"')
        config = lambdas("down", "forward", "where", "upper", extra='footprint = "100 MB"')
        self.deploy(FILES | {"edged.toml": config})
        self.assertEqual(self.answer("where", b"remote"), "far")
        self.assertEqual(self.answer("down", b"2"), "xx")
        self.assertEqual(self.answer("forward", b"forward upper a"), "A")
        with BlockingClient(self.front.address, token="") as client:
            error = self.assertRaises(Failed, client.call, "down", b"3", timeout=20)
            self.assertRegex(str(error), "down cannot start: .* while down waits for a nested call")
            outer = client.call("forward", b"where remote")
            job = client.submit_job("forward", b"upper job")
            self.assertEqual(client.job_result(job.id).output, b"JOB")
        self.assertIn("edk_", self.edged("keys", "create", "after-a-nested-call"))
        wait_until(lambda: len(far.query("SELECT 1 FROM executions WHERE parent_id")) == 2)
        wait_until(lambda: self.front.query("SELECT 1 FROM dispatches WHERE call_id = ?", job.id))
        tree = r"Nested calls\n.*\n(?:.*\n)? *where +c1 +OK .*\n +remote +far +OK"
        for databases in ([], [self.front.db, self.hosts[0].db]):
            self.assertRegex(self.edged("explain", outer.call_id, *databases), tree)
