"""What uv really installs for each kind of project, from indexes that the tests make."""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from twisted.internet import reactor
from twisted.trial import unittest
from uv import find_uv_bin

from edged.computer.deployed.installing import install
from edged.deployment.disk import Disk
from edged.deployment.requirements import read_requirements
from edged.errors import EdgedError
from tests.support.deployments import publish, write

# A build backend that needs nothing from an index. Its package has one script.
BACKEND = """
import os, zipfile
def build_editable(folder, config_settings=None, metadata_directory=None):
    with zipfile.ZipFile(f"{folder}/app-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("app.pth", os.getcwd())
        for name, text in {
            "METADATA": "Metadata-Version: 2.1\\nName: app\\nVersion: 1",
            "WHEEL": "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any",
            "entry_points.txt": "[console_scripts]\\nserve = app:main",
            "RECORD": "",
        }.items():
            wheel.writestr(f"app-1.dist-info/{name}", text)
    return "app-1-py3-none-any.whl"
"""
BUILT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'


def project(*dependencies, more=""):
    head = '[project]\nname = "app"\nversion = "1"\n'
    return {"pyproject.toml": f"{head}dependencies = {list(dependencies)}\n{more}"}


class Environments(unittest.TestCase):
    """The machine's index has higher versions of `tiny` than the private one."""

    def setUp(self):
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory())).resolve()
        for version in ("1.0", "1.5", "9.0", "10.0rc1"):
            publish(self.root / "public", "tiny", version)
        publish(self.root / "public", "other", "1.0")
        publish(self.root / "private", "tiny", "0.5")
        self.public, self.private = ((self.root / name).as_uri() for name in ("public", "private"))
        machine = {"PATH": os.defpath, "HOME": str(self.root), "PIP_CONFIG_FILE": os.devnull}
        self.patch(os, "environ", machine | {"PIP_INDEX_URL": self.public})
        self.disk = Disk(self.root / "state")
        self.disk.claim()
        self.count, self.reports = 0, []

    def folder(self, files):
        self.count += 1
        return write(self.disk.folder / "versions" / str(self.count), files)

    async def environment(self, files):
        folder, draft = self.folder(files), self.disk.draft()
        wants = read_requirements(folder, folder.name)
        await install(wants, folder, draft, self.disk, reactor, self.reports.append)
        return draft.rename(self.root / f"environment{self.count}")

    async def installed(self, files):
        found = (await self.environment(files)).glob("lib/*/site-packages/*.dist-info")
        return " ".join(sorted(path.stem for path in found))

    async def refused(self, files, cause):
        try:
            self.fail(f"it installed {await self.installed(files)}")
        except EdgedError as error:
            self.assertRegex(str(error), cause)

    def locked(self, files, *flags):
        folder = write(Path(tempfile.mkdtemp(dir=self.root)), files)
        command = [find_uv_bin(), "lock", "-qn", f"--python={sys.executable}", *flags]
        subprocess.run(command, cwd=folder, check=True, env=os.environ)
        return files | {"uv.lock": (folder / "uv.lock").read_text()}

    async def test_a_lock_holds_whatever_the_machines_index_and_must_be_up_to_date(self):
        publish(self.root / "private", "other", "0.1")
        files = project("tiny", more='[dependency-groups]\ndev = ["other"]')
        files = self.locked(files, f"--default-index={self.private}")
        publish(self.root / "private", "tiny", "0.6")
        self.assertEqual(await self.installed(files | {"requirements.txt": "tiny"}), "tiny-0.5")
        await self.refused(files | project("tiny", "other"), "(?s)run `uv lock`.*to be updated")
        newer = files | {"uv.lock": files["uv.lock"].replace("0.5", "0.6")}
        versions = files, files | {"app.py": ""}, newer, files | {"uv.toml": "offline = true"}
        keys = [read_requirements(self.folder(each), str(self.count)).key for each in versions]
        self.assertEqual([keys.index(key) for key in keys], [0, 0, 2, 3])

    async def test_a_projects_index_is_not_outbid_by_the_machines(self):
        os.environ["PIP_EXTRA_INDEX_URL"] = self.public
        os.environ["PIP_FIND_LINKS"] = f"{self.public}/tiny"
        index = f'name = "own"\nurl = "{self.private}"\n'
        named = project("tiny", "other", more=f"[[tool.uv.index]]\n{index}")
        for files in (
            named,
            self.locked(named, f"--default-index={self.public}"),
            project("tiny", "other") | {"uv.toml": f"[[index]]\n{index}"},
            project("tiny", "other", more=f"[[tool.poetry.source]]\n{index}"),
        ):
            self.assertEqual(await self.installed(files), "other-1.0 tiny-0.5", files)
        os.environ["UV_DEFAULT_INDEX"] = self.public
        only = project("tiny", more=f"[[tool.uv.index]]\n{index}default = true")
        self.assertEqual(await self.installed(only), "tiny-0.5")

    async def test_a_project_that_names_no_index_follows_the_machines_rule(self):
        files = project("tiny", more="[tool.uv]")
        for name, expected in (("UV_INDEX", "tiny-0.5"), ("PIP_EXTRA_INDEX_URL", "tiny-9.0")):
            os.environ[name] = self.private
            self.assertEqual(await self.installed(files), expected)

    async def test_settings_and_a_workspace_above_the_state_folder_have_no_effect(self):
        locked = self.locked(project("tiny"), f"--default-index={self.public}")
        workspace = '[tool.uv.workspace]\nmembers = ["state/versions/*"]'
        above = f'[[index]]\nurl = "{self.private}"'
        write(self.root, {"uv.toml": above, "pyproject.toml": workspace, ".python-version": "3.1"})
        for files in ({"requirements.txt": "tiny"}, project("tiny"), locked):
            self.assertEqual(await self.installed(files), "tiny-9.0", files)

    async def test_requirements_mean_what_they_mean_to_pip(self):
        wheel = self.root / "public/tiny/tiny-1.0-py3-none-any.whl"
        hashed = f"tiny==1.0 \\\n --hash=sha256:{hashlib.sha256(wheel.read_bytes()).hexdigest()}"
        for text, expected in {
            "--pre\ntiny": "tiny-10.0rc1",
            f"--extra-index-url {self.private}\ntiny": "tiny-9.0",
            hashed: "tiny-1.0",
        }.items():
            self.assertEqual(await self.installed({"requirements.txt": text}), expected)
        await self.refused({"requirements.txt": f"{hashed}\nother==1.0"}, "must have a hash")
        for name in ("PIP_EXTRA_INDEX_URL", "UV_DEFAULT_INDEX", "UV_INDEX"):
            os.environ[name] = self.public
        write(self.root, {".config/uv/uv.toml": f'[[index]]\nurl = "{self.public}"'})
        nested = {"requirements.txt": "-r in/a.txt", "in/a.txt": f"-i {self.private}\ntiny"}
        self.assertEqual(await self.installed(nested), "tiny-0.5")

    async def test_the_machines_constraints_hold_beside_hashes(self):
        wheel = self.root / "public/tiny/tiny-1.0-py3-none-any.whl"
        hashed = f"tiny==1.0 --hash=sha256:{hashlib.sha256(wheel.read_bytes()).hexdigest()}"
        os.environ["PIP_CONSTRAINT"] = str(self.root / "limits.txt")
        write(self.root, {"limits.txt": "tiny<2\nunused<3"})
        self.assertEqual(await self.installed({"requirements.txt": hashed}), "tiny-1.0")
        await self.refused({"requirements.txt": f"{hashed}\nother==1.0"}, "must have a hash")
        write(self.root, {"limits.txt": "tiny>1"})
        await self.refused({"requirements.txt": hashed}, "tiny>1")

    async def test_a_projects_own_package_is_installed_with_its_scripts(self):
        code = {"backend.py": BACKEND, "app.py": "import tiny\ndef main(): print(tiny.VERSION)"}
        files = project("tiny<2", more=f'scripts = {{ serve = "app:main" }}\n{BUILT}') | code
        for more in ({}, {"requirements.txt": "tiny<2"}, self.locked(files, "-i", self.public)):
            script = await self.environment(files | more) / "bin/serve"
            self.assertEqual(subprocess.check_output([script]), b"1.5\n")
        self.assertNotEqual(*(read_requirements(self.folder(files), v).key for v in "12"))
        await self.refused(files | {"backend.py": "1 / 0"}, "(?s)the package of.*ZeroDivision")
        self.assertEqual(await self.installed(project("tiny", more=BUILT)), "tiny-9.0")
        self.assertIn("Warning: its modules are used from the folder", self.reports[-1])

    async def test_poetrys_ranges_and_lock_hold(self):
        head = f"{BUILT}[tool.poetry]\npackage-mode = false\n"
        table = '[tool.poetry.dependencies]\npython = "^3.9"\ntiny = "^1.0"\n'
        table += 'other = { version = "*", optional = true }\nold = { python = "<3.9" }'
        files = {"pyproject.toml": head + table}
        self.assertEqual(await self.installed(files), "tiny-1.5")
        lock = {"poetry.lock": '[[package]]\nname = "tiny"\nversion = "1.0"'}
        self.assertEqual(await self.installed(files | lock), "tiny-1.0")
        self.assertEqual(await self.installed(project("tiny", more=head) | lock), "tiny-1.0")
        await self.refused(project("tiny>1", more=head) | lock, "tiny==1.0")
        self.assertEqual([line for line in self.reports if "Warning" in line], [])

    async def test_the_daemons_python_is_used_if_it_fits_and_never_one_too_old(self):
        fits = project(more='requires-python = ">=3.8"') | {".python-version": "3.99"}
        python = await self.environment(fits) / "bin/python"
        self.assertEqual(python.resolve(), Path(sys.executable).resolve())
        for wanted in (">=3.99", "<3.9"):
            files = project(more=f'requires-python = "{wanted}"') | {"requirements.txt": "tiny"}
            await self.refused(files, f"no environment can be made with Python {wanted}: put one")
