"""docs/api.rst against the code."""

import importlib
import re

from twisted.trial import unittest

from tests.support.daemons import ROOT


class ListedNames(unittest.SynchronousTestCase):
    def test_each_exists_and_no_exported_name_is_left_out(self):
        page = (ROOT / "docs/api.rst").read_text()
        rows = re.findall(r"^``(edged[\w.]*)``  (.*\n(?: .*\n)*)", page, re.M)
        self.assertIn("edged.client", dict(rows))
        for name, cell in rows:
            module, listed = importlib.import_module(name), set(re.findall(r"``(\w+)``", cell))
            self.assertEqual([each for each in listed if not hasattr(module, each)], [], name)
            self.assertEqual(set(getattr(module, "__all__", ())) - listed, set(), name)
