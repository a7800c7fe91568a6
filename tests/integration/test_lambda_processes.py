"""What every lambda's processes get: a reaper for their tree, their `env`, and a log."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.computer.env import Environment, parse_env
from edged.computer.workers import output_log
from edged.errors import EdgedError
from edged.files.settings import parse_toml
from edged.system import process_tree

# A plain child, and an orphan with a session of its own and no environment.
FAMILY = "sleep 60 & echo $!; (setsid env -i sleep 60 & echo $!); echo $$; read line; exit 3"


def end_if_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()


def is_gone(process):
    give_up_at = time.monotonic() + 20
    try:
        while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < give_up_at:
            time.sleep(0.01)
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Trees(SynchronousTestCase):
    def start(self, command):
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.addCleanup(process.__exit__, None, None, None)
        return process, [psutil.Process(int(process.stdout.readline())) for _ in range(3)]

    def test_the_tree_is_gone_when_the_reaper_is_and_it_ends_as_the_child_did(self):
        endings = [
            (lambda reaper, child: reaper.stdin.close(), 3),
            (lambda reaper, child: reaper.send_signal(process_tree.END), -signal.SIGKILL),
            (lambda reaper, child: reaper.terminate(), -signal.SIGTERM),
            (lambda reaper, child: child.send_signal(signal.SIGSEGV), -signal.SIGSEGV),
        ]
        for end, status in endings:
            reaper, family = self.start(
                process_tree.command(["sh", "-c", f"ulimit -c 0; {FAMILY}"])
            )
            end(reaper, family[-1])
            self.assertEqual(reaper.wait(20), status)
            self.assertEqual([process for process in family if process.is_running()], [])

    def test_the_tree_ends_when_the_daemon_is_killed(self):
        code = (
            "import subprocess, sys; from edged.system import process_tree as tree; "
            "subprocess.run(tree.command(sys.argv[1:]))"
        )
        daemon, family = self.start([sys.executable, "-c", code, "sh", "-c", FAMILY])
        family.append(family[-1].parent())
        daemon.kill()
        self.assertTrue(all(map(is_gone, family)))

    def test_a_killed_reaper_takes_its_child_and_a_sweep_its_group(self):
        reaper, (helper, orphan, child) = self.start(process_tree.command(["sh", "-c", FAMILY]))
        self.addCleanup(end_if_alive, orphan)  # It may not have left the group yet.
        reaper.kill()
        reaper.wait()
        self.assertTrue(is_gone(child))
        process_tree.sweep(reaper.pid)
        self.assertTrue(is_gone(helper))

    def test_a_program_runs_in_its_folder_or_says_why_not(self):
        self.assertEqual(subprocess.check_output(process_tree.command(["pwd"], "/usr")), b"/usr\n")
        ended = subprocess.run(process_tree.command(["./absent"], "/usr"), capture_output=True)
        self.assertEqual(ended.returncode, 127)
        self.assertEqual(ended.stderr, b"cannot run ./absent in /usr: No such file or directory\n")


class Envs(SynchronousTestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def parse(self, table):
        return parse_env(parse_toml(f"env = {table}", self.folder / "c.toml"))

    def test_values_are_text_or_come_from_files(self):
        self.patch(os, "environ", {"HOME": "/h", "A": "old", "EDGED_NODE_TOKEN": "t"})
        env = self.parse('{ A = "a", N = 2, B = true, KEY = { file = "key" } }')
        (self.folder / "key").write_bytes(b"\xef\xbb\xbfhunter\\2\r\n")
        first = env.read()
        expected = {"HOME": "/h", "A": "a", "N": "2", "B": "true", "KEY": "hunter\\2"}
        self.assertEqual(first.variables(), expected)
        self.assertEqual(first.redact(r"a hunter\2 'hunter\\2'"), "a [secret] '[secret]'")
        self.assertNotIn("hunter", repr((env, first)))
        self.assertEqual(env.read(), first)
        (self.folder / "key").write_text("another")
        self.assertNotEqual(env.read(), first)

    def test_errors_name_the_cause_and_no_value(self):
        os.mkfifo(self.folder / "pipe")
        for table, cause in {
            '"K=hunter2"': "expected a table",
            '{ "K=hunter2" = "" }': "a name is made of",
            '{ K = ["hunter2"] }': "env.K: expected text",
            '{ K = "hunter2\\u0000" }': "no zero byte",
            '{ K = { fil = "hunter2" } }': "did you mean 'file'",
            '{ K = { file = "absent" } }': "absent: No such file",
            '{ K = { file = "pipe" } }': "not a plain file",
        }.items():
            error = str(self.assertRaises(EdgedError, lambda t=table: self.parse(t).read()))
            self.assertIn(cause, error)
            self.assertNotIn("hunter2", error)


class Printed(SynchronousTestCase):
    def setUp(self):
        self.clock, self.lines = Clock(), []
        environment = Environment(secrets=("hunter2",))
        self.output_log = output_log.OutputLog("f", environment, self.clock, self.lines.append)

    def test_a_secret_is_hidden_across_reads_and_where_a_line_is_cut(self):
        for data in (b"  a hun", b"ter2\r\n\n\x1b\xff\n" + b"x" * 996 + b"hunter2"):
            self.output_log.feed(data)
        self.output_log.flush()
        self.assertEqual(self.lines, ["  a [secret]", " \ufffd", "x" * 996 + "[sec"])

    def test_a_flood_is_cut_for_a_while_but_its_last_lines_are_known(self):
        logged = []
        self.patch(output_log.log, "observer", lambda event: logged.append(event["line"]))
        for number in range(3000):
            self.output_log.feed(b"%d\n" % number)
        self.assertEqual(logged[:-1], list(map(str, range(output_log.LINES))))
        self.assertIn("dropped", logged[-1])
        self.assertEqual(self.lines[-1], "2999")
        self.assertEqual(self.output_log.last[-1], "2999")
        self.clock.advance(output_log.PERIOD)
        self.output_log.feed(b"again\n")
        self.assertEqual(logged[-1], "again")
