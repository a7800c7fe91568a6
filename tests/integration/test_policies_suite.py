"""The suite, its oracle, and the manual's example of a user's own policy."""

import math
import re
import shlex
import subprocess
import sys
import textwrap
import zlib
from collections import Counter

from edged.analysis.metrics import run_metrics
from edged.calls import OK
from edged.lab import load_scenario
from edged.lab.policy import policy_options
from edged.lab.suite.cases import cases
from edged.lab.suite.generated import HELD_OUT_SEEDS, generate
from edged.lab.suite.tables import BASELINES, generated_tables, overall_ratio
from tests.support.daemons import ROOT, DaemonTestCase, simulated
from tests.support.scenarios import LabTestCase, column


def example(language):
    text = (ROOT / "docs" / "policies.rst").read_text()
    return textwrap.dedent(re.search(rf"\.\. code:: {language}\n\n((?:\n|    .*\n)+)", text)[1])


class SuiteTests(LabTestCase):
    def run_briefly(self, name, policy, **changes):
        short = {"policy": policy, "duration": 7, "warm_up": 2, "seed": 100}
        return self.simulate(load_scenario(f"suite/{name}", short | changes))

    def test_every_case_loads(self):
        self.assertGreaterEqual(len(cases()), 12)
        for case in cases().values():
            self.assertTrue(load_scenario(case.scenario, case.overrides).description)

    def test_without_noise_the_oracle_foresees_each_processing_time(self):
        exact = {"computer.lambdas.work": {"noise": 0, "operations": 26.5e6}}
        exact["workloads.calls"] = {"size": 0, "weights": None}
        path = self.run_briefly("busy", "oracle", **exact)
        error = "abs(estimated_processing_time - processing_time)"
        self.assertLess(max(column(path, f"SELECT {error} FROM dispatches")), 1e-6)

    def test_queue_aware_is_nearer_the_oracle_than_the_baselines(self):
        for name in ("bursts", "three-dispatchers"):
            ours, oracle, plain = (
                run_metrics(self.run_briefly(name, policy))["p90_all"]
                for policy in ("queue-aware", "oracle", "least-outstanding")
            )
            self.assertLess(ours, 0.8 * plain)
            self.assertLess(ours, 1.25 * oracle)

    def test_generated_scenarios_load_repeat_and_differ(self):
        drawn = [generate(seed) for seed in range(12)]
        self.assertEqual(drawn[3], generate(3))
        self.assertEqual(len({load_scenario(each).description for each in drawn}), 12)

    def test_the_generated_scenarios_that_figures_rest_on_do_not_change(self):
        text = "\n".join(generate(seed)["description"] for seed in HELD_OUT_SEEDS)
        self.assertEqual(zlib.crc32(text.encode()), 218049649)

    def test_sed_is_given_the_true_capacities_and_c3_the_dispatchers(self):
        weights = policy_options(load_scenario("suite/busy", {"policy": "sed"}))["weights"]
        self.assertApproximates(sum(weights.values()), 377, 1)
        self.assertApproximates(weights["edge1"] / weights["edge3"], 6, 1e-9)
        three = load_scenario("suite/three-dispatchers", {"policy": "c3"})
        self.assertEqual(policy_options(three), {"dispatchers": 3})

    def test_the_worst_generated_scenarios_are_named(self):
        def delays(ours, sed):
            figures = dict.fromkeys([*BASELINES, "oracle"], 4.0) | {"ours": ours, "sed": sed}
            return {policy: {"p90": [p], "p99": [p]} for policy, p in figures.items()}

        found = {"won": delays(1.0, 2.0), "lost": delays(3.0, 1.5)}
        overall, worst, _ = generated_tables(found, "ours", {"won": "easy", "lost": "hard"})
        self.assertRegex(str(overall), r"the best baseline .* 1\.000 .* 1 of 2")
        self.assertRegex(str(worst), r"lost +2\.00 +3000 +1500 sed +hard\n +won +0\.50")

    def test_a_baseline_that_fails_does_not_flatter_the_mean(self):
        found = {
            name: {"ours": {"p99": [1.0, 1.0]}, "theirs": {"p99": theirs}}
            for name, theirs in {"a": [2.0, 2.0], "b": [8.0, 8.0], "c": [1.0, math.inf]}.items()
        }
        ratio, count = overall_ratio(found, "ours", "theirs", "p99")
        self.assertEqual((round(ratio.value, 9), count), (0.25, 2))


class ExampleTests(DaemonTestCase):
    def setUp(self):
        super().setUp()
        (self.folder / "my_module.py").write_text(example("python"))
        self.run_command, self.suite_command, self.daemon_command = map(
            shlex.split, example("sh").strip().splitlines()
        )

    def edged(self, words):
        command = [sys.executable, "-P", "-m", *words]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stderr)
        return done.stdout

    def test_in_the_lab(self):
        self.assertLess(len(example("python").strip().splitlines()), 30)
        self.edged(self.run_command)
        shares = Counter(column(self.folder / "mine" / "results.db", "SELECT responder FROM calls"))
        self.assertEqual(set(shares), {"fast", "slow"})
        self.assertGreater(shares["fast"], 2 * shares["slow"])

    def test_in_the_suite(self):
        table = self.edged([*self.suite_command, "--replications", "1", "--jobs", "1"])
        self.assertRegex(
            table,
            r"my_module:MyPolicy +est +peak-ewma +least-outstanding +sed +c3 +prequal +oracle",
        )
        self.assertRegex(table, r"\n  unequal( +[\d.]+){10}\n")

    def test_in_a_daemon(self):
        fast = self.computer("fast", simulated(0.002), wait=False)
        slow = self.computer("slow", simulated(0.02))
        computers = ("--computer", fast.wait_started().address, "--computer", slow.address)
        dispatcher = self.dispatcher(*computers, *self.daemon_command[3:])
        dispatcher.wait_for_computers("fast", "slow")
        peer = self.peer(dispatcher)
        responses = [peer.call("work") for _ in range(10)]
        self.assertEqual({response.code for response in responses}, {OK})
        self.assertEqual(Counter(each.responder for each in responses), Counter(fast=9, slow=1))
