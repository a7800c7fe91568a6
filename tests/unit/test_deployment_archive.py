"""What goes into a version, and what may come out of an archive."""

import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial import unittest

from edged.deployment import archive
from edged.deployment.blobs import Blobs
from edged.deployment.disk import Disk
from edged.deployment.packing import pack
from edged.errors import EdgedError
from tests.support.deployments import write

MANIFEST = '[lambdas.echo]\nkind = "echo"\n'


class FolderTestCase(unittest.TestCase):
    def setUp(self):
        self.root = Path(tempfile.mkdtemp()).resolve()
        self.addCleanup(shutil.rmtree, self.root)
        self.archive = self.root / "archive"
        self.blobs = Blobs(Disk(self.root / "state"))

    def folder(self, files, name="app"):
        return write(self.root / name, {"edged.toml": MANIFEST} | files)

    def packed_files(self, folder, secrets=()):
        pack(folder, self.archive, secrets)
        with tarfile.open(self.archive) as tar:
            return {entry.name for entry in tar if not entry.isdir()} - {"edged.toml"}

    def unpacked(self, earlier=None):
        target = Path(tempfile.mkdtemp(dir=self.root))
        archive.unpack(self.archive, target, self.blobs, earlier)
        return target


class Packing(FolderTestCase):
    def version(self, folder):
        return pack(folder, self.archive).version

    def test_a_version_is_named_by_names_contents_and_executable_bits_alone(self):
        files = {"a.py": "1", "d/b": "2"}
        first = self.version(self.folder(files))
        other = self.folder(files | {"__pycache__/a.pyc": "", ".edged/.gitignore": "*"}, "other")
        os.utime(other / "a.py", (0, 0))
        (other / "a.py").chmod(0o600)
        self.assertEqual(self.version(other), first)
        seen = {first}
        for change in (
            lambda: (other / "a.py").chmod(0o700),
            lambda: (other / "a.py").write_text("2"),
            lambda: (other / "d" / "b").rename(other / "d" / "c"),
            lambda: (other / "large").write_bytes(bytes(archive.LARGE)),
            lambda: (other / "large").write_bytes(b"x" * archive.LARGE),
        ):
            change()
            seen.add(self.version(other))
        self.assertEqual(len(seen), 6)

    def test_git_environments_records_and_tokens_are_left_out(self):
        names = [".git/HEAD", "lib/.git", "any/pyvenv.cfg", "any/lib/x.py", "c/conda-meta/h"]
        names += ["controller.db-wal", "my.token", "venv/own.py", "data.db"]
        folder = self.folder(dict.fromkeys(names, ""))
        os.mkfifo(folder / "pipe")
        self.assertEqual(
            self.packed_files(folder, [folder / "my.token"]), {"venv/own.py", "data.db"}
        )

    def test_the_rules_of_the_repository_above_hold_unless_they_ignore_the_whole_folder(self):
        write(self.root, {".git/HEAD": "", ".gitignore": ".env\n/app/b\nbuild/\n*.toml\n"})
        files = dict.fromkeys([".env", "a", "b"], "")
        self.assertEqual(self.packed_files(self.folder(files)), {"a"})
        self.assertEqual(self.packed_files(self.folder(files, "build/app")), set(files))

    def test_a_gitignore_from_windows_is_read(self):
        folder = self.folder({"a": "", "b": "", "c": ""})
        self.git(folder, "init")
        for encoding in ("utf-8-sig", "utf-16"):
            (folder / ".gitignore").write_bytes("a\r\nb\r\n".encode(encoding))
            self.assertEqual(self.packed_files(folder), {".gitignore", "c"})

    def test_it_leaves_out_what_git_does(self):
        if not shutil.which("git"):
            raise unittest.SkipTest("git is not installed")
        names = ["a", "b.log", "#c", "e ", "d/a", "d/b.log", "d/d/a", "d/f/b.log", "f/d/a", "f/*"]
        folder = self.folder(dict.fromkeys(names, ""))
        # The repository lies elsewhere, so that our own rules are what is tested.
        git = ["git", "-c", "core.excludesFile=", "-C", folder, "--git-dir=../git", "--work-tree=."]
        subprocess.run([*git, "init", "-q"], check=True)
        parts = ["a", "d", "f", "*", "**", "*.log", "?", "[a-d]", "[^a]", "[[:alpha:]]"]
        parts += ["\\#c", "#c", "\\*", "e\\ ", "a ", "b*"]
        rule = st.tuples(
            st.sampled_from(["", "", "!", "/", "!/"]),
            st.lists(st.sampled_from(parts), min_size=1, max_size=3).map("/".join),
            st.sampled_from(["", "", "/"]),
        ).map("".join)
        rules = st.lists(rule, max_size=4).map("\n".join)

        @settings(max_examples=80, deadline=None, derandomize=True, database=None)
        @given(rules, rules)
        def agrees(top, nested):
            write(folder, {".gitignore": top, "d/.gitignore": nested})
            listed = subprocess.check_output([*git, "ls-files", "-oz", "--exclude-standard"])
            expected = set(listed.decode().split("\0")) - {"", "edged.toml"}
            self.assertEqual(self.packed_files(folder), expected)

        agrees()

    def git(self, folder, *words):
        subprocess.run(["git", "-C", folder, *words], check=True, capture_output=True)

    def test_tracked_files_stay_and_gits_other_rules_hold_in_nested_repositories_too(self):
        names = [".env", "a.log", "b.log", "out/a", "out/b", "mine.bak", "lib/a", "lib/local"]
        folder = self.folder(dict.fromkeys(names, "") | {".gitignore": "*.log\nout/"})
        for repository in (self.root, folder / "lib"):
            self.git(repository, "init")
            write(repository, {".git/info/exclude": ".env\nlocal"})
        write(self.root, {"global": "*.bak"})
        self.git(self.root, "config", "core.excludesFile", self.root / "global")
        self.git(folder, "add", "-f", "a.log", "out/a")
        self.assertEqual(self.packed_files(folder), {".gitignore", "a.log", "out/a", "lib/a"})
        self.assertEqual(pack(folder, self.archive).warnings, [])
        with mock.patch.dict(os.environ, PATH="/none"):
            self.assertEqual(self.packed_files(folder), {".gitignore", *names[5:], ".env"})
            self.assertIn("git cannot list", pack(folder, self.archive).warnings[0])

    def test_large_ignored_files_are_named_until_they_are_included(self):
        large = dict.fromkeys(["w/a.onnx", "w/d/b.bin", ".cache/c"], "x" * archive.LARGE)
        folder = self.folder(large | {".gitignore": "w\n.*", "w/small": ""})
        for _ in ("with no repository", "with one"):
            write(folder, {"edged.toml": MANIFEST})
            [warning] = pack(folder, self.archive).warnings
            self.assertRegex(warning, r"left out: w/a.onnx \(1.* MB\), w/d/b.bin \(1.* MB\);")
            write(folder, {"edged.toml": f'include = ["w/*.onnx", "w/d"]\n{MANIFEST}'})
            self.assertEqual(self.packed_files(folder), {"w/a.onnx", "w/d/b.bin"})
            self.assertEqual(pack(folder, self.archive).warnings, [])
            self.assertTrue(archive.inspect(self.archive).lambdas)
            self.git(folder, "init")
        for pattern, cause in {"../a": "within", "/a": "within", "no": "matches 'no'"}.items():
            write(folder, {"edged.toml": f'include = ["{pattern}"]\n{MANIFEST}'})
            self.assertIn(cause, str(self.assertRaises(EdgedError, pack, folder, self.archive)))

    def test_secrets_that_are_packed_are_named(self):
        mark = "-----BEGIN OPENSSH PRIVATE KEY-----"
        files = dict.fromkeys([".env", ".env.example", "d/.env.local"], "")
        files |= {"id": f"{mark}\r\nabcdefgh", "k.json": f"{mark}\\nabcdefgh", "a.py": repr(mark)}
        [warning] = pack(self.folder(files), self.archive).warnings
        self.assertIn("secrets: .env, d/.env.local, id, k.json;", warning)

    def test_the_archive_is_what_tarfile_would_write(self):
        folder = self.folder({"a": "x" * 513, "d/é": "", "n" * 100: "", "n" * 101: "y"})
        (folder / "a").chmod(0o755)
        pack(folder, self.archive)
        copy = io.BytesIO()
        with tarfile.open(self.archive) as ours, tarfile.open(fileobj=copy, mode="w") as theirs:
            for member in ours:
                theirs.addfile(member, ours.extractfile(member))
        self.assertEqual(copy.getvalue(), self.archive.read_bytes())

    def test_a_version_shares_only_its_unchanged_files_with_an_earlier_one(self):
        files = dict.fromkeys(["same", "edited", "cut", "mode", "overwritten"], "ab")
        pack(self.folder(files), self.archive)
        earlier = write(self.unpacked(), {"overwritten": "xy"})
        files |= {"edited": "ac", "cut": "a", "new": ""}
        (self.folder(files) / "mode").chmod(0o755)
        pack(self.root / "app", self.archive)
        later = self.unpacked(earlier)
        self.assertEqual({name: (later / name).read_text() for name in files}, files)
        self.assertEqual([name for name in files if (later / name).stat().st_nlink > 1], ["same"])

    def test_files_modes_links_and_odd_names_come_back(self):
        odd = os.fsdecode(b"caf\xe9 " + b"n" * 200)
        folder = self.folder({"bin/run": "#!/bin/sh", odd: "x", "é/a": "y"})
        (folder / "bin" / "run").chmod(0o4755)
        (folder / "empty").mkdir()
        (folder / "bin" / "relative").symlink_to("../é/a")
        (folder / "absolute").symlink_to(folder / "é")
        pack(folder, self.archive)
        copy = self.unpacked()
        shutil.rmtree(folder)
        self.assertEqual((copy / "bin" / "run").stat().st_mode & 0o7100, 0o100)
        self.assertEqual((copy / odd).stat().st_mode & 0o111, 0)
        self.assertTrue((copy / "empty").is_dir())
        texts = [(copy / name).read_text() for name in (odd, "bin/relative", "absolute/a")]
        self.assertEqual(texts, ["x", "y", "y"])

    def test_a_link_out_of_the_folder_is_refused_by_name(self):
        folder = self.folder({})
        (folder / "model").symlink_to("../elsewhere")
        error = self.assertRaises(EdgedError, pack, folder, self.archive)
        self.assertIn("model is a link to", str(error))

    def test_a_folder_past_the_limit_is_refused_before_anything_is_read(self):
        folder = self.folder({"model": ""})
        os.truncate(folder / "model", archive.MAX_SIZE)
        error = self.assertRaises(EdgedError, pack, folder, self.archive)
        self.assertIn("the limit is 4 GB; its largest file is model", str(error))
        self.assertFalse(self.archive.exists())


def entry(name, kind=tarfile.REGTYPE, link="", **headers):
    made = tarfile.TarInfo(name)
    made.type, made.linkname, made.pax_headers = kind, link, headers
    return made


class Unpacking(FolderTestCase):
    def write_archive(self, entries):
        with tarfile.open(self.archive, "w", format=tarfile.PAX_FORMAT) as tar:
            manifest = entry("edged.toml")
            manifest.size = len(MANIFEST)
            tar.addfile(manifest, io.BytesIO(MANIFEST.encode()))
            for each in entries:
                tar.addfile(each)

    def test_nothing_is_written_or_linked_outside_the_folder(self):
        link, folder, blob = tarfile.SYMTYPE, tarfile.DIRTYPE, archive.BLOB_KEY
        for entries in (
            [entry("../escaped")],
            [entry(f"{self.root}/escaped")],
            [entry("d", folder), entry("d/../../escaped")],
            [entry("l", link, "..")],
            [entry("l", link, str(self.root))],
            [entry("l", link, "."), entry("l/escaped")],
            [entry("l", link, "."), entry("m", link, "l/..")],
            [entry("l", link, "escaped"), entry("l")],
            [entry("h", tarfile.LNKTYPE, "../archive")],
            [entry("device", tarfile.CHRTYPE)],
            [entry("b", **{blob: "../../archive", archive.SIZE_KEY: "1"})],
            [entry("b", **{blob: "0" * 64, archive.SIZE_KEY: str(archive.MAX_SIZE)})],
            [entry("sparse", **{"GNU.sparse.map": "0,0", "GNU.sparse.size": "9"})],
            [entry("long", comment="x" * 20_000)],
        ):
            self.write_archive(entries)
            self.assertRaises(EdgedError, archive.inspect, self.archive)
            self.assertRaises(EdgedError, self.unpacked)
            self.assertEqual(list(self.root.rglob("escaped")), [])

    def test_a_damaged_archive_is_refused_or_read(self):
        pack(self.folder({"d/" + "a" * 200: "text"}), self.archive)
        sound = self.archive.read_bytes()

        @settings(max_examples=200, deadline=None, derandomize=True, database=None)
        @given(st.integers(0, 4096), st.binary(max_size=8), st.integers(0, len(sound)))
        def survives(place, noise, length):
            self.archive.write_bytes((sound[:place] + noise + sound[place + len(noise) :])[:length])
            try:
                self.assertTrue(archive.inspect(self.archive).lambdas)
            except EdgedError as error:
                self.assertRegex(str(error), "archive|edged.toml")

        survives()
