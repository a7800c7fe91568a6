import json
import sqlite3
from contextlib import closing
from pathlib import Path

from tests.support.records import FolderTestCase, run_rows

CALL = {"call_id": 2**62 + 1, "time": 1.7e9}
TOLD = """\
Call 4611686018427387905 of f, with 100 bytes, at 2023-11-14 22:13:20.000 UTC
Client phone got OK from big after 100.00 ms.

Attempt 1, from gate to small\\x1b: OVERLOADED after 5.00 ms

Attempt 2, from gate to big: OK after 90.00 ms, the first byte after 70.00 ms
  ms            measured  predicted
  network          10.00       8.00
  computer         80.00      20.00
    cold start     40.00
    queue          15.00
    running        25.00

Where the time went
                           ms  share
  client to dispatcher   5.00     5%
  earlier attempts       5.00     5%
  network               10.00    10%
  cold start            40.00    40%
  queue                 15.00    15%
  running               25.00    25%
"""


class Explain(FolderTestCase):
    def explain(self, *words):
        status, output, errors = self.edged("explain", *words)
        self.assertEqual((status, errors), (0, ""))
        return output

    def test_three_databases_with_clocks_that_disagree_give_one_trace(self):
        sent = CALL | {"node": "gate"}
        second = {"time": 1.7e9 + 0.01, "attempt": 2, "computer": "big", "delay": 0.09}
        second |= {"processing_time": 0.08, "first_byte": 0.07}
        second |= {"estimated_latency": 0.008, "estimated_processing_time": 0.02}
        first = {"computer": "small\x1b", "code": "OVERLOADED", "delay": 0.005}
        ran = {"time": 5.0, "node": "big", "processing_time": 0.08, "service_time": 0.025}
        files = [
            self.database("a.db", executions=[CALL | ran | {"cold_start": 0.04}]),
            self.database("b.db", dispatches=[sent | second, sent | first, sent | {"call_id": 7}]),
            self.database("c.db", calls=[CALL | {"delay": 0.1, "responder": "big"}]),
        ]
        self.assertEqual(self.explain(CALL["call_id"], *files).split(), TOLD.split())
        for file, total in zip(files[:2], (0.08, 0.095), strict=True):
            (trace,) = json.loads(self.explain(CALL["call_id"], file, "--json"))
            self.assertClose(sum(trace["time"].values()), total)
        self.assertIn("No dispatcher's", self.explain(CALL["call_id"], files[2]))

    def test_a_hedged_call_takes_the_time_of_its_winner_and_is_no_failure(self):
        first = CALL | {"node": "gate", "computer": "a", "delay": 0.1}
        hedge = first | {"time": 1.7e9 + 0.0625, "attempt": 2, "computer": "b", "delay": 0.0375}
        lost, won = {"code": "CANCELLED", "processing_time": None}, {"processing_time": 0.03}
        abandoned = first | lost | {"call_id": 7}
        for name, rows in (("a", [first | won, hedge | lost]), ("b", [first | lost, hedge | won])):
            file = self.database(f"{name}.db", dispatches=[*rows, abandoned])
            (trace,) = json.loads(self.explain(CALL["call_id"], file, "--json"))
            self.assertClose(sum(trace["time"].values()), 0.1)
            self.assertClose(trace["time"]["computer"], 0.03)
            total = json.loads(self.edged("report", file, "--json")[1])["total"]
            self.assertEqual((total["calls"], total["failed"]), (2, 1))

    def test_work_that_outlasted_its_caller_is_no_negative_time(self):
        gave_up = {"node": "gate", "computer": "big", "code": "DEADLINE_EXCEEDED", "delay": 1.0}
        ran = {"node": "big", "processing_time": 3.0, "service_time": 3.0}
        rows = {"dispatches": [CALL | gave_up], "executions": [CALL | ran]}
        runs = [self.database(name, run=run_rows(duration=9), **rows) for name in ("a.db", "b.db")]
        self.assertIn("(there it ended OK)", self.explain(CALL["call_id"], runs[0]))
        found = json.loads(self.explain(CALL["call_id"], *runs, "--json"))
        self.assertEqual([trace["time"] for trace in found], [{"last attempt": 1.0}] * 2)

    def test_a_released_database(self):
        path = self.folder / "results.db"
        with closing(sqlite3.connect(path)) as old:
            old.executescript(
                (Path(__file__).parents[1] / "released/format-1/results.sql").read_text()
            )
            call_id, delay = old.execute("SELECT call_id, delay FROM calls").fetchone()
        self.assertIn("Where the time went", self.explain(call_id, self.folder))
        (trace,) = json.loads(self.explain(call_id, path, "--json"))
        self.assertClose(sum(trace["time"].values()), delay)

    def test_what_cannot_be_explained_gets_a_cause(self):
        path = self.database()
        for words, cause in [
            (["5", path], "no row of call 5"),
            (["4.6e18", path], "not a call's identifier"),
            (["9" * 19, path], "not a call's identifier"),
            (["5", self.folder / "absent"], "no such file"),
        ]:
            status, output, errors = self.edged("explain", *words)
            self.assertEqual((status, output), (1, ""))
            self.assertIn(cause, errors)
