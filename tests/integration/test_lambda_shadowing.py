"""Users' files that would break a worker or a server: standard names, and Windows line ends."""

import subprocess

from twisted.trial.unittest import TestCase

from edged.calls import Code, Http
from edged.system import process_tree
from tests.support.deployments import python, write
from tests.support.lambdas import call, made, scratch_folder

UNUSED = "json traceback inspect asyncio urllib signal struct mmap ast linecache tokenize typing"
APP = """
import edged, token

def plain(request: edged.Request, unused=None):
    return {"said": request.json()["say"], "q": request.query["q"], "token": token.MINE}

async def f(request: edged.Request):
    return plain(request)
"""


class Shadowing(TestCase):
    async def test_the_worker_gets_the_standard_modules_and_the_function_its_own(self):
        for place, function in (("", "f"), ("src/", "plain")):
            files = {f"{place}{name}.py": "raise SystemExit(9)" for name in UNUSED.split()}
            files |= {f"{place}token.py": "MINE = 7", "app.py": APP}
            config = python(extra="workers = 1").replace("app:f", f"app:{function}")
            folder = write(scratch_folder(self), files | {"c.toml": config})
            lines = []
            variables = {"PYTHONPATH": str(folder / "src")}
            pool = made(
                self, folder / "c.toml", folder=folder, variables=variables, on_line=lines.append
            )
            await pool.start()
            http = Http(b"POST", b"?q=%41")
            answer = await call(pool, b'{"say": 1}', http=http)
            self.assertEqual(bytes(answer.output), b'{"said": 1, "q": "A", "token": 7}')
            answer = await call(pool, b"{}", http=http)
            self.assertEqual(answer.code, Code.FAILED)
            self.assertIn("raised KeyError", answer.message)
            self.assertIn('request.json()["say"]', "".join(lines))
            self.assertEqual((await call(pool, b"{", http=http)).code, Code.BAD_INPUT)

    def test_a_script_from_windows_is_named_as_the_cause(self):
        script = scratch_folder(self) / "run.sh"
        script.touch(0o755)
        for text, words, named in (
            (b"#!/bin/sh\r\ntrue\r\n", ["./run.sh"], True),
            (b"#!/usr/bin/env sh\r\ntrue\r\n", ["./run.sh"], True),
            (b"\xef\xbb\xbf#!/bin/sh\ntrue\n", ["./run.sh"], True),
            (b"true\r\n", ["sh", "run.sh"], True),
            (b"#!/bin/sh\nfalse\n", ["./run.sh"], False),
        ):
            script.write_bytes(text)
            ran = subprocess.run(process_tree.command(words, script.parent), capture_output=True)
            self.assertNotEqual(ran.returncode, 0)
            self.assertEqual(b"run.sh was saved on Windows" in ran.stderr, named, text)

    def test_a_program_that_linux_cannot_run_is_told_why(self):
        script = scratch_folder(self) / "run"
        script.touch(0o755)
        for text, cause in (
            (b"#!/home/me/.venv/bin/python\n", b"names '/home/me/.venv/bin/python', which cannot"),
            (b"true\n", b"needs a first line"),
            (b"\x7fELF" + bytes(60), b"another kind of machine"),
        ):
            script.write_bytes(text)
            command = process_tree.command(["./run"], script.parent)
            self.assertIn(cause, subprocess.run(command, capture_output=True).stderr)
