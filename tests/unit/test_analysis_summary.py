import math
import subprocess
import sys

import numpy as np

from edged.analysis import columns, summarise
from edged.analysis.metrics import run_metrics, user_p90s
from tests.support.records import FolderTestCase, run_rows, small_run

UNIX = 1.8e9


def in_unix_time(rows):
    return [row | {"time": row["time"] + UNIX} for row in rows]


class LabRunTests(FolderTestCase):
    def setUp(self):
        super().setUp()
        self.patch(columns, "_ROWS_A_STEP", 16)
        self.path = self.database(**small_run())

    def test_metrics(self):
        metrics = run_metrics(self.path)
        expected = {
            "calls": 105,
            "failed": 5,
            "mean": 0.0505,
            "p50": 0.0505,
            "p90": 0.0901,
            "p99": 0.09901,
            "p50_all": 0.053,
            "p90_all": 0.0946,
            "throughput": 10,
            "calls.tagged": 10,
            "failed.tagged": 0,
            "p90.tagged": 0.091,
            "network_throughput": 8000,
            "load": 0.4,
            "load.fast": 0.6,
            "share.fast": 0.75,
            "share.slow": 0.25,
            "latency_error_mean": 0,
            "processing_error_median": 0.002,
            "processing_error_mean.tagged": 0.002,
            "energy": 7.5,
        }
        for name, value in expected.items():
            with self.subTest(name):
                self.assertClose(metrics[name], value)
        self.assertEqual(metrics["p99_all"], math.inf)

    def test_user_p90s(self):
        p90s = user_p90s(self.path)
        self.assertEqual(list(p90s), ["phone", "tablet"])
        self.assertClose(p90s["tablet"], 0.091)
        self.assertClose(p90s["phone"], 0.0946)

    def test_groups(self):
        groups = summarise([self.path], by="computer").groups
        counts = {name: (g.calls.count, g.calls.failed) for name, g in groups.items()}
        self.assertEqual(counts, {"": (5, 5), "fast": (75, 0), "slow": (25, 0)})
        self.assertEqual(groups["slow"].calls.p50, 0.088)
        self.assertEqual(groups["slow"].errors.latency.count, 25)

    def test_one_workload(self):
        summary = summarise(self.path, by="computer", workload="tagged")
        self.assertEqual(summary.shares, {"fast": 0.7, "slow": 0.3})
        self.assertEqual(summary.groups["slow"].errors.latency.count, 3)
        self.assertEqual(len(summary.estimates["latency"][0]), 10)

    def test_warm_up_overrides_the_scenario(self):
        summary = summarise(self.path, warm_up=0)
        self.assertEqual((summary.total.calls.max, summary.duration), (9, 12))

    def test_warnings_and_failures(self):
        summary = summarise(self.folder)
        self.assertEqual(summary.warnings, ["the host could not keep up"])
        self.assertEqual(summary.failures, {"OVERLOADED": 5})

    def test_runs_are_pooled_but_one_file_counts_once(self):
        other = self.database("other.db", **small_run())
        summary = summarise([self.path, other, self.path])
        self.assertEqual((summary.total.calls.count, summary.total.throughput), (210, 10))
        self.assertClose(summary.network_throughput, 8000)
        self.assertIn("pool 2 separate runs", summary.warnings[-1])

    def test_refusals(self):
        self.assertRefused("leaves nothing of the 12 s", summarise, self.path, warm_up=12)
        self.assertRefused("zero or more", summarise, self.path, warm_up=math.nan)
        self.assertRefused("other, tagged", summarise, self.path, workload="taged")
        self.assertRefused("cannot group by 'size'", summarise, self.path, by="size")

    def test_damaged_file(self):
        content = self.path.read_bytes()
        self.path.write_bytes(content[:4096] + b"\xff" * (len(content) - 4096))
        self.assertRefused("results.db", summarise, self.path)

    def test_imports_stay_light(self):
        program = (
            "import sys; from edged.analysis.metrics import run_metrics; run_metrics(sys.argv[1]);"
            "print([name for name in ('scipy', 'matplotlib') if name in sys.modules])"
        )
        output = subprocess.check_output([sys.executable, "-c", program, self.path], text=True)
        self.assertEqual(output, "[]\n")


class JobTests(FolderTestCase):
    def test_a_job_runs_from_its_first_call_to_its_last_reply(self):
        rows = [
            (0.9, 1, 0.2, "OK"),  # Begun in the warm-up, so left out whole.
            (1.1, 1, 0.2, "OK"),
            (2.1, 2, 0.3, "OK"),
            (2.1, 2, 0.1, "OK"),
            (2.0, 2, 0.1, "OK"),
            (3.0, 3, 0.1, "OK"),
            (3.1, 3, 0.1, "FAILED"),
            (4.0, None, 0.2, "OK"),
        ]
        names = ("time", "job_id", "delay", "code")
        calls = [dict(zip(names, row, strict=True), workload="w") for row in rows]
        metrics = run_metrics(self.database(calls=calls, run=run_rows(duration=5, warm_up=1)))
        self.assertEqual([metrics[key] for key in ("calls", "jobs", "failed_jobs")], [7, 3, 1])
        self.assertClose(metrics["mean.w"], 0.3)
        self.assertClose(metrics["p50_all"], 0.4)


class DaemonTests(FolderTestCase):
    def file_of(self, table):
        return self.database(f"{table}.db", **{table: in_unix_time(small_run()[table][1:])})

    def test_dispatcher_alone(self):
        summary = summarise(self.file_of("dispatches"), by="computer")
        self.assertEqual((summary.seen_by, summary.total.calls.p50), ("dispatchers", 0.0505))
        self.assertClose(summary.duration, 99 * 0.09 + 0.1, 1e-6)
        self.assertClose(summary.total.errors.processing_time.mean, 0.002)

    def test_computer_alone(self):
        path = self.file_of("executions")
        self.assertClose(summarise(path).total.calls.p50, 0.0404)
        self.assertRefused("do not record a call's client", summarise, path, by="client")
        self.assertRefused("no calls recorded by clients", summarise, path, seen_by="clients")

    def test_controller_alone(self):
        summary = summarise(self.file_of("loads"), warm_up=2)
        self.assertEqual(summary.total.calls.count, 0)
        self.assertClose(summary.loads["slow"].mean, 0.2)

    def test_a_controllers_changes_are_marked_in_time(self):
        rows = [(3, "fast", "leave", "gone"), (4, "boss", "deploy", "f 12ab"), (5, "a", "stop", "")]
        events = [dict(zip(("time", "node", "event", "detail"), r, strict=True)) for r in rows]
        paths = [self.file_of("dispatches"), self.database(events=in_unix_time(events))]
        marks = [name for _, name in summarise(paths).timeline.events]
        self.assertEqual(marks, ["fast leaves", "deploy f"])

    def test_errors_join_across_files(self):
        paths = [self.file_of("dispatches"), self.file_of("calls")]
        groups = summarise(paths, by="client").groups
        self.assertEqual([g.errors.latency.count for g in groups.values()], [90, 10])

    def test_warm_up_counts_from_the_first_call(self):
        self.assertEqual(summarise(self.file_of("dispatches"), warm_up=1).total.calls.count, 88)

    def test_a_controllers_copies_only_fill_gaps(self):
        own = [{"time": t, "load": 1.0, "node": "a", "recorder": "a"} for t in (1, 2)]
        copies = [
            {"time": t + 0.01, "load": float(t < 3), "node": "a", "recorder": "boss"}
            for t in (1, 2, 3, 4)
        ]
        paths = [self.database("a.db", loads=copies), self.database("b.db", loads=own)]
        self.assertEqual(summarise(paths).load, 0.5)

    def test_no_rows(self):
        summary = summarise(self.database(), by="lambda")
        self.assertEqual((summary.total.calls.count, summary.groups), (0, {}))
        self.assertTrue(math.isnan(summary.total.calls.p90_all))

    def test_percentiles_are_exact_and_samples_bounded(self):
        delays = np.random.default_rng(1).lognormal(-4, 1, 8000)
        rows = [
            {"time": UNIX + n, "delay": delay, "processing_time": 0, "estimated_latency": 0}
            for n, delay in enumerate(delays.tolist())
        ]
        summary = summarise(self.database(dispatches=rows))
        self.assertClose(summary.total.calls.p99, np.percentile(delays, 99), 1e-9)
        self.assertClose(summary.total.errors.latency.median, np.median(delays), 1e-9)
        self.assertEqual(len(summary.estimates["latency"][0]), 5000)
        self.assertTrue(len(summary.total.calls.curve[0]) <= 800)
