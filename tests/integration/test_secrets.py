import contextlib
import json
import os
import stat
import subprocess
from pathlib import Path

from tests.support.daemons import clean_environment, wait_until
from tests.support.deployments import EDGED, FleetTestCase, Traffic

FILES = {
    "edged.toml": """
[lambdas.f]
kind = "python"
callable = "app:f"
needs = ["trusted"]
error_text = true
workers = 1
env = { API_KEY = { secret = "api" } }
""",
    "app.py": """
import os
KEY = os.environ["API_KEY"]
print("starting with", KEY)
assert "broken" not in KEY, KEY
def f(data):
    if data:
        raise ValueError(KEY)
    return KEY[::-1]
""",
}


class Secrets(FleetTestCase):
    def set(self, value):
        command = [*EDGED, "secrets", "set", "api", *self.joining]
        done = subprocess.run(command, input=value, capture_output=True, env=clean_environment())
        return done.returncode, done.stderr.decode()

    def holders(self, value):
        found = []
        for folder, _, names in os.walk(self.folder):  # Daemons delete old versions meanwhile.
            for path in (Path(folder, name) for name in names):
                with contextlib.suppress(FileNotFoundError):
                    if path.is_file() and not path.is_symlink() and value in path.read_bytes():
                        found.append(path)
        return sorted(found)

    def test_from_set_to_remove(self):
        self.start_fleet()
        trusted = self.host("trusted", '[deployed]\nmemory = "1 GB"\nlabels = ["trusted"]')
        self.wait_for_members(2)
        self.assertIn("needs the secret api", self.refused("deploy", self.app(FILES)))
        self.assertIn("a secret is 1 to", self.set(b"\n")[1])
        self.assertEqual(self.set(b"first-value\n\n"), (0, ""))
        self.deploy(FILES)

        with Traffic(self.front.address, "f") as traffic:
            status, errors = self.set(b"broken-value")
            self.assertEqual((status, "broken-value" in errors), (1, False))
            self.assertIn("on trusted, f keeps the old value", errors)
            self.assertEqual(self.set(b"second-value"), (0, ""))
            self.assertEqual(self.answer(), "eulav-dnoces")
            wait_until(lambda: len(traffic.seen) > 1, "a call with the new value")
        self.assertEqual(set(traffic.seen), {"\neulav-tsrif", "eulav-dnoces"})

        self.assertIn("ValueError: [secret]", self.peer(self.front).call("f", b"raise").message)
        self.assertIn("starting with [secret]", self.edged("logs", "f"))
        (listed,) = json.loads(self.edged("secrets", "--json"))["secrets"]
        self.assertEqual(listed | {"changed": 0}, {"name": "api", "lambdas": ["f"], "changed": 0})
        self.assertIn("in use by f", self.refused("secrets", "remove", "api"))
        files = [self.state(daemon) / "secrets.json" for daemon in (self.boss, trusted)]
        self.assertEqual(self.holders(b"second-value"), files)
        self.assertEqual({stat.S_IMODE(file.stat().st_mode) for file in files}, {0o600})

        self.boss.stop()
        trusted.stop()
        trusted.start()
        wait_until(lambda: self.answer(at=trusted) == "eulav-dnoces", "it to start by itself")

        # A computer that is away for the removal deletes the value when it returns.
        trusted.stop()
        self.boss.start()
        self.edged("remove", "f")
        self.edged("secrets", "remove", "api")
        trusted.start()
        wait_until(lambda: files[1].read_text() == "{}", "the value to be deleted")
        self.assertEqual(self.holders(b"-value"), [])
        changes = "SELECT event FROM events WHERE detail LIKE '% by someone at %'"
        wait_until(lambda: len(self.boss.query(changes)) == 6, "the records")
        self.assertEqual(
            [event for (event,) in self.boss.query(changes)],
            ["secret-set", "deploy", "secret-set", "secret-set", "remove", "secret-remove"],
        )
