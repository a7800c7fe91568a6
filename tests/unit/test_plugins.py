"""The one loader of users' code."""

import sys

from edged.errors import EdgedError
from edged.system import plugins
from tests.support.scenarios import LabTestCase


class Loading(LabTestCase):
    def load(self, target):
        self.addCleanup(sys.modules.pop, "users_plugin", None)
        with plugins.modules_from(self.folder):
            return plugins.load(target)

    def test_a_name_may_be_nested_and_follow_a_dot(self):
        self.write("users_plugin.py", "class Outer:\n    inner = 7\n")
        self.assertEqual(self.load("users_plugin:Outer.inner"), 7)
        self.assertEqual(self.load("users_plugin.Outer").inner, 7)
        self.assertNotIn(str(self.folder), sys.path)

    def test_a_module_that_exits_is_an_ordinary_error(self):
        self.write("users_plugin.py", "raise SystemExit(3)\n")
        error = self.assertRaises(EdgedError, self.load, "users_plugin:anything")
        self.assertIn("cannot import users_plugin: SystemExit: 3", str(error))
