"""The operator's tutorial, followed as it is written."""

import re
import shutil
import subprocess

from twisted.trial.unittest import SkipTest

from tests.support.daemons import OWN_TRACEBACK, ROOT, DaemonTestCase
from tests.support.manual import Reader, blocks
from tests.support.outside import fetch_embedding_model


class TutorialTests(DaemonTestCase):
    timeout = 600

    def test_it_serves_updates_and_watches_the_model(self):
        if not shutil.which("curl"):
            raise SkipTest("curl is not installed")
        fetch_embedding_model()
        checkout, work = self.folder / "edged", self.folder / "edged-tutorial"
        shutil.copytree(ROOT / "examples", checkout / "examples")
        reader = Reader(self, checkout)
        stop = f"cd {work} && {{ kill $(cat second.pid); edged down; }}"
        self.addCleanup(subprocess.run, stop, shell=True, env=reader.env, capture_output=True)

        printed = "".join(reader.follow(blocks("docs/tutorial-operator.rst")))

        versions = re.findall(r"embed is at version (\w+)", printed)
        first, updated, rolled_back = versions
        self.assertEqual(first, rolled_back)
        self.assertNotEqual(first, updated)
        precise, short = re.findall(r"^\[.*", printed, re.M)
        self.assertRegex(precise, r"\.\d{6}")
        self.assertNotRegex(short, r"\.\d{3}")
        puppy, taxes = map(float, re.findall(r"^(\S+) .*\(answered by", printed, re.M)[:2])
        self.assertGreater(puppy, taxes + 0.4)
        self.assertRegex(printed, r"computer \w+ ModuleNotFoundError")
        self.assertIn('edged_calls_total{code="OK"}', printed)
        self.assertTrue((work / "report.html").exists())
        for log in work.rglob("*.log"):
            self.assertNotRegex(log.read_text(), OWN_TRACEBACK)
