"""Released and new code together, in every role."""

import http.client
import json
import subprocess
import sys
from contextlib import closing

from edged.client import BlockingClient, CallError
from tests.support import release
from tests.support.daemons import (
    PATIENCE,
    DaemonTestCase,
    clean_environment,
    free_address,
    wait_until,
)
from tools.launching import FIRST_RELEASE, RELEASE

FUNCTIONS = """
import time
import edged

def shout(data):
    return data.upper()

def pieces(data):
    for number in range(int(data)):
        yield b"%08d" % number * 1024

def breaks(data):
    yield b"half"
    raise SystemExit

def slow(data):
    time.sleep(1.5)
    return data

def whole(request: "edged.Request"):
    return f"{request.method} {request.path} {request.headers.get('x-part')}"
"""
RELEASED_CLIENT = """
import json, sys
from edged.client import BlockingClient, CallError

def outcome(client, name, data):
    try:
        return client.call(name, data.encode()).output.decode()
    except CallError as error:
        return [type(error).__name__, str(error)]

with BlockingClient(sys.argv[1]) as client:
    print(json.dumps([outcome(client, *call) for call in json.loads(sys.argv[2])]))
"""


def config(**functions):
    return "".join(
        f'[lambdas.{name}]\nkind = "python"\ncallable = "functions:{function}"\nworkers = 1\n'
        for name, function in functions.items()
    )


def chunks(count):
    return "".join(f"{number:08d}" * 1024 for number in range(count))


def over_http(daemon, method, target, body=None):
    with closing(http.client.HTTPConnection(daemon.http, timeout=PATIENCE)) as connection:
        connection.request(method, f"/function/{target}", body, {"X-Part": "kept"})
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


class WithTheLastRelease(DaemonTestCase):
    release = RELEASE

    def setUp(self):
        super().setUp()
        self.released = release.environment(self.release)
        (self.folder / "functions.py").write_text(FUNCTIONS)

    def fleet(self, controller_env):
        """A released and a new dispatcher, each before a released and a new computer."""
        hub = self.controller(env=controller_env, wait=False)
        joining = "--controller", hub.address
        old = config(shout="shout", only_old="shout", mixed="shout")
        new = config(shout="shout", mixed="whole", pieces="pieces", breaks="breaks", slow="slow")
        self.computer("old", old, *joining, env=self.released, wait=False)
        self.computer("new", new + "timeout = 90\n", *joining, wait=False)
        fronts = []
        for name, env in (("old-front", self.released), ("new-front", {})):
            address = free_address()
            flags = *joining, "--policy", "random", "--http", address, "--timeout", "1s"
            fronts.append(self.dispatcher(*flags, name=name, env=env, wait=False))
            fronts[-1].http = address
        for front in fronts:
            front.wait_started().wait_for_computers("old", "new")
            wait_until(lambda f=front: not any(c.get("unready") for c in f.status()["computers"]))
        return hub, *fronts

    def run_released(self, *arguments):
        env = clean_environment(**self.released)
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=self.folder, env=env, timeout=PATIENCE)

    def check_a_new_client(self, front):
        with BlockingClient(front.address) as client:
            results = [client.call("shout", b"call %d" % n) for n in range(40)]
            self.assertEqual([r.output for r in results], [b"CALL %d" % n for n in range(40)])
            self.assertEqual({result.responder for result in results}, {"old", "new"})
            self.assertEqual(b"".join(client.stream("only_old", b"a")), b"A")
            self.assertEqual(b"".join(client.stream("pieces", b"50")).decode(), chunks(50))
            self.assertRaises(CallError, list, client.stream("breaks"))

    def check_a_released_client(self, front):
        calls = [("only_old", "a"), ("pieces", "50"), ("breaks", ""), ("pieces", "2100")]
        printed = self.run_released("-c", RELEASED_CLIENT, front.address, json.dumps(calls))
        plain, streamed, broken, too_long = json.loads(printed)
        self.assertEqual((plain, streamed, broken[0]), ("A", chunks(50), "Failed"))
        self.assertIn("over the limit", too_long[1])

    def check(self, controller_env):
        hub, old_front, new_front = self.fleet(controller_env)
        for front in (old_front, new_front):
            self.check_a_new_client(front)
            self.check_a_released_client(front)
            self.assertEqual(over_http(front, "POST", "only_old", "a"), (200, "A"))
        self.assertEqual(over_http(new_front, "POST", "pieces", "50"), (200, chunks(50)))
        self.assertEqual(over_http(new_front, "POST", "slow", "a"), (200, "a"))

        for _ in range(10):
            self.assertEqual(over_http(new_front, "PUT", "mixed/p"), (200, "PUT /p kept"))
            self.assertRegex(over_http(new_front, "POST", "mixed")[1], "^POST /? kept$")
        refusals = [(new_front, "only_old")]
        if self.release == FIRST_RELEASE:  # Its dispatcher takes only a plain POST.
            refusals.append((old_front, "mixed"))
        else:
            self.assertEqual(over_http(old_front, "PUT", "mixed/p"), (200, "PUT /p kept"))
        for front, target in refusals:
            self.assertIn(over_http(front, "PUT", target)[0], (404, 405))
            self.assertIn(over_http(front, "POST", f"{target}/p")[0], (404, 405))

        shown = self.run_released("-m", "edged", "status", hub.address, "--timeout", "20")
        self.assertEqual(shown.count(b": ready"), 3, shown)

    def test_under_a_released_controller(self):
        self.check(self.released)

    def test_under_a_new_controller(self):
        self.check({})


class WithTheFirstRelease(WithTheLastRelease):
    release = FIRST_RELEASE
