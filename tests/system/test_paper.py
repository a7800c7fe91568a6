import contextlib
import io
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from random import Random
from unittest import mock

import numpy as np
from twisted.trial.unittest import SkipTest, SynchronousTestCase

from edged.analysis.figures import render
from edged.cli.main import main
from edged.errors import EdgedError
from edged.lab import load_scenario
from edged.lab.campaign import CampaignResults, Outcome, load_campaign
from edged.lab.campaign.outcomes import write_tables
from edged.lab.paper import limits, milan, sensitivity, studies, times
from edged.lab.paper.drops import city_in, milan_drop
from edged.lab.paper.findings import side_by_side
from edged.vision.detectors import detector

SAMPLES = Path(__file__).parents[3] / "shared" / "data" / "milan"
TINY = {
    "limits": {"replications": 2, "duration": 4, "warm_up": 1},
    "clique": {"replications": 1, "duration": 3, "warm_up": 0, "factors.others.levels": [1, 4]},
    "milan": {"replications": 2, "duration": 0.5, "warm_up": 0.1, "drops.options.users": 2},
}


def temporary(test):
    folder = tempfile.TemporaryDirectory()
    test.addCleanup(folder.cleanup)
    return Path(folder.name)


def made_up(campaign, folder, outcome):
    """Results in which `outcome(run)` gives each run's metrics and its users' p90s."""
    outcomes = [
        Outcome(run.number, run.replication, run.seed, run.levels, *outcome(run), [], None)
        for run in campaign.runs()
    ]
    results = CampaignResults(campaign, folder, outcomes)
    write_tables(results)
    return results


def row(findings, title, name):
    (table,) = (table for table in findings.tables if table.title.startswith(title))
    (cells,) = (cells for cells in table.rows if cells[0] == name)
    return dict(zip(table.header, cells, strict=True))


def users_in(overrides):
    """How many sessions a drop expects at a time."""
    sessions = load_scenario("paper-milan", overrides).workloads[0].sessions
    return sum(sessions.rates.values()) * sum(sessions.length) / 2


class FitTests(SynchronousTestCase):
    def test_computing_times_are_within_the_papers_spread(self):
        for table in times.FACES, times.AR:
            for size, ((mean, spread), _) in table.rows.items():
                computing, whole = times.idle_times(table, size)
                self.assertApproximates(computing, mean, spread)
                self.assertGreater(whole - computing, 1e3 * size * 8 / 25e6)

    def test_every_face_lambda_fits_the_table_when_it_has_two_cores(self):
        for name, node in ("limits", "edge1"), ("limits", "edge3"), ("clique", "edge2"):
            config = load_scenario(f"paper-{name}").computer_config(node)
            self.assertEqual(len(config.lambdas), 2)
            for function in config.lambdas.values():
                for size, ((mean, spread), _) in times.FACES.rows.items():
                    ms = 1e3 * function.operations(size) / config.processor.speed
                    self.assertApproximates(ms, mean, spread)


class CampaignTests(SynchronousTestCase):
    def test_each_case_limits_one_resource(self):
        found = {}
        for run in load_campaign("paper-limits", {"replications": 1}).runs():
            scenario = run.scenario
            centralized = list(scenario.dispatchers) == ["root"]
            self.assertEqual(centralized, run.levels["scheme"] == "Probe")
            right = scenario.computer_config("edge3").processor
            clients = sum(len(each.nodes) * each.clients for each in scenario.workloads)
            found[run.levels["case"]] = right.cores, right.memory, len(scenario.background), clients
        expected = {
            "Baseline": (3, math.inf, 0, 1),
            "CPU": (1, math.inf, 0, 7),
            "Memory": (3, 600_000, 0, 7),
            "Network": (3, math.inf, 2, 7),
        }
        self.assertEqual(found, expected)

    def test_the_sensitivity_analysis_has_640_runs_of_64_scenarios(self):
        self.assertEqual(load_campaign("paper-sensitivity").size, 640)
        runs = load_campaign("paper-sensitivity", {"replications": 1}).runs()
        settings = {repr((run.scenario.policy_options, run.scenario.workloads)) for run in runs}
        self.assertEqual(len(settings), 64)

    def test_the_opencv_version_fits_two_cores_and_has_a_face_in_each_picture(self):
        study = studies.plan("clique", temporary(self), backend="mininet")
        scenario = next(study.campaign.runs()).scenario
        cores = [scenario.computer_config(node).cores for node in scenario.computers]
        self.assertEqual([round(each / cores[0]) for each in cores], [1, 2, 3, 4])
        self.assertLess(sum(cores), 2)
        pictures, detect = scenario.workloads[1].sizes.pictures, detector("faces", "")
        self.assertEqual([detect(each.read_bytes()).count(b'"x"') for each in pictures], [1] * 4)


class DropTests(SynchronousTestCase):
    def test_drops_have_the_distribution_of_independent_ones(self):
        city, random = city_in(None), Random(7)
        independent = [sum(city.drop(random).activity) / city.mean_activity for _ in range(5000)]
        ours = [users_in(milan_drop(seed, {"users": 1})) for seed in range(1, 101)]
        for percent in 10, 50, 90:
            ratio = np.percentile(ours, percent) / np.percentile(independent, percent)
            self.assertApproximates(ratio, 1, 0.15)

    def test_a_range_of_users_is_kept_to(self):
        for seed in range(10):
            users = users_in(milan_drop(seed, {"users": 0.5, "fewest": 3, "most": 5}))
            self.assertApproximates(users, 4, 1)
        error = self.assertRaises(EdgedError, milan_drop, 1, {"users": 0.5, "fewest": 1e6})
        self.assertIn("no drop in synthetic city", str(error))

    def test_a_changed_trace_is_read_again(self):
        file = temporary(self) / "trace.csv"
        file.write_text("cell,time,internet\n1,10:10,5\n")
        self.assertIs(city_in(file), city_in(file))
        file.write_text("cell,time,internet\n1,10:10,70\n")
        self.assertEqual(city_in(file).mean_activity, 70)

    def test_every_sample_form_gives_drops(self):
        if not SAMPLES.is_dir():
            raise SkipTest("the Milan samples are not in ../shared/data")
        for file in sorted(set(SAMPLES.iterdir()) - set(SAMPLES.glob("full-grid*"))):
            drop = milan_drop(1, {"users": 0.5, "file": file})
            self.assertIn(file.name, drop["description"])
            self.assertGreater(users_in(drop), 0)


class FindingTests(SynchronousTestCase):
    def test_a_scheme_whose_calls_fail_is_not_flattered(self):
        def outcome(run):
            failing = run.levels["scheme"] == "RPI"
            delays = {"p90": 0.01, "p90_all": math.inf} if failing else {"p90_all": 0.06}
            return {**delays, "failed": 50 * failing, "load.edge1": 0.2, "load.edge3": 0.1}, {}

        campaign = load_campaign("paper-limits", {"replications": 2})
        findings = limits.present(made_up(campaign, temporary(self), outcome))
        delays = row(findings, "p90 of delay", "CPU")
        self.assertEqual((delays["Est"], delays["RPI"]), ("60.0 +- 0.0", "inf"))
        self.assertEqual(row(findings, "p90 of delay", "failed calls")["RPI"], "400")
        self.assertEqual(row(findings, "Mean load", "CPU")["Est"], "20.0 / 10.0")
        self.assertIn(b"calls failed", render(findings.figures["delay"], "svg"))

    def test_users_whose_calls_fail_are_over_75_ms(self):
        def outcome(run):
            worst = math.inf if run.levels["scheme"] == "Legacy" else 0.074
            rate = 1e6 if run.levels["scheme"] == "Legacy" else 3e6
            metrics = {"calls": 5000, "failed": 0, "network_throughput": rate}
            return metrics, {"a": 0.02, "b": 0.03, "c": 0.04, "d": worst}

        campaign = load_campaign("paper-milan", {"replications": 2})
        findings = milan.present(made_up(campaign, temporary(self), outcome), city_in(None))
        legacy = row(findings, "The p90", "Legacy")
        self.assertEqual((legacy["over 75 ms"], legacy["90%"]), ("25.0%", "inf"))
        self.assertEqual(legacy["points above Dist Est"], "+25.0 (+25.0, +25.0)")
        self.assertEqual(row(findings, "The p90", "Dist Est")["over 75 ms"], "0.0%")
        self.assertEqual(row(findings, "Users over", "50-100%")["users"], "8")
        self.assertEqual(row(findings, "Network", "Dist Est")["mean / Legacy's"], "3.00")

    def test_effects_are_found_and_a_response_with_failed_runs_is_withheld(self):
        def outcome(run):
            noise = 0.001 * (run.replication - 1.5)
            response = 0.3 + (0.05 if run.levels["C"] == 1 else -0.05) + noise
            others = ("network_throughput", "load", "latency_error_median")
            metrics = dict.fromkeys([*others, "processing_error_median"], response)
            return {**metrics, "failed": 0, "p90_all": math.inf if run.number == 9 else 0.1}, {}

        campaign = load_campaign("paper-sensitivity", {"replications": 2})
        findings = sensitivity.present(made_up(campaign, temporary(self), outcome))
        self.assertEqual(row(findings, "median processing", "C")["effect"], "-50.0")
        self.assertEqual(row(findings, "median processing", "A")["paper"], "13.4")
        self.assertEqual(row(findings, "mean load", "mean")["effect"], "30.0")
        self.assertIn("not analysed: in 1 runs", str(findings.tables[1]))
        self.assertLessEqual({"effects", "load-qq", "load-residuals"}, set(findings.figures))

    def test_mininet_is_set_beside_the_same_run_on_sim(self):
        def results(campaign, delay):
            metrics = {"p50_all": delay, "load": 0.5, "network_throughput": 0, "failed": 0}
            return made_up(
                campaign, folder, lambda run: ({**metrics, "p90_all": run.number * delay}, {})
            )

        folder = temporary(self)
        real = studies.plan("limits", folder, backend="mininet").campaign
        table = side_by_side(results(replace(real, backend="sim"), 0.01), results(real, 0.02))
        self.assertEqual(table.rows[1][:3], ["Baseline, Probe", "10.0 / 20.0", "20.0 / 40.0"])


class CommandTests(SynchronousTestCase):
    def setUp(self):
        self.out = temporary(self)
        patch = mock.patch.dict(studies.QUICK, TINY)
        patch.start()
        self.addCleanup(patch.stop)

    def reproduce(self, *words):
        output, errors = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            status = main(["reproduce", "--quick", "--jobs=1", f"--out={self.out}", *words])
        return status, output.getvalue(), errors.getvalue()

    def test_it_prints_draws_and_resumes(self):
        status, output, _ = self.reproduce("times", "1", "clique", "4")
        self.assertEqual(status, 0)
        for text in "101 +- 10", "Mean load of LHS", "Busy cores", "not measured data", "--quick":
            self.assertIn(text, output)
        pictures = [file.read_bytes()[:4] for file in self.out.glob("*/*.png")]
        self.assertEqual(pictures, [b"\x89PNG"] * 6)

        journal = self.out / "clique-quick" / "journal.jsonl"
        whole = journal.read_text()
        journal.write_text("".join(whole.splitlines(keepends=True)[:3]))
        status, again, progress = self.reproduce("2")
        self.assertIn("3/10", progress)
        self.assertIn(again, output)

    def test_a_trace_has_its_own_folder_and_label(self):
        trace = self.out / "my $city$.csv"
        trace.write_text("cell,time,internet\n1,10:10,5\n2,10:10,9\n")
        status, output, _ = self.reproduce("milan", f"--milan={trace}", "--drops=1")
        self.assertEqual(status, 0)
        self.assertIn("my $city$.csv: 2 cells", output)
        self.assertNotIn("synthetic", output)
        (journal,) = self.out.glob("*/journal.jsonl")
        self.assertEqual(len(journal.read_text().splitlines()), 5)
        self.assertTrue((self.out / "milan-my $city$-quick" / "delay.png").exists())

    def test_mistakes_are_refused_before_anything_runs(self):
        mistakes = {
            ("cliqe",): "clique",
            (f"--milan={self.out / 'absent.txt'}",): "absent.txt",
            ("1", "--milan=trace.txt"): "was not chosen",
            ("4", "--drops=0"): "at least 1",
            ("3", "--backend=mininet"): "sim alone",
        }
        for words, cause in mistakes.items():
            status, output, errors = self.reproduce(*words)
            self.assertEqual((status, output), (1, ""))
            self.assertIn(cause, errors.splitlines()[-1])
        self.assertEqual(list(self.out.iterdir()), [])
