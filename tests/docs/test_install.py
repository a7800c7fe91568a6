"""The commands of docs/install.rst, typed on three machines, and the files in deploy/."""

import os
import re
import shutil
import subprocess
import textwrap
import time

from twisted.trial import unittest

from tests.support.daemons import ROOT, DaemonTestCase
from tests.support.machines import network

PAGE = ROOT / "docs" / "install.rst"
PATIENCE = 60


def steps():
    """Each command's machine, text and expected output, in which ... stands for anything."""
    for block in re.findall(r"code-block:: console\n\n((?: {4}.*\n)+)", PAGE.read_text()):
        pattern = r"^(\w+)# ((?:.*\\\n)*.*)\n((?:(?!\w+# ).*\n)*)"
        yield from re.findall(pattern, textwrap.dedent(block), re.M)


def matches(expected, output):
    chunks = (re.escape(chunk.strip()) for chunk in expected.split("..."))
    return re.fullmatch(".*".join(chunks), output.strip(), re.S)


class Deployment(DaemonTestCase):
    timeout = 600

    def machines(self):
        addresses = dict(re.findall(r"^``(\w+)`` +([\d.]+) ", PAGE.read_text(), re.M))
        try:
            if os.geteuid():
                raise OSError("namespaces need root")
            for tool in ("curl", "ip", "openssl"):
                if not shutil.which(tool):
                    raise OSError(f"{tool} is not installed")
            return network(self, self.folder, addresses)
        except OSError as error:
            if os.environ.get("EDGED_REQUIRE_MININET"):
                raise
            raise unittest.SkipTest(f"cannot make machines: {error}") from error

    def type(self, machine, command, expected):
        """A command with an output to show is repeated, as the daemons may still be starting."""
        give_up_at = time.monotonic() + PATIENCE
        result = machine.run(command)
        while expected and not matches(expected, result.stdout) and time.monotonic() < give_up_at:
            time.sleep(0.5)
            result = machine.run(command)
        if not (matches(expected, result.stdout) if expected else result.returncode == 0):
            logs = "".join(log.read_text() for log in machine.logs.iterdir())
            self.fail(f"{machine.name}# {command}\n{result.stdout}\n{logs}")

    def test_the_page_takes_a_reader_from_one_machine_to_three(self):
        machines, typed = self.machines(), list(steps())
        self.assertEqual(len(typed), len(re.findall(r"^ +\w+# ", PAGE.read_text(), re.M)))
        for where, command, expected in typed:
            for machine in machines.values() if where == "all" else [machines[where]]:
                self.type(machine, command, expected)
        # A reload must not end a computer that is still starting.
        west = machines["west"]
        self.type(west, "systemctl restart edged-computer && systemctl reload edged-computer", "")
        self.type(west, 'cat "$LOGS/edged-computer.log"', "...reloaded; offering echo...")
        if shutil.which("systemd-analyze"):
            verdict = machines["hub"].run(
                "mount -t tmpfs none /run && systemd-analyze verify /etc/systemd/system/edged-*"
            )
            self.assertEqual(verdict.returncode, 0, verdict.stdout)
            self.assertNotIn("edged", verdict.stdout)
        for log in self.folder.glob("*-logs/*"):
            self.assertNotIn("Traceback", log.read_text())

    def test_making_credentials_again_keeps_those_that_exist(self):
        if not shutil.which("openssl"):
            raise unittest.SkipTest("openssl is not installed")

        def make(*hosts):
            command = [ROOT / "deploy" / "credentials.sh", self.folder, *hosts]
            return subprocess.run(command, capture_output=True).returncode

        def files():
            return {path: path.read_bytes() for path in self.folder.rglob("*") if path.is_file()}

        self.assertEqual(make("192.0.2.1"), 0)
        before = files()
        self.assertEqual(make("../elsewhere"), 1)
        self.assertEqual(make("192.0.2.1", "edge.example", "2001:db8::1"), 0)
        self.assertLess(before.items(), files().items())
        self.assertEqual({path.stat().st_mode & 0o77 for path in files()}, {0})
