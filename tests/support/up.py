"""A test case that runs `edged up` in a folder of its own."""

import contextlib
import sqlite3
import subprocess

import psutil

from edged.client import BlockingClient, CallError
from tests.support.daemons import PATIENCE, DaemonTestCase, clean_environment, free_address
from tests.support.deployments import EDGED, write


class UpTestCase(DaemonTestCase):
    timeout = 300

    def setUp(self):
        super().setUp()
        self.state = self.folder / ".edged"
        self.at = {
            role: free_address() for role in ("controller", "dispatcher", "computer", "http")
        }
        self.addCleanup(subprocess.run, [*EDGED, "down"], cwd=self.folder, capture_output=True)

    def edged(self, *words, **env):
        env = clean_environment(**{"EDGED_CONTROLLER": self.at["controller"]} | env)
        how = {"cwd": self.folder, "env": env, "capture_output": True, "text": True}
        done = subprocess.run([*EDGED, *map(str, words)], timeout=4 * PATIENCE, **how)
        self.assertEqual((done.returncode, done.stderr), (0, ""), done.stdout + done.stderr)
        return done.stdout

    def refused(self, *words, **env):
        return str(self.assertRaises(self.failureException, self.edged, *words, **env))

    def up(self, *flags, **env):
        addresses = (f"--{role}={at}" for role, at in self.at.items())
        return self.edged("up", "--detach", *addresses, *flags, **env)

    def deploy(self, files, **env):
        self.edged("deploy", write(self.folder / "app", files), **env)

    def named(self):
        return psutil.Process(int((self.state / "up.pid").read_text()))

    def log(self):
        return (self.state / "up.log").read_text()

    def answer(self, name="f", at=None):
        with (
            contextlib.suppress(CallError),
            BlockingClient(at or self.at["dispatcher"], token="") as client,
        ):
            return client.call(name, b"").output.decode()

    def query(self, role, sql):
        with contextlib.closing(sqlite3.connect(self.state / f"{role}.db")) as connection:
            return connection.execute(sql).fetchall()
