"""Which versions share an environment, and how pip's settings reach uv."""

import os
import tempfile
from pathlib import Path

from twisted.trial import unittest

from edged.deployment.pip_settings import uv_settings
from edged.deployment.requirements import read_requirements
from tests.support.deployments import write


class Settings(unittest.TestCase):
    def folder(self, files):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        return write(Path(folder.name), files)

    def key(self, text, file="requirements.txt", version="1"):
        return read_requirements(self.folder({file: text}), version).key

    def test_equal_requirements_share_a_key_however_they_are_written(self):
        key = self.key("my-lib==1.0\nb[x]>=2,<3\n")
        self.assertEqual(
            key, self.key("# Why\r\nb[x] >= 2, <3  # why\r\n\r\nMy_Lib==1.0", version="2")
        )
        project = '[project]\nname = "p"\ndependencies = ["b[x]>=2,<3", "my-lib==1.0"]'
        self.assertEqual(key, self.key(project, "pyproject.toml", "3"))
        self.assertNotEqual(key, self.key("my-lib==1.1\nb[x]>=2,<3\n"))
        self.assertEqual(self.key(""), self.key("[tool.ruff]", "pyproject.toml", "2"))

    def test_requirements_that_name_files_are_never_shared(self):
        for line in (
            "-r more.txt",
            "-e .",
            "./lib",
            "a-1-py3-none-any.whl",
            "-f wheels",
            "a @ file:a",
        ):
            self.assertNotEqual(self.key(line), self.key(line, version="2"), line)
        for line in ("-i https://h/simple", "a @ https://h/a.whl", "a==1 \\\n --hash=sha256:0"):
            self.assertEqual(self.key(line), self.key(line, version="2"), line)
        dynamic = '[project]\ndynamic = ["dependencies"]'
        self.assertNotEqual(*(self.key(dynamic, "pyproject.toml", version) for version in "12"))

    def test_pips_files_and_variables_apply_in_pips_order(self):
        home = self.folder(
            {
                "shared/pip/pip.conf": "[global]\nindex-url = http://a\nproxy = p\nno_index = yes",
                ".config/pip/pip.conf": "[install]\nindex-url = http://u:50%25@b\n"
                "[global]\nindex-url = http://c\ntimeout = 5\n"
                "extra-index-url =\n  http://d\n  file:///absent\n  http://e\n",
            }
        )
        environ = {"HOME": str(home), "XDG_CONFIG_DIRS": str(home / "shared")}
        environ |= {"PIP_DEFAULT_TIMEOUT": "7.5", "PIP_FIND_LINKS": f"{home} /absent"}
        flags, variables = uv_settings(environ)
        self.assertIn("--no-index", flags)
        expected = {
            "UV_INDEX_URL": "http://u:50%25@b",
            "UV_EXTRA_INDEX_URL": "http://d http://e",
            "UV_FIND_LINKS": home.as_uri(),
            "UV_HTTP_TIMEOUT": "7",
            "HTTPS_PROXY": "p",
        }
        self.assertEqual({key: variables.get(key) for key in expected}, expected)
        for more in ({"UV_DEFAULT_INDEX": "http://own"}, {"PIP_CONFIG_FILE": os.devnull}):
            self.assertNotIn("UV_INDEX_URL", uv_settings(environ | more)[1])

    def test_poetrys_ranges_become_standard_ones(self):
        for written, expected in {
            '"^1.2.3"': "a>=1.2.3,<2",
            '"^0.2.3"': "a>=0.2.3,<0.3",
            '"^0.0"': "a>=0.0,<0.1",
            '"^2.0.0b1"': "a>=2.0.0b1,<3",
            '"~1.2.3"': "a>=1.2.3,<1.3",
            '"~1"': "a>=1,<2",
            '"1.2.*"': "a==1.2.*",
            '">= 1.2, < 1.5"': "a>=1.2,<1.5",
            '{ version = "*", extras = ["x"], python = "<3.12" }': "a[x] ; python_version < '3.12'",
            '{ git = "https://h/a.git", tag = "v1" }': "a @ git+https://h/a.git@v1",
        }.items():
            folder = self.folder({"pyproject.toml": f"[tool.poetry.dependencies]\na = {written}"})
            self.assertEqual(read_requirements(folder, "1").texts["-r"], expected)
