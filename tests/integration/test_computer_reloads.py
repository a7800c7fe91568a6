"""Real daemons: a computer's start, its reloads and its readiness, with real functions."""

import os
import signal
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from edged.computer.workers.sources import gather
from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import ECHO, DaemonTestCase, free_address, wait_until
from tests.support.lambdas import scratch_folder

CHANGING = """
import os
def f(data):
    if data == b"lazy":
        from parts import lazy
        return lazy.WORD
    return "{} %d" % os.getpid()
"""
STEADY = "import os\ndef f(data): return b'%d' % os.getpid()"
GATED = """
import os, time
while not os.path.exists("gate"):
    time.sleep(0.02)
import edged
def f(request: edged.Request):
    return request.body or 1 / 0
"""


def python(name, extra=""):
    return f'[lambdas.{name}]\nkind = "python"\ncallable = "{name}:f"\nworkers = 1\n{extra}\n'


class Reloads(DaemonTestCase):
    def write(self, name, text):
        (self.folder / name).parent.mkdir(exist_ok=True)
        (self.folder / name).write_text(text)

    def reload(self, daemon, *flags):
        command = [sys.executable, "-m", "edged", "reload", str(daemon.process.pid), *flags]
        result = subprocess.run(command, capture_output=True, text=True)
        return result.returncode, result.stdout + result.stderr

    def test_a_refused_reload_changes_nothing_and_an_accepted_one_only_what_changed(self):
        self.write("changing.py", CHANGING.format("first"))
        self.write("parts/lazy.py", "WORD = 'first'")
        self.write("steady.py", STEADY)
        config = python("changing") + python("steady")
        computer = self.computer("a", config)
        peer = self.peer(computer)
        steady = peer.call("steady").output

        self.write("changing.py", CHANGING.format("second"))
        self.write("parts/lazy.py", "WORD = 'second'")
        self.write("broken.py", "import os; os._exit(7)")
        self.write("a.toml", config + python("broken"))
        status, text = self.reload(computer)
        self.assertEqual(status, 1)
        self.assertIn("lambdas.broken: the worker exited with status 7", text)
        self.assertEqual(peer.call("broken").code, pb.UNKNOWN_LAMBDA)
        pid = peer.call("changing").output.split()[1]
        os.kill(int(pid), signal.SIGKILL)
        word, replacement = peer.call("changing").output.split()
        self.assertEqual((word, peer.call("changing", b"lazy").output), (b"first", b"first"))
        self.assertNotEqual(replacement, pid)

        self.write("a.toml", config)
        self.assertEqual(self.reload(computer), (0, "reloaded\n"))
        self.assertEqual(peer.call("changing", b"lazy").output, b"second")
        self.write("parts/lazy.py", "WORD = 'third!'")
        self.assertEqual(self.reload(computer)[0], 0)
        self.assertEqual(peer.call("changing", b"lazy").output, b"third!")
        self.assertEqual(peer.call("steady").output, steady)
        self.assertEqual(self.reload(computer, "--all")[0], 0)
        self.assertNotEqual(peer.call("steady").output, steady)

    def test_others_serve_during_a_slow_import_and_readiness_is_honest(self):
        self.write("gated.py", GATED)
        http, front = free_address(), free_address()
        config = python("gated", "timeout = 90") + ECHO
        computer = self.computer("a", config, "--http", http, wait=False)
        dispatcher = self.dispatcher("--computer", computer.address, "--http", front)
        peer = self.peer(computer.wait_started())

        def get(path, body=None):
            """The statuses at the computer and at the dispatcher."""
            statuses = set()
            for address in (front, http):
                with closing(HTTPConnection(address)) as probe:
                    probe.request("GET", path, body)
                    statuses.add(probe.getresponse().status)
            return statuses

        def offer():
            peer = self.peer(computer, token="")
            return {o.name: o for o in peer.welcome.welcome.announcement.offers}["gated"]

        self.assertEqual(peer.call("echo", dry=True).code, pb.OK)
        wait_until(lambda: get("/readyz") == {200})
        self.assertEqual((offer().unready, offer().timeout), (True, 95))
        self.assertFalse(computer.status()["lambdas"]["gated"]["ready"])
        refusal = peer.call("gated")
        self.assertEqual((refusal.code, refusal.not_run), (pb.UNAVAILABLE, True))
        self.assertEqual(get("/function/gated") | get("/function/gated/p?q"), {503})
        self.assertEqual((get("/function/echo"), get("/function/echo/p")), ({405}, {404}))

        self.write("gate", "")
        wait_until(lambda: not (offer().unready or dispatcher.status()["computers"][0]["unready"]))
        peer = self.peer(dispatcher)
        failures = [peer.call("gated") for _ in range(5)]
        self.assertEqual(get("/readyz"), {503})  # The echo is sound, but nobody calls it.
        self.assertIn(f"{failures[0].message.rpartition('(')[2][:-1]}: Zero", computer.log())
        self.assertEqual((peer.call("echo").code, get("/readyz")), (pb.OK, {200}))
        self.assertEqual(get("/function/gated/p", b"x"), {200})
        self.assertEqual(computer.log().count("Traceback"), 5)
        computer.log_path.write_text("")  # Those were the function's.


class OwnModules(SynchronousTestCase):
    def gathered(self, files):
        folder = scratch_folder(self)
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        return {str(Path(path).relative_to(folder)) for path in gather("app", [folder])}

    def test_imports_are_followed_wherever_they_stand(self):
        used = {
            "app.py": "import os, a.b\ndef f():\n    from bare.deep import name",
            "a/__init__.py": "__all__ = ['starred']",
            "a/starred.py": "",
            "a/b.py": "from . import c\nfrom ..beyond import nothing",
            "a/c.py": "not Python at all",
            "bare/deep.py": "import app",
        }
        self.assertEqual(self.gathered(used | {"other.py": "", "a/other.py": ""}), used.keys())

    def test_with_imports_by_name_the_whole_folder_counts_but_no_environment(self):
        foreign = {"env/pyvenv.cfg": "", "env/x.py": "", ".hidden/x.py": ""}
        for source in ("importlib.import_module(name)", "sys.path.append('lib')"):
            used = {"app.py": source, "lib/plugin.py": ""}
            self.assertEqual(self.gathered(used | foreign), used.keys())
