"""`edged up`: its one process, the watcher that restarts it, and what a release left or runs."""

import contextlib
import os
import re
import signal
import socket
import subprocess
from unittest import mock
from urllib.request import urlopen

import psutil
import trustme
from twisted.trial.unittest import SkipTest

from edged.errors import EdgedError
from edged.system.watcher import MAX_FAILED_STARTS, MAX_LOG
from tests.support import release
from tests.support.daemons import (
    DaemonTestCase,
    Peer,
    free_address,
    wait_until,
)
from tests.support.deployments import python, saying, write
from tests.support.up import UpTestCase
from tools.launching import unpack_release

SLOW = """
import os, time

def f(data):
    if data:
        open(data, "a").close()
        time.sleep(0.4)
    return "done"
"""


def alive(processes):
    def lives(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if lives(process)]


class OneProcess(UpTestCase):
    def test_stopping_answers_every_call_and_each_role_keeps_its_records(self):
        self.up()
        self.deploy({"edged.toml": python(extra="workers = 1"), "app.py": SLOW})
        with contextlib.closing(Peer(self.at["dispatcher"])) as peer:
            for _ in range(4):
                peer.request("f", bytes(self.folder / "begun"))
            wait_until((self.folder / "begun").exists)
            self.assertIn("They have stopped.\n", self.edged("down"))
            self.assertEqual([peer.receive().response.output for _ in range(4)], [b"done"] * 4)
        ids = "SELECT call_id FROM {} WHERE code = 'OK' ORDER BY call_id"
        dispatched = self.query("dispatcher", ids.format("dispatches"))
        self.assertEqual(len(dispatched), 4)
        self.assertEqual(self.query("computer", ids.format("executions")), dispatched)
        joined = self.query("controller", "SELECT node FROM events WHERE event = 'join'")
        self.assertEqual(sorted(joined), [("computer",), ("dispatcher",)])
        self.assertNotIn("Traceback", self.log())
        self.assertEqual(self.edged("down"), "They were not up.\n")

    def test_it_loads_no_library_that_it_does_not_use(self):
        self.up()
        self.deploy(saying("one"))
        self.assertEqual(self.answer(), "one")
        mapped = " ".join(each.path for each in self.named().memory_maps())
        self.assertIn("httptools", mapped)
        self.assertEqual(re.findall("sqlalchemy|cryptography|numpy", mapped), [])
        with urlopen(f"http://{self.at['http']}/metrics") as page:
            self.assertIn(b'edged_calls_total{code="OK"} 1.0', page.read())

    def test_tls_is_loaded_when_a_lambda_needs_it(self):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        pem.write_to_path(self.folder / "server.pem")
        address = free_address()
        self.computer(
            "secure", '[lambdas.e]\nkind = "echo"', "--tls-cert=server.pem", f"--http={address}"
        )
        self.up(SSL_CERT_FILE=str(self.folder / "ca.pem"))
        with (self.state / "computer.toml").open("a") as config:
            config.write(f'[lambdas.f]\nkind = "http"\nurl = "https://{address}/function/e"\n')
        self.edged("reload", self.state / "up.pid")
        wait_until(lambda: self.answer() == "", "an answer over TLS")


class Watcher(UpTestCase):
    def test_the_daemons_return_after_a_kill_or_a_crash_and_stop_without_the_watcher(self):
        self.up()
        self.deploy(saying("one"))
        watcher = self.named().parent()
        for number in (signal.SIGKILL, signal.SIGSEGV):
            wait_until(lambda: self.answer() == "one", "an answer")
            tree = watcher.children(recursive=True)
            self.assertGreater(len(tree), 1)
            self.named().send_signal(number)
            wait_until(lambda tree=tree: not alive(tree), "the workers to end")
        wait_until(lambda: self.answer() == "one", "an answer")
        self.assertRegex(self.log(), r"(?s)signal 9 \(Killed\).*Segmentation.*roles.py.*signal 11")
        self.assertEqual(self.log().count("dispatcher listening on"), 3)
        wait_until(lambda: self.log().count("[edged#info] ready") == 3)
        self.assertIn(
            "2 times, last because the process was ended by signal 11", self.edged("status")
        )
        tree = watcher.children(recursive=True)
        watcher.kill()
        wait_until(lambda: not alive(tree), "the daemons to end")
        self.assertEqual(self.edged("down"), "They were not up.\n")

    def test_a_crash_loop_backs_off_in_a_bounded_log_and_can_be_stopped(self):
        self.up()
        daemons = self.named()
        watcher = daemons.parent()
        with (self.state / "up.log").open("a") as log:
            log.write("x" * MAX_LOG)
        (self.state / "computer.toml").write_text("broken")
        daemons.kill()
        wait_until(lambda: (self.state / "up.log.1").exists())
        wait_until(lambda: "restarting in 0.8 s" in self.log())
        self.assertEqual(re.findall(r"in (\S+) s\n", self.log())[:4], ["0.1", "0.2", "0.4", "0.8"])
        self.assertRegex(self.log(), r"edged: .*computer.toml.*\n.*exited with status 1")
        self.assertIn("They have stopped.\n", self.edged("down"))
        wait_until(lambda: not alive([watcher]), "the watcher to end")

    def test_a_start_that_cannot_succeed_is_given_up_and_runs_that_got_ready_do_not_count(self):
        self.up()
        watcher = self.named().parent()
        for run in (2, 3):
            self.named().kill()
            wait_until(lambda run=run: self.log().count("[edged#info] ready") == run)
        (self.state / "computer.toml").write_text("broken")
        self.named().kill()
        wait_until(lambda: self.log().count("exited with status 1") > 3)
        wait_until(lambda: not alive([watcher]), "the watcher to give up")
        self.assertEqual(self.log().count("exited with status 1"), MAX_FAILED_STARTS)
        self.assertIn("giving up", self.log().splitlines()[-1])
        self.assertEqual(self.edged("down"), "They were not up.\n")

    def test_a_first_start_that_fails_is_not_repeated(self):
        with socket.create_server(("127.0.0.1", int(self.at["http"].rpartition(":")[2]))):
            self.assertIn("already in use", str(self.assertRaises(self.failureException, self.up)))
        self.assertEqual(self.edged("down"), "They were not up.\n")


class WithTheLastRelease(UpTestCase):
    def test_its_state_folder_opens_whole_and_its_commands_and_daemons_still_work(self):
        released = release.environment()
        self.up("--memory=700MB", **released)
        # Today this lock would be refused, but what the release has installed stays.
        stale = {"pyproject.toml": '[project]\nname = "g"\nversion = "1"', "uv.lock": "version = 1"}
        self.edged("deploy", write(self.folder / "g", saying("other", "g") | stale), **released)
        self.deploy(saying("one"), **released)
        self.deploy(saying("two"))
        self.assertEqual(self.answer(), "two")
        self.assertIn("are up already", str(self.assertRaises(self.failureException, self.up)))
        tree = self.named().children(recursive=True)
        self.assertIn("They have stopped.\n", self.edged("down"))
        wait_until(lambda: not alive(tree), "its three daemons and their workers to end")
        tables = {"controller": "events", "computer": "executions", "dispatcher": "dispatches"}
        rows = {role: self.query(role, f"SELECT * FROM {name}") for role, name in tables.items()}
        self.assertTrue(all(rows.values()))

        self.up()
        self.assertIn(" of 700 MB", self.edged("status"))
        self.assertEqual((self.answer(), self.answer("g")), ("two", "other"))
        joining = "--controller", self.at["controller"]
        front = self.dispatcher(*joining, name="old-front", env=released, wait=False)
        config = '[deployed]\nmemory = "1 GB"'
        other = self.computer("old", config, *joining, env=released, wait=False)
        front.wait_started().wait_for_computers("computer", "old")
        self.edged("rollback", "f", **released)
        for address in (self.at["dispatcher"], self.at["computer"], front.address, other.address):
            self.assertEqual(self.answer(at=address), "one")
        self.edged("down", **released)
        self.assertEqual(self.query("dispatcher", "SELECT count(*) FROM dispatches"), [(4,)])
        for role, before in rows.items():
            after = self.query(role, f"SELECT * FROM {tables[role]}")
            self.assertEqual([row[: len(before[0])] for row in after[: len(before)]], before)


class GettingARelease(DaemonTestCase):
    def test_one_that_is_missing_fails_in_ci_and_skips_elsewhere(self):
        for value, outcome in (("true", AssertionError), ("", SkipTest)):
            with mock.patch.dict(os.environ, CI=value):
                error = self.assertRaises(outcome, release.environment, "no-such-release")
                self.assertIn("cannot get the released code", str(error))

    def test_a_shallow_clone_is_deepened_or_the_cause_is_given(self):
        origin = write(self.folder / "origin", {"edged/a": "first", "twisted/b": ""})
        script = """
            git init -q && git add . && git commit -qm first && git rev-parse HEAD
            git commit -qm second --allow-empty
            git clone -q --depth 1 "file://$PWD" ../linked
            git clone -q --depth 1 "file://$PWD" ../cut && git -C ../cut remote set-url origin gone
        """
        env = {
            f"GIT_{who}_{what}": "test"
            for who in ("AUTHOR", "COMMITTER")
            for what in ("NAME", "EMAIL")
        }
        first = subprocess.check_output(
            ["sh", "-ec", script], cwd=origin, env=os.environ | env, text=True
        ).strip()
        out = self.folder / "out"
        error = self.assertRaises(EdgedError, unpack_release, out, first, self.folder / "cut")
        self.assertRegex(str(error), "shallow.*gone")
        unpack_release(out, first, self.folder / "linked")
        self.assertEqual((out / "edged/a").read_text(), "first")
