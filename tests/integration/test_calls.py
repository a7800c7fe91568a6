"""`edged calls`, and queries over the files of several daemons."""

import json

from tests.support.records import FolderTestCase


def sent(call_id, time, delay, code="OK", attempt=1, **more):
    return {
        "call_id": call_id,
        "time": time,
        "delay": delay,
        "code": code,
        "attempt": attempt,
    } | more


class Calls(FolderTestCase):
    def setUp(self):
        super().setUp()
        retried = [sent(2, 2.0, 0.25, "OVERLOADED"), sent(2, 2.25, 0.5, attempt=2)]
        hedged = [sent(3, 3.0, 0.5), sent(3, 3.25, 0.25, "CANCELLED", 2)]
        failed = [sent(4, 4.0, 0.125, "UNAVAILABLE"), sent(4, 4.125, 0.125, "FAILED", 2)]
        self.files = [
            self.database("a.db", dispatches=[sent(1, 1.0, 0.625, lambda_name="g'\x1b"), *retried]),
            self.database("b.db", dispatches=[*hedged, *failed, sent(5, 5.0, 0.125)]),
        ]
        (self.folder / "up.pid").touch()

    def calls(self, *words):
        status, output, errors = self.edged("calls", "--json", "--state", self.folder, *words)
        self.assertEqual((status, errors), (0, ""))
        return [(int(c["id"]), c["status"], c["delay"]) for c in json.loads(output)["calls"]]

    def test_a_call_is_listed_once_with_the_delay_of_all_its_attempts(self):
        each = [(5, "OK", 0.125), (4, "FAILED", 0.25), (3, "OK", 0.5), (2, "OK", 0.75)]
        self.assertEqual(self.calls(), [*each, (1, "OK", 0.625)])
        self.assertEqual(self.calls("--limit=2"), each[:2])
        self.assertEqual(self.calls("--slowest", "--limit=1"), each[3:])
        self.assertEqual(self.calls("--failed"), each[1:2])
        self.assertEqual(self.calls("f"), each)
        self.assertEqual(self.calls("f' OR 1 --"), [])
        self.assertNotIn("\x1b", self.edged("calls", "--state", self.folder)[1])

    def test_the_latest_of_several_files_are_found(self):
        later = self.database("0.db", dispatches=[sent(6, 6.0, 0.5), sent(7, 7.0, 0.5)])
        self.database("z.db", dispatches=[sent(n, n / 100, 0.5) for n in range(10, 30)])
        self.assertEqual([call[0] for call in self.calls("--limit=3", "--db", later)], [7, 6, 5])

    def test_queries_take_the_calls_from_dispatchers_if_no_client_recorded(self):
        rows = self.edged("queries", "throughput", *self.files)[1].split()
        self.assertEqual(rows, ["second,ok,failed", "1,1,0", "2,1,0", "3,1,0", "4,0,1", "5,1,0"])
        self.assertIn("\n2,f,", self.edged("queries", "slowest_calls", self.files[0])[1])
