"""`server` lambdas, behind a real dispatcher and computer."""

import gzip
import http.client
import json
import signal
import subprocess
import sys
import urllib.request

from edged.calls import Code
from tests.support.daemons import free_address, wait_until
from tests.support.servers import COMMAND, SERVER, ServerCase, is_gone

EDGEDS_OWN = ("x-edged-", "date", "content-length")


class PassingThrough(ServerCase):
    def test_requests_and_answers(self):
        self.deploy(f'[lambdas.s]\n{COMMAND}[lambdas.own]\n{COMMAND}host = "server"')
        self.check_requests()
        self.check_answers()
        self.check_broken_answers()
        self.check_the_wire()

    def check_requests(self):
        for method in ("GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"):
            body = gzip.compress(method.encode()) * 9999
            told = self.told("s/a", method, body)
            self.assertEqual((told["method"], told["body"]), (method, body.hex()))
        for target in ("/", "/a%2Fb/%E2%82%ac;x=1//?q=a%20b&q=+&timeout=x", "//a/../b?", "/%zz"):
            self.assertEqual(self.told(f"s{target}", "POST")["target"], target)
        self.assertEqual(self.told("s?timeout=9&a=1", "POST")["target"], "/?a=1")
        given = [["X-A", "1"], ["cookie", "c"], ["X-A", "2"], ["Authorization", "Basic eA=="]]
        hop = [("Connection", "X-Hop"), ("X-Hop", "1"), ("TE", "trailers")]
        added = [
            ["X-Forwarded-Prefix", "/function/s"],
            ["X-Forwarded-For", "127.0.0.1"],
            ["X-Forwarded-Proto", "http"],
            ["X-Forwarded-Host", self.front],
        ]
        seen = self.told("s", headers=given + hop)["headers"]
        self.assertEqual(seen.pop()[0], "X-Edged-Parent")
        self.assertEqual(seen, [["Host", self.front], *given, *added])
        told = self.told("own")
        hosts = [value for name, value in told["headers"] if name == "Host"]
        self.assertEqual(hosts, [f"127.0.0.1:{told['env']['PORT']}"])

    def check_answers(self):
        packed = gzip.compress(b"text")
        lines = [("Set-Cookie", "a=1"), ("Content-Encoding", "gzip"), ("set-cookie", "b=2")]
        lines += [("Location", "/elsewhere"), ("Content-Range", "bytes 0-3/9"), ("X-Empty", "")]
        head = "".join(f"{name}: {value}\r\n" for name, value in lines).encode()
        for method, status, length, body in [
            *(("GET", status, len(packed), packed) for status in (200, 206, 302, 404, 500, 503)),
            ("HEAD", 200, 99, b""),
            ("HEAD", 404, 99, b""),
            ("GET", 304, 99, b""),
            ("DELETE", 204, None, b""),
        ]:
            framing = b"" if length is None else b"Content-Length: %d\r\n" % length
            raw = b"HTTP/1.1 103 Hints\r\nLink: <a>\r\n\r\nHTTP/1.1 %d X\r\n" % status
            answer = self.ask(
                "s/raw", method, raw + head + framing + b"Keep-Alive: 5\r\n\r\n" + body
            )
            passed = [line for line in answer.getheaders() if not is_edgeds(line[0])]
            self.assertEqual((answer.status, passed, answer.body), (status, lines, body))
            self.assertEqual(answer.getheader("Content-Length"), length and str(length))
        long = bytes(range(256)) * 9999
        answer = self.ask("s/raw", body=b"HTTP/1.0 200 OK\r\n\r\n" + long, headers=[("X-Then", "")])
        self.assertEqual(answer.body, long)

    def check_broken_answers(self):
        for rest, ending in [
            (b"Content-Length: 9\r\n\r\npart", "close"),
            (b"Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n", "close"),
            (b"\r\npart", "reset"),
        ]:
            raw = b"HTTP/1.1 200 OK\r\n" + rest
            with self.opened("s/raw", body=raw, headers=[("X-Then", ending)]) as answer:
                self.assertRaises((http.client.IncompleteRead, ConnectionError), answer.read)
        answer = self.ask("s/raw", body=b"SSH-2.0\r\n")
        self.assertEqual((answer.status, answer.getheader("X-Edged-Code")), (500, "FAILED"))

    def check_the_wire(self):
        peer = self.peer(self.gate)
        told = json.loads(peer.call("s", b"input").output)
        self.assertEqual((told["method"], told["target"]), ("POST", "/"))
        self.assertEqual(told["body"], b"input".hex())

    def test_a_url_with_a_path_of_its_own(self):
        address = free_address()
        server = subprocess.Popen(
            [sys.executable, SERVER, address.partition(":")[2]], stdout=subprocess.DEVNULL
        )
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        self.deploy(
            f'[lambdas."a/b"]\nkind = "server"\nurl = "http://me:pw@{address}/v1?key=1"\n'
            f'[lambdas.r]\nkind = "server"\nurl = "http://{address}"\nrewrite_redirects = true'
        )
        wait_until(lambda: self.ask("a/b").status == 200, "the server")
        told = self.told("a/b/c?d", headers=[("Authorization", "other")])
        self.assertEqual(told["target"], "/v1/c?key=1&d")
        logins = [value for name, value in told["headers"] if name == "Authorization"]
        self.assertEqual(logins, ["Basic bWU6cHc="])
        for climb in ("/../exit", "/%2e%2E/exit", "/c/..%2f..%2fexit", "/%252e%252e"):
            self.assertEqual(self.ask(f"a/b{climb}").status, 400)
        for location, expected in {
            "/x?y": "/function/r/x?y",
            f"http://{address}/": "/function/r/",
            f"http://{self.front}/x": "/function/r/x",
            **{same: same for same in ("/function/r/x", "x", "//other/x", "https://other/x")},
        }.items():
            raw = f"HTTP/1.1 302 X\r\nLocation: {location}\r\nContent-Length: 0\r\n\r\n"
            self.assertEqual(self.ask("r/raw", body=raw.encode()).getheader("Location"), expected)

    def test_streams(self):
        self.deploy(f"[lambdas.s]\n{COMMAND}[lambdas.brief]\n{COMMAND}timeout = 1")
        events = b"".join(b"data: %d\n\n" % number for number in range(30))
        self.assertEqual(self.ask("brief/events", body=b"30").body, events)
        with self.opened("s/events") as answer:
            self.assertEqual(answer.readline(), b"data: 0\n")
            self.assertEqual(self.told("s")["counts"]["streaming"], 1)
        wait_until(lambda: not self.told("s")["counts"]["streaming"], "the work to stop")
        with self.opened("brief/flood") as answer:
            sent = [-1] * 60

            def has_stalled():  # For longer than its timeout, which is not for a slow reader.
                sent.append(self.told("brief")["counts"]["sent"])
                return sent[-1] == sent[-60]

            wait_until(has_stalled, "the server to be held back")
            self.assertLess(sent[-1], 2**26)
            self.assertEqual(sum(map(len, iter(lambda: answer.read(2**20), b""))), 2**28)

    def test_a_reader_that_hangs_up_after_the_last_chunk_has_succeeded(self):
        self.deploy(f"[lambdas.s]\n{COMMAND}")
        for chunks in (b"1", b"600"):  # The server pauses after each, even after the last.
            with self.opened("s/events", body=chunks) as answer:
                self.assertEqual(answer.readline(), b"data: 0\n")
            wait_until(lambda: not self.gate.status()["in_flight"], "the call to end")
        for daemon, table in ((self.gate, "dispatches"), (self.computers[0], "executions")):
            daemon.stop()
            codes = daemon.query(f"SELECT code FROM {table} ORDER BY time")
            self.assertEqual(codes, [("OK",), ("CANCELLED",)])

    def test_the_root_says_what_is_there(self):
        self.deploy(f"[lambdas.s]\n{COMMAND}")
        with urllib.request.urlopen(f"http://{self.front}/") as answer:
            lines = answer.read().decode().splitlines()
        self.assertEqual(lines[0], "This is an edged dispatcher, named 'dispatcher'.")
        self.assertEqual(lines[2:5], ["POST /function/s", "GET  /v1/models", "GET  /healthz"])

    def test_only_429_and_503_move_on(self):
        statuses = (200, 302, 404, 429, 500, 503)
        self.deploy(
            *(
                "".join(
                    f"[lambdas.s{status}]\n{COMMAND}env.STATUS = {own or status}\n"
                    for status in statuses[1:]
                )
                for own in (None, 200)
            ),
            flags=["--policy", "rr"],
        )
        peer = self.peer(self.gate)
        for status, code in [(302, Code.BAD_INPUT), (404, Code.BAD_INPUT), (500, Code.FAILED)]:
            codes = {peer.call(f"s{status}", b"status").code for _ in range(2)}
            self.assertEqual(codes, {Code.OK, code})
        for status in (429, 503):
            self.assertEqual([self.ask(f"s{status}/status").status for _ in range(4)], [200] * 4)
        refusals = "SELECT DISTINCT lambda_name, code FROM dispatches WHERE code != 'OK'"
        expected = {("s429", "OVERLOADED"), ("s503", "UNAVAILABLE")}
        wait_until(lambda: expected <= set(self.gate.query(refusals)), "the refusals' rows")


def is_edgeds(name):
    return name.lower().startswith(EDGEDS_OWN)


class Commands(ServerCase):
    def test_a_server_is_watched_from_its_start_to_the_daemons_death(self):
        (self.folder / "key").write_text("hunter2\n")
        env = 'env = { KEY = { file = "key" }, AT = "x:{port}" }'
        self.deploy(f'[lambdas.s]\n{COMMAND}ready = "/ready"\n{env}')
        (computer,) = self.computers
        first = self.told("s/helper")
        self.assertEqual(first["folder"], str(self.folder))
        self.assertEqual(first["env"]["KEY"], "hunter2")
        self.assertEqual(first["env"]["AT"], f"x:{first['env']['PORT']}")
        self.assertIn("s: the key is [secret]", computer.log())

        (self.folder / "loading").touch()
        self.assertEqual(self.ask("s/exit").getheader("X-Edged-Code"), "FAILED")
        wait_until(lambda: computer.log().count("the key is") == 2, "a second start")
        self.assertTrue(is_gone(first["counts"]["helper"]))
        refusal = self.peer(computer).call("s")
        self.assertEqual((refusal.code, refusal.not_run), (Code.UNAVAILABLE, True))
        self.assertIn("exited with status 7", refusal.message)
        (self.folder / "loading").unlink()
        wait_until(lambda: self.ask("s").status == 200, "the server to be back")

        last = self.told("s/helper")
        self.assertNotIn("hunter2", computer.log() + json.dumps(computer.status()))
        computer.kill()
        wait_until(lambda: is_gone(last["pid"]) and is_gone(last["counts"]["helper"]))

    def test_an_input_that_ends_a_server_gets_one_more_run(self):
        self.deploy(*[f"[lambdas.s]\n{COMMAND}"] * 3)
        wait_until(lambda: not any(c["unready"] for c in self.gate.status()["computers"]))
        self.assertEqual(self.ask("s/exit").getheader("X-Edged-Code"), "FAILED")
        self.assertEqual((self.gate.status()["retries"], self.ask("s").status), (1, 200))

    def test_a_reload_fails_no_call_and_lets_streams_finish(self):
        config = f"[lambdas.kept]\n{COMMAND}[lambdas.s]\n{COMMAND}"
        self.deploy(config + "env.VERSION = 1")
        (computer,) = self.computers
        kept, old = self.told("kept")["pid"], self.told("s")["pid"]

        def reload(text):
            (self.folder / "box0.toml").write_text(text)
            computer.signal(signal.SIGHUP)

        reload(config.removesuffix(COMMAND) + 'kind = "server"\ncommand = "false"')
        wait_until(lambda: "exited with status 1" in computer.log(), "the refusal")
        self.assertEqual(self.told("s")["pid"], old)

        with self.opened("s/events") as stream:
            reload(config + "env.VERSION = 2")
            wait_until(lambda: self.told("s")["env"]["VERSION"] == "2", "the new server")
            for _ in range(40):
                self.assertTrue(stream.readline())
            self.assertFalse(is_gone(old))
        wait_until(lambda: is_gone(old), "the old server to end")
        self.assertEqual(self.told("kept")["pid"], kept)
        new = self.told("s/helper")
        computer.stop()
        self.assertTrue(all(map(is_gone, (kept, new["pid"], new["counts"]["helper"]))))
