import argparse
import contextlib
import io
import json
import os
import signal
import subprocess
import sys
from importlib.resources import files

from PIL import Image
from twisted.trial.unittest import SynchronousTestCase

from edged.cli.fleet import status
from edged.cli.fleet.status_text import describe
from edged.cli.main import main
from edged.cli.state import STATE
from tests.support.daemons import ECHO, DaemonTestCase, clean_environment, simulated, wait_until
from tests.support.remotes import dead_address

EDGED = [sys.executable, "-m", "edged"]
VISION = '[lambdas.face_detection]\nkind = "faces"\n[lambdas.eyes_detection]\nkind = "eyes"\n'


class CommandCase(DaemonTestCase):
    def spawn(self, *words, stdin=b"", **env):
        command = [*EDGED, *map(str, words)]
        return subprocess.run(
            command, input=stdin, capture_output=True, env=clean_environment(**env), timeout=100
        )

    def edged(self, *words):
        """In this process, which is quicker."""
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = main([str(word) for word in words])
        return code, out.getvalue(), err.getvalue()

    def assert_fails(self, cause, *words):
        code, _, err = self.edged(*words)
        self.assertEqual(code, 1)
        self.assertRegex(err, rf"\Aedged: .*{cause}.*\n\Z")


class Calling(CommandCase):
    def test_call_and_load(self):
        computer = self.computer("box", simulated(600) + ECHO, env={"EDGED_TOKEN": "secret"})
        token, data = self.folder / "token", bytes(range(256))
        token.write_text("\ufeffsecret\r\n")
        env = {"EDGED_DISPATCHER": computer.address, "EDGED_TOKEN": "secret"}
        where = "--dispatcher", computer.address, "--token-file", token

        piped = self.spawn("call", "echo", "-v", stdin=data, **env)
        self.assertEqual((piped.returncode, piped.stdout), (0, data))
        self.assertIn(b"box answered in", piped.stderr)
        self.assertEqual(self.edged("call", "work", *where, "--dry", token)[1], "600.000000\n")
        self.assert_fails("UNKNOWN_LAMBDA at box: .*'nope'", "call", "nope", token, *where)
        self.assert_fails("UNAUTHORIZED", "call", "echo", token, *where[:2])
        self.assert_fails("absent: No such file", "call", "echo", self.folder / "absent", *where)
        self.assert_fails("refused", "call", "echo", token, "--dispatcher", dead_address(self))
        self.assert_fails("needs a --rate", "load", "echo", "--arrivals", "uniform", *where)

        db = self.folder / "load.db"
        words = "load", "echo", "--rate=2000", "--calls=300", "--size=1", "--size=40kB", "--json"
        figures = json.loads(self.spawn(*words, "--db", db, **env).stdout)
        self.assertEqual((figures["ok"], figures["responders"]), (300, {"box": 300}))
        recorded = f"""
            SELECT count(*), min(input_size), max(input_size), max(delay) FROM calls
            WHERE client LIKE '%/%' AND workload = 'poisson' AND responder = '{computer.name}'"""
        computer.db = db
        self.assertEqual(computer.query(recorded), [(300, 1, 40_000, figures["delay"]["max"])])

        unknown = self.spawn("load", "nope", "--duration", "1h", **env)
        self.assertEqual((unknown.returncode, unknown.stdout), (1, b""))
        self.assertRegex(unknown.stderr, rb"\Aedged: UNKNOWN_LAMBDA.*\n\Z")

        words = "load", "work", "--rate", "1e6", "--in-flight", "1", "--duration", "1ms"
        behind = self.spawn(*words, "--timeout", "1.1s", **env)
        self.assertEqual(behind.returncode, 1)
        self.assertIn(b"failed    1 DEADLINE_EXCEEDED", behind.stdout)
        self.assertRegex(behind.stderr, rb"fell behind.*never sent.*\nedged: 1 of 1 calls failed")

        command = [*EDGED, "load", "echo", "--duration", "1h", "--pause", "1ms", "--json"]
        with subprocess.Popen(command, stdout=-1, env=clean_environment(**env)) as endless:
            self.addCleanup(endless.kill)
            wait_until(lambda: computer.status("secret")["calls"]["OK"] > 310)
            endless.send_signal(signal.SIGTERM)
            figures = json.loads(endless.communicate()[0])
        self.assertEqual(endless.returncode, 0)
        self.assertEqual(computer.status("secret")["calls"]["OK"], 301 + figures["ok"])

    def test_detect(self):
        where = "--dispatcher", self.computer("box", "cores = 1\n" + VISION + ECHO).address
        picture, out = files("skimage") / "data" / "astronaut.png", self.folder / "out.png"
        code, printed, _ = self.edged("detect", picture, "--eyes", "--json", "--out", out, *where)
        [face] = json.loads(printed)["faces"]
        self.assertEqual(code, 0)
        for eye, x in zip(face["eyes"], (202, 247), strict=True):
            self.assertApproximates(eye["x"] + eye["width"] / 2, x, 8)
            self.assertApproximates(eye["y"] + eye["height"] / 2, 102, 8)
        with Image.open(out) as drawn:
            self.assertEqual(drawn.getpixel((face["x"], face["y"])), (0, 0xE0, 0x40))
        self.assertIn("\n1 face in", self.edged("detect", picture, "--out", out, *where)[1])

        own = self.folder / "own.png"
        own.write_bytes(picture.read_bytes())
        self.assert_fails("edged did not make it", "detect", own, "--out", own, *where)
        self.assert_fails("BAD_INPUT: .*not a JPEG", "detect", __file__, *where)
        self.assert_fails("not a list of rect", "detect", own, "--face-lambda", "echo", *where)
        self.assert_fails("UNKNOWN_LAMBDA", "detect", own, "--eyes", "--eyes-lambda", "x", *where)


class Status(CommandCase):
    def test_a_controller_leads_to_its_dispatchers(self):
        controller = self.controller(wait=False)
        computer = self.computer("box", ECHO, "--controller", controller.address, wait=False)
        dispatcher = self.dispatcher("--controller", controller.address, name="front")
        dispatcher.wait_for_computers("box")
        code, printed, _ = self.edged("status", controller.address, "--timeout", "30")
        self.assertEqual(code, 0)
        self.assertRegex(printed, r"dispatcher front at .*ready.*\n.*\n.*delay ms.*\n  box .* echo")

        dead = dead_address(self)
        code, printed, err = self.edged("status", computer.address, dead, "--json")
        up, down = json.loads(printed)["daemons"]
        self.assertEqual((code, up["up"], list(up["lambdas"])), (1, True, ["echo"]))
        self.assertEqual(down["error"], "cannot connect: Connection refused")
        self.assertIn(dead, err)

        self.patch(status, "default_addresses", lambda _: [dead, computer.address])
        code, printed, _ = self.edged("status")
        self.assertEqual((code, dead in printed, "computer box" in printed), (0, False, True))
        computer.signal(signal.SIGSTOP)
        self.assert_fails("no answer within 0.2 s", "status", "--timeout", "200ms")

        command = [*EDGED, "status", dispatcher.address, "--watch", "--json", "--interval", "10ms"]
        with subprocess.Popen(command, stdout=-1, env=clean_environment()) as watcher:
            self.addCleanup(watcher.kill)
            try:
                self.assertTrue(json.loads(watcher.stdout.readline())["daemons"][0]["up"])
                dispatcher.kill()
                wait_until(lambda: not json.loads(watcher.stdout.readline())["daemons"][0]["up"])
            finally:
                watcher.terminate()


class StatusText(SynchronousTestCase):
    def test_the_default_addresses(self):
        self.patch(os, "environ", {})
        addresses = status.default_addresses(argparse.Namespace(state=STATE))
        self.assertEqual(addresses, [f"127.0.0.1:{p}" for p in (6470, 6475, 6480)])

    def test_a_peer_cannot_steer_the_terminal_or_raise_a_traceback(self):
        rude = "\x1b[2J\r\n  \x9b"
        member = {"name": rude, "address": rude, "load": 0, "in_flight": rude, "lambdas": [rude]}
        peer = {"asked": rude, "up": True, "role": rude, "name": "x", "ready": True, "uptime": 1}
        peer |= {"calls": {rude: rude}, "computers": [member | {"estimates": {rude: 1}}]}
        lines = describe([peer]).split("\n")
        self.assertEqual([line.isprintable() for line in lines], [True] * 4)
        for damage in ({"uptime": float("nan")}, {"computers": 3}, {"calls": []}):
            self.assertIn("unknown form", describe([peer | damage]))
