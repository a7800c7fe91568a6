"""Deploying to real daemons: every kind, updates, failures, packages and tokens."""

import os
import re
import signal
import socket

import psutil

from edged.client import BlockingClient
from edged.deployment.archive import LARGE
from tests.support.daemons import ECHO, PATIENCE, wait_until
from tests.support.deployments import FleetTestCase, Traffic, publish, python, saying

KINDS = """
[lambdas.same]
kind = "echo"
[lambdas.model]
kind = "simulated"
operations = 1e6
output = 3
start_up = "10 ms"
[lambdas.files]
kind = "server"
command = ["python", "serve.py", "{port}"]
[lambdas.faces]
kind = "faces"
[lambdas.path]
kind = "python"
callable = "app:path"
[lambdas.special]
kind = "echo"
needs = ["gpu"]
"""
APP = "import edged\ndef path(request: edged.Request):\n    return request.method"
SERVER = """
import http.server, sys
class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(open("page.txt", "rb").read())
http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
"""
NOISY = "print('noise\\n' * 5000)\nprint('last words')\nimport absent"
STREAM = """
import os, time
def f(data):
    yield "%(word)s"
    while data and not os.path.exists(data):
        time.sleep(0.01)
    if data:
        yield "%(word)s ends"
"""


def streaming(word):
    return {"edged.toml": python(extra="workers = 2"), "app.py": STREAM % {"word": word}}


class Changes(FleetTestCase):
    def test_every_kind_is_deployed_beside_a_computers_own_lambdas(self):
        self.start_fleet(1, ECHO)
        files = {"edged.toml": KINDS, "app.py": APP, "serve.py": SERVER, "page.txt": "page"}
        self.assertIn("[deployed]", self.refused("deploy", self.app(files)))
        self.host("plain", f'[deployed]\nmemory = "2 GB"\n{ECHO}')
        self.wait_for_members(2)
        self.assertIn("needs the label 'gpu'", self.refused("deploy", self.app(files)))
        self.assertIn(
            "from its own configuration", self.refused("deploy", self.app({"edged.toml": ECHO}))
        )
        (self.folder / "c1.toml").write_text(
            f'[deployed]\nmemory = "1 GB"\nlabels = ["gpu"]\n{ECHO}'
        )
        self.hosts[0].signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in self.hosts[0].log(), "the reload")
        self.deploy(files)
        listed = self.listed()
        self.assertEqual(listed["special"]["computers"], ["c1"])
        self.assertEqual(
            (listed["path"]["computers"], listed["path"]["warm"]), (["c1", "plain"], ["plain"])
        )
        self.assertLess(5e6, listed["path"]["footprint"])
        self.assertLess(listed["path"]["footprint"], listed["faces"]["footprint"])
        expected = {"echo": "x", "same": "x", "special": "x", "files": "page", "path": "POST"}
        expected |= {"faces": "BAD_INPUT", "model": "\0\0\0"}
        self.assertEqual({name: self.answer(name, b"x") for name in expected}, expected)
        self.assertIn("path is not in this version", self.deploy(saying("new", "same")))
        self.assertEqual((self.answer("same"), self.answer("path")), ("new", "POST"))
        self.assertIn("own configuration", self.refused("remove", "echo"))

    def test_it_says_when_warm_or_needs_cannot_be_met(self):
        self.start_fleet(1, '[deployed]\nmemory = "1 GB"\nlabels = ["gpu"]')
        self.host("plain", '[deployed]\nmemory = "2 GB"')
        self.wait_for_members(2)

        def warnings(name, keys):
            manifest = f'[lambdas.{name}]\nkind = "echo"\nfootprint = "600 MB"\n{keys}'
            process = self.begin("deploy", self.app({"edged.toml": manifest}))
            errors = process.communicate(timeout=4 * PATIENCE)[1]
            self.assertEqual(process.returncode, 0, errors)
            return errors

        self.assertEqual(
            warnings("f", 'warm = 2\nneeds = ["gpu"]'),
            "Warning: f has warm = 2, but only 1 computer serves it\n",
        )
        self.assertRegex(warnings("g", "warm = 2"), "^Warning: g is not yet warm .* memory\n$")
        self.assertNotIn("No computer", self.edged("list"))
        (self.folder / "c1.toml").write_text('[deployed]\nmemory = "1 GB"')
        self.hosts[0].signal(signal.SIGHUP)
        wait_until(lambda: not self.listed()["f"]["computers"], "the label to go")
        self.assertIn("No computer serves f, which needs: gpu\n", self.edged("list"))

    def test_updates_rollbacks_and_failures_cost_no_call_and_no_stream(self):
        self.start_fleet(2)
        self.deploy(streaming("one"))
        gate = self.folder / "gate"
        with BlockingClient(self.front.address) as client, Traffic(self.front.address, "f") as load:
            stream = iter(client.stream("f", bytes(gate), timeout=200))
            self.assertEqual(next(stream), b"one")
            for word in ("two", "three"):
                self.deploy(streaming(word))
                self.assertEqual(
                    [self.answer(at=at) for at in (self.front, *self.hosts)], [word] * 3
                )
            for broken, signs in (
                ({"app.py": NOISY}, ["| last words", '"app.py", line 3', "'absent'"]),
                ({"edged.toml": python(extra="worker = 1")}, [": edged.toml: ", "'workers'?"]),
                ({"edged.toml": python(extra='footprint = "2 GB"')}, ["deployed.memory is"]),
            ):
                errors = self.refused("deploy", self.app(streaming("broken") | broken))
                for sign in signs:
                    self.assertIn(sign, errors)
            self.assertEqual(len(self.listed()["f"]["earlier"]), 2)
            gate.touch()
            self.assertEqual(list(stream), [b"one ends"])
            for word in ("two", "one"):
                self.edged("rollback", "f")
                self.assertEqual(self.answer(), word)
            self.assertIn("no earlier version", self.refused("rollback", "f"))
        self.assertEqual(set(load.seen), {"one", "two", "three"})
        self.assertIn("did you mean 'f'?", self.refused("remove", "ff"))
        self.edged("remove", "f")
        self.assertEqual((self.answer(), self.listed()), ("UNKNOWN_LAMBDA", {}))
        self.assertEqual(list(self.state(self.boss).glob("blobs/*")), [])
        for host in self.hosts:
            wait_until(
                lambda host=host: not any(self.state(host).glob("[ve]*/*")), "the collection"
            )
            self.assertEqual(psutil.Process(host.process.pid).children(), [])

    def test_each_version_has_its_own_packages_from_pips_index(self):
        index = self.folder / "index"
        for version in ("1.0", "2.0"):
            publish(index, "tiny", version)
        publish(self.folder / "other", "tiny", "0.5")
        (self.folder / "pip.conf").write_text(f"[global]\nindex-url = {index.as_uri()}")
        self.start_fleet(
            env={"PIP_CONFIG_FILE": str(self.folder / "pip.conf"), "XDG_CONFIG_DIRS": "/none"}
        )
        code = {"app.py": "import sys, tiny\ndef f(data): return f'{tiny.VERSION} {sys.prefix}'"}
        for name, wants in {
            "a": {"requirements.txt": "tiny==1.0"},
            "b": {"requirements.txt": "tiny"},
            "c": {"pyproject.toml": '[project]\nname = "c"\ndependencies = ["tiny==1.0"]'},
            "d": {"requirements.txt": f"--index-url {(self.folder / 'other').as_uri()}\ntiny"},
        }.items():
            self.deploy(code | wants | {"edged.toml": python(name)})
        a, b, c, d = (self.answer(name).split() for name in "abcd")
        self.assertEqual((a[0], b[0], c, d[0]), ("1.0", "2.0", a, "0.5"))
        bare = {"edged.toml": python("a"), "app.py": "import twisted"}
        self.assertIn("No module named 'twisted'", self.refused("deploy", self.app(bare)))
        errors = self.refused("deploy", self.app(bare | {"requirements.txt": "tiny==3"}))
        self.assertRegex(errors, r"(?s)\|.*tiny==3.*requirements.txt cannot be installed")
        self.assertEqual(self.answer("a").split(), a)

    def test_a_model_moves_once_and_old_versions_make_room(self):
        self.start_fleet(flags=["--state-size", "8MB"])
        code = "import hashlib\ndef f(data): return str(sum(open('model', 'rb').read()) + %d)"
        folder = self.app({"edged.toml": python()})

        def deploy(byte, offset, size=3 * LARGE + 1, run=self.edged):
            (folder / "model").write_bytes(bytes([byte]) * size)
            (folder / "app.py").write_text(code % offset)
            return run("deploy", folder)

        def models(daemon, pattern):
            found = self.state(daemon).glob(pattern)
            return {path.stat().st_ino for path in found if path.stat().st_size > LARGE}

        deploy(1, 0)
        first = models(self.boss, "blobs/*")
        deploy(1, 1)
        self.assertEqual(self.answer(), str(3 * LARGE + 2))
        self.assertEqual(models(self.boss, "blobs/*"), first)
        self.assertEqual(len(models(self.hosts[0], "versions/*/model")), 1)
        deploy(2, 0)
        deploy(3, 0)
        self.assertEqual(len(models(self.boss, "blobs/*")), 2)
        self.assertIn("--state-size is 8 MB", deploy(4, 0, 5 * LARGE, self.refused))
        self.assertEqual(len(self.listed()["f"]["earlier"]), 1)
        self.edged("rollback", "f")
        self.assertEqual(self.answer(), str(2 * (3 * LARGE + 1)))

    def test_deploying_and_logs_need_the_third_token(self):
        tokens = {
            "EDGED_TOKEN": "client",
            "EDGED_NODE_TOKEN": "node",
            "EDGED_DEPLOY_TOKEN": "third",
        }
        self.start_fleet(2, env=tokens)
        right = {"EDGED_DEPLOY_TOKEN": "third"}
        code = "import os\ndef f(data):\n    print(data.decode())\n    return str(os.environ)"
        folder = self.app({"edged.toml": python(), "app.py": code})
        self.edged("deploy", folder, **right)
        for words, token in (
            (("deploy", folder), "client"),
            (("deploy", folder), "node"),
            (("logs", "f"), "node"),
            (("remove", "f"), "node"),
            (("rollback", "f"), "client"),
        ):
            self.assertIn("needs the deploy token", self.refused(*words, EDGED_DEPLOY_TOKEN=token))
        self.assertIn("needs a token", self.refused("list"))
        self.assertIn("f ", self.edged("list", EDGED_TOKEN="client"))
        for host in self.hosts:
            seen = self.answer("f", b"at " + host.name.encode(), host)
            self.assertEqual(re.findall(r"EDGED_\w+", seen), ["EDGED_DATA"])
        self.assertRegex(self.edged("logs", "f", **right), r"c1 \w+ at c1\n.* c2 \w+ at c2\n$")
        follower = self.begin("logs", "f", "--follow", **right)
        self.assertIn("at c2", follower.stdout.readline() + follower.stdout.readline())
        self.answer("f", b"later")
        self.assertIn("later", follower.stdout.readline())
        follower.send_signal(signal.SIGINT)
        self.assertEqual((follower.communicate(), follower.returncode), (("", ""), 0))
        self.boss.kill()
        del self.boss._env["EDGED_DEPLOY_TOKEN"]
        self.boss.start()
        self.assertIn("--deploy-token-file", self.refused("deploy", folder, EDGED_TOKEN="node"))

    def test_a_web_page_cannot_reach_the_port_that_deploys(self):
        host, port = self.controller("--max-frame", "1GiB").address.split(":")
        for method in (b"POST", b"GET", b"PUT", b"OPTIONS"):
            with socket.create_connection((host, int(port))) as page:
                page.sendall(method + b" / HTTP/1.1\r\nHost: h\r\n\r\n")
                self.assertRegex(page.recv(1000), b"HTTP came|frame too large")
        self.assertEqual([name for name in os.listdir(self.folder) if "deployed" in name], [])
