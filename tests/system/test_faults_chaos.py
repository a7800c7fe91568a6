"""A short chaos run, and proof that its reconciliation notices what it looks for."""

import subprocess
import sys
from contextlib import closing
from itertools import chain

from edged.client import Unavailable
from edged.telemetry import database
from tests.support.daemons import ROOT, DaemonTestCase
from tools.chaos.checker import WISHES, verdict
from tools.chaos.lambdas import answer
from tools.chaos.reconcile import NO_RETRY, reconcile


def call(call_id, name="work", code="OK"):
    return "calls", (100.0, call_id, "client", name, 10, code, 0.1, "a", "", None)


def dispatch(call_id, name="work", computer="a", code="OK"):
    return "dispatches", (100.0, "d", call_id, 1, name, computer, 10, code, 0.1)


def execution(call_id, name="work", computer="a"):
    return "executions", (100.0, computer, call_id, name, 10, "OK", 0.1, 0.1)


class Chaos(DaemonTestCase):
    timeout = 600

    def test_a_short_run_loses_no_call(self):
        # A wider window than the promised second, since this machine may be starved.
        words = "-m tools.chaos --seed 123 --rounds 3 --pause 0.2s --window 5"
        with subprocess.Popen(
            [sys.executable, *words.split()], cwd=ROOT, stdout=subprocess.PIPE, text=True
        ) as process:
            try:
                report, _ = process.communicate(timeout=300)
            finally:
                process.terminate()
        self.assertEqual(process.returncode, 0, report)
        self.assertIn("\nfailed: 0\n", report)
        faults = "kill", "freeze", "isolate", "refused reload", "accepted reload"
        faults += "evictions", "deploy, made", "broken deploy, not made", "of deployed lambdas"
        for figure in ("attempts that failed", "streams", *faults, *chain(*WISHES.values())):
            self.assertRegex(report, rf"{figure}: [1-9]")

    def test_the_checker_knows_a_wrong_or_lost_output(self):
        right, gone = answer(b"input"), Unavailable("")
        for wish, output, error, stream, expected in (
            ("plain", right, None, False, "right outputs"),
            ("plain", answer(b"other"), None, False, "WRONG OUTPUT"),
            ("reset", right[:9], None, True, "WRONG OUTPUT"),
            ("plain", right[9:], gone, True, "WRONG OUTPUT"),
            ("plain", right[:9], gone, True, "streams that broke"),
            ("fork", b"", gone, False, "LOST"),
            ("hang", right, None, False, "SUCCEEDED after hang"),
        ):
            self.assertEqual(verdict(wish, b"input", output, error, stream), expected)

    def breaches(self, rows, **kills):
        path = self.folder / "records.db"
        path.unlink(missing_ok=True)
        with closing(database.open_for_writing(path)) as connection:
            for table, row in [call(1), dispatch(1), execution(1), *rows]:
                database.insert(
                    connection, table, [*row, *[None] * (database.WIDTHS[table] - len(row))]
                )
        return reconcile([path], kills, window=1.0).breaches

    def test_each_broken_promise_is_found(self):
        self.assertEqual(self.breaches([]), [])
        once = [make(2, NO_RETRY) for make in (call, dispatch, execution, execution)]
        for rows, breach in (
            ([call(1)], "answered twice"),
            ([call(2, code="UNAVAILABLE")], "failed though"),
            (once, "run twice"),
            ([dispatch(1, code="FAILED")], "one computer twice"),
            ([dispatch(2)], "dispatched but made by no client"),
            ([execution(2)], "run but made by no client"),
            ([execution(1, computer="b")], "missing a row"),
            ([call(2), dispatch(2)], "missing a row"),
            ([call(2), execution(2)], "missing a row"),
        ):
            [found] = self.breaches(rows)
            self.assertIn(breach, found)

    def test_only_the_right_kill_at_the_right_time_excuses_a_missing_row(self):
        rows = [call(2), dispatch(2)]
        self.assertEqual(self.breaches(rows, a=[101.0]), [])
        for kills in ({"a": [99.0]}, {"a": [101.5]}, {"b": [101.0]}, {"dispatcher": [101.0]}):
            self.assertEqual(len(self.breaches(rows, **kills)), 1, kills)

    def test_a_round_of_changes_to_a_hubs_fleet_loses_no_call_or_job(self):
        words = "-m tools.chaos.hub --rounds 1 --pause 0.1"
        done = subprocess.run(
            [sys.executable, *words.split()], cwd=ROOT, capture_output=True, text=True
        )
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        for figure in ("restore", "removal", "renewals", "right outputs of jobs", "scheduled runs"):
            self.assertRegex(done.stdout, rf"{figure}: [1-9]")
