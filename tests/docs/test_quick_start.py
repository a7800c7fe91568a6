"""The README's quick start, the manual's first deploy, and `edged up` around them."""

import shutil
import signal
import subprocess

import psutil
from twisted.trial import unittest

from edged.calls.metrics import BUCKETS
from edged.cli.fleet.status_fleet import FleetView
from tests.support.daemons import ROOT, DaemonTestCase
from tests.support.deployments import EDGED
from tests.support.manual import Reader, blocks
from tests.support.outside import fetch_embedding_model


class OneMachine(DaemonTestCase):
    timeout = 300

    if not shutil.which("curl"):
        skip = "curl is not installed"

    def test_the_quick_start_serves_the_model(self):
        fetch_embedding_model()
        shutil.copytree(ROOT / "examples", self.folder / "examples")
        reader = Reader(self, self.folder)
        how = {"env": reader.env, "cwd": self.folder, "capture_output": True}
        self.addCleanup(subprocess.run, [*EDGED, "down"], **how)
        (shown,) = reader.follow(blocks("README.rst"))
        self.assertRegex(shown, r"\n\[0\.035\d*, 0\.008\d*, 0\.061.*\nThey have stopped")

    def test_the_first_deploy_works_and_its_daemons_end_and_return(self):
        reader = Reader(self, self.folder)
        env, ports = reader.env, reader.up_flags
        how = {"env": env, "text": True, "cwd": self.folder / "hello"}
        self.addCleanup(subprocess.run, [*EDGED, "down"], capture_output=True, **how)
        (shown,) = reader.follow(blocks("docs/deploying-functions.rst")[:1])
        self.assertRegex(
            shown, r"HELLO\nlambda .*warm on.*\nshout .* computer .*\nThey have stopped"
        )

        def start(*words):
            process = subprocess.Popen([*EDGED, *words], stdout=subprocess.PIPE, **how)
            self.addCleanup(lambda: (process.terminate(), process.communicate()))
            return process

        up = start("up", *ports)
        self.assertIn("controller", up.stdout.readline())
        self.assertEqual(subprocess.check_output([*EDGED, "call", "shout"], input="a", **how), "A")
        for words, cause in (([], "up already"), (["--state=other", "-d"], "already in use")):
            second = subprocess.run([*EDGED, "up", *ports, *words], capture_output=True, **how)
            self.assertEqual(second.returncode, 1)
            self.assertIn(cause, second.stderr)
        watcher = start("status", env["EDGED_CONTROLLER"], "--watch")
        head = "".join(watcher.stdout.readline() for _ in range(9))
        self.assertRegex(head, r"p99 ms.*\n +shout +[\d.]+ +0.0 +[\d.,]+ +1 +0 +computer\n")
        self.assertRegex(head, r"computer +\d+% +[\d.]+ MB of [\d.]+ GB +shout\n")
        family = psutil.Process(up.pid).children(recursive=True)
        up.send_signal(signal.SIGINT)
        self.assertEqual(up.wait(60), 0)
        self.assertEqual([process for process in family if process.is_running()], [])


class Watching(unittest.TestCase):
    def row(self, view, uptime, quick, slow, failed):
        histogram = [0] * (len(BUCKETS) + 2)
        histogram[0], histogram[BUCKETS.index(1.0)] = quick, slow
        status = {"up": True, "role": "dispatcher", "uptime": uptime}
        status |= {"durations": {"f": histogram}, "errors": {"f": {"FAILED": failed}}}
        text = view.describe([status | {"asked": "a"}, status | {"asked": "b"}])
        return text.splitlines()[2].split()[1:5]

    def test_rates_and_p99_are_of_the_last_seconds_over_all_dispatchers(self):
        view = FleetView()
        self.assertEqual(self.row(view, 100, 0, 100, 0), ["2.0", "0.0", "995.0", "200"])
        self.assertEqual(self.row(view, 110, 90, 100, 10), ["20.0", "2.0", "1.0", "400"])
        self.assertEqual(self.row(view, 120, 90, 100, 10), ["0.0", "0.0", "-", "400"])
        self.assertEqual(self.row(view, 2, 4, 0, 0), ["4.0", "0.0", "1.0", "8"])
