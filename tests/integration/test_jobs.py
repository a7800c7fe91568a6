import json
import sqlite3
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests
from twisted.internet.defer import Deferred
from twisted.trial.unittest import SkipTest

from edged.client import BadInput, BlockingClient, Client, DeadlineExceeded, Overloaded, Unavailable
from tests.support.daemons import ECHO, free_address, wait_until
from tests.support.deployments import FleetTestCase, write

CODE = """
import os, pathlib, time
import edged
def work(data):
    with open("runs", "ab") as runs:
        runs.write(data + b"\\n")
    if data == b"bad":
        raise edged.BadInput("not that")
    if data == b"flaky" and not os.path.exists("mended"):
        raise ValueError
    while data.startswith(b"hold") and not os.path.exists("go"):
        time.sleep(0.01)
    return edged.call("echo", data).output if data == b"nested" else data.upper()
def web(request: edged.Request):
    seen = {"path": request.path, "headers": dict(request.headers)}
    return edged.Response(seen, status=201, headers={"X-Own": "1"})
"""
LAMBDAS = ECHO + "".join(
    f'[lambdas.{name}]\nkind = "python"\ncallable = "app:{function}"\nworkers = 1\n{extra}\n'
    for name, function, extra in [
        ("work", "work", ""),
        ("once", "work", "retry = false"),
        ("web", "web", ""),
    ]
)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.seen.append((self.path, self.headers, body))
        first = [path for path, *_ in self.server.seen].count(self.path) == 1
        self.send_response({"/moved": 307, "/busy": 503 if first else 200}[self.path])
        self.send_header("Location", "/busy")
        self.end_headers()

    def log_message(self, *_):
        pass


class Jobs(FleetTestCase):
    def start(self, *flags):
        write(self.folder, {"app.py": CODE})
        self.boss = self.controller(wait=False)
        self.joining, self.http = ("--controller", self.boss.address), free_address()
        self.front = self.dispatcher(*self.joining, "--http", self.http, *flags, wait=False)
        self.host = self.computer("c", LAMBDAS, *self.joining)
        self.front.wait_started().wait_for_computers("c")
        self.client = BlockingClient(self.front.address, token="")
        self.addCleanup(self.client.close)

    def ask(self, method, path, data=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return requests.request(method, f"http://{self.http}{path}", data=data, headers=headers)

    def submit(self, name, data=b"", **headers):
        answer = self.ask("POST", f"/async-function/{name}", data, **headers)
        self.assertEqual(answer.status_code, 202, answer.text)
        return answer.json()["id"]

    def job(self, job):
        return self.ask("GET", f"/jobs/{job}").json()

    def result(self, job, **headers):
        return self.ask("GET", f"/jobs/{job}/result?wait=20s", **headers)

    def runs(self):
        file = self.folder / "runs"
        return file.read_text().split() if file.exists() else []

    def test_routes_callbacks_and_commands(self):
        receiver = ThreadingHTTPServer(("127.0.0.1", 0), Receiver)
        receiver.seen, listed = [], f"127.0.0.1:{receiver.server_port}"
        threading.Thread(target=receiver.serve_forever, args=[0.05]).start()
        self.addCleanup(receiver.server_close)
        self.addCleanup(receiver.shutdown)
        self.start("--job-attempts", 2, "--callback-host", listed)
        self.assertEqual(list(self.folder.glob("*.jobs")), [])

        answer = self.ask("POST", "/async-function/web/a?b", X_Callback_Url=f"http://{listed}/busy")
        job = answer.json()["id"]
        self.assertEqual((answer.status_code, answer.json()["state"]), (202, "queued"))
        self.assertEqual(
            [answer.headers[h] for h in ("X-Call-Id", "Location")], [job, f"/jobs/{job}"]
        )
        result = self.result(job)
        self.assertEqual((result.status_code, result.headers["X-Own"]), (201, "1"))
        self.assertEqual((result.json()["path"], job in result.text), ("/a", True))
        moved = self.submit("work", b"bad", X_Callback_Url=f"http://{listed}/moved")
        flaky = self.submit("work", b"flaky")

        for path, headers, status in [
            ("/async-function/missing", {}, 404),
            ("/async-function/echo?dry", {}, 400),
            ("/async-function/echo", {"X_Callback_Url": f"http://{self.http}/"}, 400),
            ("/async-function/echo", {"X_Callback_Url": f"http://{listed}@{self.http}/"}, 400),
            (f"/jobs/{job}/retry", {}, 409),
            ("/jobs/1/retry", {}, 404),
            (f"/jobs/{job}", {}, 405),
        ]:
            self.assertEqual(self.ask("POST", path, **headers).status_code, status, path)
        with ThreadPoolExecutor(8) as threads:
            repeats = threads.map(
                lambda _: self.submit("echo", b"a", Idempotency_Key="k"), range(8)
            )
            self.assertEqual(len(set(repeats)), 1)
        other = self.ask("POST", "/async-function/echo", b"b", Idempotency_Key="k")
        self.assertEqual(other.status_code, 422)

        key, stranger = (self.edged("keys", "create", n, "--lambda", "echo").strip() for n in "ab")
        large = b"x" * 3_000_000
        own = self.submit("echo", large, X_Edged_Token=key, Idempotency_Key="k")
        self.assertEqual(self.result(own, X_Edged_Token=key).content, large)
        for method, path in ("GET", ""), ("GET", "/result"), ("DELETE", ""):
            for headers in {}, {"X_Edged_Token": stranger}:
                self.assertEqual(self.ask(method, f"/jobs/{own}{path}", **headers).status_code, 404)
        self.assertEqual(
            self.ask("POST", "/async-function/work", X_Edged_Token=key).status_code, 403
        )
        self.assertEqual(self.edged("jobs", "result", own), large.decode())
        as_owner = "jobs", "show", own, "--dispatcher", self.front.address
        self.assertIn("succeeded", self.edged(*as_owner, EDGED_TOKEN=key))

        self.assertEqual([self.result(each).status_code for each in (moved, flaky)], [400, 500])
        self.assertEqual([self.job(each)["attempts"] for each in (moved, flaky)], [1, 2])
        failed = json.loads(self.edged("jobs", "--only", "failed", "--json"))["jobs"]
        self.assertEqual([each["id"] for each in failed], [flaky, moved])
        self.assertIn("ValueError", self.refused("jobs", "result", flaky))
        (self.folder / "mended").touch()
        self.edged("jobs", "retry", flaky)
        self.assertEqual(self.result(flaky).text, "FLAKY")

        wait_until(lambda: self.job(job)["callback"] == "delivered", "the second try")
        self.assertIn("failed: ", self.job(moved)["callback"])
        self.assertEqual(Counter(path for path, *_ in receiver.seen), {"/busy": 2, "/moved": 1})
        _, headers, body = receiver.seen[-1]
        names = "X-Call-Id", "X-Function-Status", "X-Function-Name", "X-Own", "Host"
        self.assertEqual([headers[name] for name in names], [job, "201", "web", "1", listed])
        self.assertEqual(body, result.content)

        self.assertEqual(self.result(self.submit("work", b"nested")).text, "nested")
        self.assertEqual(json.loads(self.edged("jobs", "--json"))["silent"], [])

        self.joining = "--dispatcher", self.front.address
        job = self.edged("call", "work", write(self.folder, {"in": "hi"}) / "in", "--async")
        self.assertEqual(self.client.job_result(job).output, b"HI")

    def test_jobs_wait_behind_calls_and_outlast_kills(self):
        self.start()
        client = self.client
        held, once = client.submit_job("work", b"hold"), client.submit_job("once", b"hold-once")
        queued = [client.submit_job("work", b"job%d" % n) for n in range(30)]
        wait_until(lambda: len(self.runs()) == 2, "both to run")
        self.assertRaises(DeadlineExceeded, client.job_result, held.id, wait=0.05)
        self.assertEqual(client.cancel_job(queued.pop().id).state, "cancelled")

        self.host.kill()
        self.assertRaises(Unavailable, client.job_result, once.id)
        late = client.submit_job("once", b"hold-late")
        self.host.start()
        wait_until(lambda: "hold-late" in self.runs(), "the late one to run")
        self.front.kill()
        (self.folder / "go").touch()
        self.front.start()
        outputs = [self.result(job.id).content for job in (held, *queued)]
        self.assertEqual(outputs, [b"HOLD", *(b"JOB%d" % n for n in range(29))])
        self.assertIn("may run only once", self.job(late.id)["error"])
        runs = Counter(self.runs())
        self.assertEqual([runs[name] for name in ("hold-once", "hold-late", "job29")], [1, 1, 0])

        # A call passes the jobs at its dispatcher, and those that wait at the computer.
        (self.folder / "go").unlink()
        (self.folder / "runs").unlink()
        self.submit("work", b"hold")
        wait_until(self.runs, "the worker to be held")
        last = [self.submit("work", b"waiting") for _ in range(3)][-1]
        direct = self.peer(self.host)
        direct.request("work", b"elsewhere", background=True)
        direct.call("echo")
        caller = self.peer(self.front)
        caller.request("work", b"call")
        caller.call("echo")
        (self.folder / "go").touch()
        self.result(last)
        self.assertEqual(self.runs()[:2], ["hold", "call"])

    def test_a_full_disk_refuses_new_jobs_and_harms_no_old_one(self):
        (disk := self.folder / "disk").mkdir()
        mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
        if subprocess.run(mount, capture_output=True).returncode:
            raise SkipTest("this needs the right to mount")
        self.addCleanup(subprocess.run, ["umount", "--lazy", disk])
        self.start("--jobs", disk / "jobs")
        done = self.submit("echo", b"done")
        self.result(done)
        held, queued = self.submit("work", b"hold"), self.submit("work", b"queued")
        wait_until(self.runs, "the job to run")
        self.assertRaises(OSError, (disk / "filler").write_bytes, bytes(8 * 2**20))
        refusal = self.ask("POST", "/async-function/echo")
        self.assertEqual((refusal.status_code, "disk is full" in refusal.text), (507, True))
        (self.folder / "go").touch()
        wait_until(lambda: "disk is full" in self.front.log(), "a result to find no room")
        self.assertEqual(self.result(done).text, "done")
        (disk / "filler").unlink()
        self.assertEqual([self.result(job).text for job in (held, queued)], ["HOLD", "QUEUED"])
        self.assertEqual(self.runs(), ["hold", "queued"])

    def test_processes_share_a_store_that_fills_and_expires(self):
        self.start("--processes", 2, "--job-size", "300kB", "--job-retention", "2s")
        wait_until(lambda: self.front.status()["processes"] == 2, "both processes")
        with ThreadPoolExecutor(8) as threads:
            jobs = list(threads.map(lambda n: self.submit("work", b"n%d" % n), range(16)))
            outputs = list(threads.map(lambda job: self.result(job).text, jobs))
        self.assertEqual(outputs, [f"N{n}" for n in range(16)])
        self.assertEqual(len(self.runs()), 16)

        first = self.submit("echo", bytes(150_000))
        error = self.assertRaises(Overloaded, self.client.submit_job, "echo", bytes(150_000))
        self.assertEqual((error.status, "--job-size" in str(error)), (507, True))
        self.assertEqual(self.result(first).content, bytes(150_000))
        wait_until(lambda: self.ask("GET", f"/jobs/{first}").status_code == 404, "it to expire")

        async def on_twisted():
            async with Client(self.front.address, token="") as client:
                job = await client.submit_job("echo", bytes(150_000))
                self.assertEqual(len((await client.job_result(job.id)).output), 150_000)
                await self.assertFailure(client.cancel_job(job.id), BadInput)

        return Deferred.fromCoroutine(on_twisted())


class Schedules(FleetTestCase):
    def test_each_due_time_runs_once_across_dispatchers_and_kills(self):
        def runs_seen():
            if last := self.listed()["f"]["schedule"]["last"]:
                due[last["id"]] = last["due"]
            return len(due)

        due = {}
        self.start_fleet()
        other = self.dispatcher(*self.joining, name="other")
        table = '[lambdas.f]\nkind = "echo"\n'
        bad = self.app({"edged.toml": table + 'schedule = "* * *"'})
        self.assertIn("lambdas.f.schedule", self.refused("deploy", bad))
        self.deploy({"edged.toml": table + 'every = "1s"'})
        wait_until(runs_seen, "a run")
        for daemon in self.boss, self.front, other:
            daemon.kill()
        for daemon in [each.start(wait=False) for each in (self.boss, self.front, other)]:
            daemon.wait_started()
        wait_until(lambda: runs_seen() > 2, "two more runs")
        self.assertRegex(self.edged("list"), r"f +every 1 s +20\d\d-.* \(\w+\) +20\d\d-")
        self.assertEqual(len({round(time - min(due.values())) for time in due.values()}), len(due))

        def stored():
            found = []
            for path in self.folder.glob("*.jobs"):
                with closing(sqlite3.connect(path)) as store:
                    found += store.execute("SELECT CAST(id AS TEXT), state FROM jobs")
            return sorted(job for job in found if job[0] in due)

        wait_until(lambda: stored() == [(job, "succeeded") for job in sorted(due)], "each once")
