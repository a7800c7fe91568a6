"""After a kill or a full disk during a deploy, the old or the new version serves, whole.

EDGED_KILLS=50 tries fifty moments, and EDGED_FULL_DISKS=20 twenty sizes.
"""

import json
import os
import random
import subprocess
import time

from twisted.trial.unittest import SkipTest

from edged.deployment.archive import LARGE
from tests.support.daemons import PATIENCE, clean_environment, wait_until
from tests.support.deployments import EDGED, publish, python, write
from tests.system.test_up import UpTestCase, alive

FILES = 30
APP = """
import pathlib, tiny

def f(data):
    texts = [path.read_text() for path in pathlib.Path("data").iterdir()]
    return f"{len(texts)} {sum(map(len, texts))} {sorted({*' '.join(texts).split(), tiny.VERSION})}"
"""


class Crashes(UpTestCase):
    timeout = 3000

    def setUp(self):
        super().setUp()
        self.numbers = {}  # By what each version answers if it is whole.
        self.versions = {}

    def begin(self, number):
        """Each version has its own small files, large file and package, and one shared file."""
        publish(self.folder / "index", "tiny", str(number))
        texts = [f"{number:1000}"] * FILES + [f"{number:{LARGE}}", " "]
        files = {f"data/{index}": text for index, text in enumerate(texts)}
        files["requirements.txt"] = f"-i {(self.folder / 'index').as_uri()}\ntiny=={number}"
        folder = write(self.folder / "app", files | {"edged.toml": python(), "app.py": APP})
        self.numbers[f"{len(texts)} {sum(map(len, texts))} ['{number}']"] = number
        command = subprocess.Popen(
            [*EDGED, "deploy", folder],
            env=clean_environment(EDGED_CONTROLLER=self.at["controller"]),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.enterContext(command)
        self.addCleanup(command.kill)
        self.versions[command.stdout.readline().split()[1].rstrip(":")] = number
        return command

    def serving(self):
        """The version that is listed, once it answers. Any answer meanwhile must be whole."""

        def settled():
            [row] = json.loads(self.edged("list", "--json"))["lambdas"]
            listed, answer = self.versions[row["version"][:12]], self.answer()
            return answer and self.numbers[answer] == listed and listed

        return wait_until(settled, "the listed version to answer")

    def restart_after_a_kill(self):
        watcher = self.named().parent()
        tree = [watcher, *watcher.children(recursive=True)]
        for process in tree[:2]:
            process.kill()
        wait_until(lambda: not alive(tree), "the daemons to end")
        self.up()

    def test_a_kill_at_any_moment(self):
        self.up()
        command, began = self.begin(1), time.monotonic()
        self.assertEqual(command.wait(4 * PATIENCE), 0)
        length, old = time.monotonic() - began, 1
        kills, chance = int(os.environ.get("EDGED_KILLS", 3)), random.Random(1)
        for number in range(2, 2 + kills):
            command = self.begin(number)
            time.sleep(length * (number - 2 + chance.random()) / kills)
            if number % 3:
                self.restart_after_a_kill()
            else:
                command.kill()
            allowed = (old, number) if command.wait(PATIENCE) else (number,)
            old = self.serving()
            self.assertIn(old, allowed)
        self.assertEqual(self.begin(number).wait(4 * PATIENCE), 0)
        self.assertEqual(self.serving(), number)
        self.assertNotIn("Traceback", self.log())

    def test_a_disk_that_fills_at_any_moment(self):
        self.state.mkdir()
        mount = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", self.state]
        if subprocess.run(mount, capture_output=True).returncode:
            raise SkipTest("this needs the right to mount")
        self.addCleanup(subprocess.run, ["umount", "--lazy", self.state])
        self.addCleanup(self.edged, "down")
        self.up()
        self.assertEqual(self.begin(1).wait(4 * PATIENCE), 0)
        old, filler = 1, self.state / "filler"
        tries = int(os.environ.get("EDGED_FULL_DISKS", 2))
        for number in range(2, 2 + tries):
            disk = os.statvfs(self.state)
            room = int(3.3 * LARGE * (number - 1.5) / tries)  # A deploy needs about that much.
            filler.write_bytes(bytes(disk.f_bavail * disk.f_frsize - room))
            command = self.begin(number)
            said = command.communicate(timeout=4 * PATIENCE)[0]
            if command.returncode or room < LARGE:
                self.assertRegex(said, "No space left on device")
            before, old = old, self.serving()
            self.assertIn(old, (before, number) if command.returncode else (number,))
            filler.unlink()
        self.restart_after_a_kill()
        self.assertEqual(self.serving(), old)
        self.assertEqual(self.begin(number).wait(4 * PATIENCE), 0)
        self.assertEqual(self.serving(), number)
