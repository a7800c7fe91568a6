"""Campaigns: their designs, resuming them, and running them on Dask."""

import contextlib
import csv
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import psutil
import tomli_w
from twisted.trial.unittest import SkipTest

from edged.analysis.metrics import run_metrics
from edged.lab import Experiment
from edged.lab.campaign import load_campaign, run_campaign
from edged.lab.campaign.work import RunRequest, execute, real_time_lock
from tests.support.daemons import wait_until
from tests.support.scenarios import SMALL, LabTestCase, edged, small

SWEEP = {
    "scenario": SMALL,
    "replications": 2,
    "set": {"duration": 2},
    "factors": {"workloads": {"main": {"rate": [10, 40]}}, "policy": ["random", "est"]},
}
# Its third run says which process has it, and then waits until the file "go" exists.
STALLING = """
import os, pathlib, time
from edged.lab import Experiment

class Stalling(Experiment):
    def execute(self, results):
        folder = pathlib.Path({folder!r})
        if self.scenario.seed == 3 and not (folder / "go").exists():
            (folder / "pid.new").write_text(str(os.getpid()))
            (folder / "pid.new").rename(folder / "pid")
            time.sleep(120)
        super().execute(results)
"""


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


class CampaignTestCase(LabTestCase):
    def run_campaign(self, changes=None, out="out", jobs=1, **options):
        return run_campaign(load_campaign(SWEEP, changes), self.folder / out, jobs=jobs, **options)


class DesignTests(CampaignTestCase):
    def test_a_sweep_has_common_seeds_and_each_row_is_that_run(self):
        results = self.run_campaign(jobs=2)
        table = rows(self.folder / "out/results.csv")
        self.assertEqual(
            list(table[0])[:5], ["run", "replication", "seed", "workloads.main.rate", "policy"]
        )
        self.assertEqual([row["seed"] for row in table], ["1"] * 4 + ["2"] * 4)
        self.assertEqual(
            results.values("calls", {"policy": "est"}),
            results.values("calls", {"policy": "random"}),
        )
        alone = self.simulate(small({"duration": 2, "seed": 2, "policy": "est"}, rate=40))
        self.assertEqual(float(table[-1]["p90"]), run_metrics(alone)["p90"])
        described = json.loads((self.folder / "out/campaign.json").read_text())
        self.assertEqual(
            described["factors"], {"workloads.main.rate": [10, 40], "policy": ["random", "est"]}
        )
        self.assertEqual(len(rows(self.folder / "out/users.csv")), 16)
        self.assertEqual(
            sorted(os.listdir(self.folder / "out")),
            ["campaign.json", "journal.jsonl", "results.csv", "users.csv"],
        )

    def test_a_factorial_design_gives_the_effect_of_its_cases(self):
        cases = {"short": {}, "long": {"computer.lambdas.work.operations": 3e7}}
        factors = {
            "A": {"cases": cases},
            "B": {"key": "computer.processor.cores", "levels": [50, 60]},
        }
        results = run_campaign(
            {**SWEEP, "design": "factorial", "factors": factors}, self.folder, jobs=1
        )
        self.assertEqual(len({outcome.seed for outcome in results.outcomes}), 8)
        effects = json.loads(edged("factorial", self.folder, "--metric", "p50", "--json")[1])[
            "effects"
        ]
        self.assertClose(effects["A"]["effect"], 0.010, 0.05)
        self.assertLess(abs(effects["B"]["effect"]), 0.0005)

    def test_a_drop_is_made_once_for_all_policies(self):
        seeds = []

        def drop(seed, options):
            seeds.append(seed)
            return {"workloads.main.clients": seed * options["scale"]}

        results = self.run_campaign({"drops": {"function": drop, "options": {"scale": 2}}})
        self.assertEqual(seeds, [1, 2])
        self.assertEqual([len(each.user_p90s) for each in results.outcomes], [4] * 4 + [8] * 4)

    def test_the_delays_are_those_of_the_tagged_workload(self):
        tagged = {
            "nodes": "client1-1",
            "lambda": "work",
            "rate": 5,
            "size": "99 kB",
            "tagged": True,
        }
        for outcome in self.run_campaign({"workloads.vip": tagged, "replications": 1}).outcomes:
            self.assertEqual(outcome.metrics["p50"], outcome.metrics["p50.vip"])
            self.assertEqual(list(outcome.user_p90s), ["vip/client1-1/1"])

    def test_a_scenario_by_itself_is_replicated(self):
        campaign = load_campaign("two-computers", {"replications": 2, "duration": 9})
        runs = [(run.scenario.seed, run.scenario.duration) for run in campaign.runs()]
        self.assertEqual(runs, [(1, 9), (2, 9)])

    def test_a_level_is_never_a_formula(self):
        self.run_campaign({"factors": None, "factors.name": ["=1+1"], "replications": 1})
        self.assertEqual(rows(self.folder / "out/results.csv")[0]["name"], "'=1+1")

    def test_faults_are_refused_before_anything_is_made(self):
        for fragment, changes in {
            "run 2 (workloads.main.rate=10, policy=estt)": {"factors.policy": ["est", "estt"]},
            "needs two levels": {"design": "factorial", "factors.duration": [1, 2, 3]},
            "each given once": {"factors.policy": ["est", "est"]},
            "the factor 'policy' varies it": {"policy": "rr"},
            "column of its own": {"factors.seed": [1, 2]},
            "cannot import absent": {"drops.function": "absent:drop"},
            "the limit is": {"replications": 10**9},
        }.items():
            self.assertRefused(fragment, self.run_campaign, changes)
        self.assertRefused("did you mean 'replications'", load_campaign, {"replicatons": 1})
        self.assertEqual(list(self.folder.iterdir()), [])

    def test_the_command_prints_intervals_and_paired_ratios(self):
        words = ["two-computers-policies", "--replications", "2", "--set", "duration=3"]
        status, out, errors = edged("campaign", *words, "--jobs", "1", "--out", self.folder)
        self.assertEqual(status, 0)
        self.assertIn("16/16", errors)
        self.assertRegex(out, r"40, est +[\d.]+ \+- [\d.]+")
        self.assertRegex(out, r"(?s)Ratios to est.*40, queue-aware +[\d.]+ \([\d.]+, [\d.]+\)")

    def test_pictures_travel_with_an_order(self):
        class Reading(Experiment):
            def measure(self, results):
                return {"read": len(self.scenario.workloads[0].sizes.pictures[0].read_bytes())}

        picture = self.write("face.jpg", "12345")
        changes = {"workloads.main": {"size": None, "pictures": str(picture)}}
        run = next(load_campaign(SWEEP, changes).runs())
        order = RunRequest(run, "sim", Reading, False, self.folder, {picture: picture.read_bytes()})
        picture.unlink()
        self.assertEqual(execute(order).metrics["read"], 5)
        self.assertEqual(list(self.folder.iterdir()), [])

    def test_real_time_runs_take_turns(self):
        inside, overlaps = [], []

        def take_turn():
            with real_time_lock():
                overlaps.append(len(inside))
                inside.append(1)
                time.sleep(0.02)
                inside.pop()

        self.patch(tempfile, "tempdir", str(self.folder))
        threads = [threading.Thread(target=take_turn) for _ in range(3)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
        self.assertEqual(overlaps, [0, 0, 0])


class ResumeTests(CampaignTestCase):
    def test_only_what_is_missing_is_run(self):
        done = []

        class Counted(Experiment):
            def execute(self, results):
                done.append(self.scenario.seed)
                super().execute(results)

        self.run_campaign({"experiment": Counted, "replications": 1})
        journal = self.folder / "out/journal.jsonl"
        journal.write_bytes(journal.read_bytes()[:-10])
        self.run_campaign({"experiment": Counted})
        self.run_campaign({"experiment": Counted})
        self.assertEqual(done, [1] * 5 + [2] * 4)
        self.run_campaign(out="whole")
        self.assertEqual(*(rows(self.folder / out / "results.csv") for out in ("out", "whole")))

    def test_other_results_are_replaced_only_by_force(self):
        first = self.run_campaign({"replications": 1, "keep_databases": True}).outcomes[3]
        self.assertEqual(run_metrics(first.database)["p90"], first.metrics["p90"])
        self.assertRefused("--force", self.run_campaign, {"duration": 1})
        self.assertTrue(first.database.exists())
        self.assertIsNone(self.run_campaign({"duration": 1}, force=True).outcomes[3].database)
        self.write("results.csv", "mine")
        self.assertRefused("results.csv exists", self.run_campaign, out=".")


class ProcessTests(CampaignTestCase):
    def setUp(self):
        super().setUp()
        self.write("stalling.py", STALLING.format(folder=str(self.folder)))
        self.settings = {"scenario": SMALL, "replications": 6}
        self.write(
            "study.toml", tomli_w.dumps({**self.settings, "experiment": "stalling:Stalling"})
        )

    def start(self, *words, cwd=None):
        process = subprocess.Popen(
            [sys.executable, "-m", *map(str, words)],
            cwd=cwd or self.folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.addCleanup(process.wait)
        self.addCleanup(self.end_group, process.pid)
        return process

    def end_group(self, leader):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(leader, signal.SIGKILL)

    def stalled_process(self):
        wait_until((self.folder / "pid").exists)
        (self.folder / "go").touch()
        return psutil.Process(int((self.folder / "pid").read_text()))

    def assertSameAsLocal(self):
        run_campaign(self.settings, self.folder / "local", jobs=1)
        self.assertEqual(*(rows(self.folder / out / "results.csv") for out in ("out", "local")))

    def test_a_killed_campaign_leaves_no_worker_and_resumes(self):
        words = ["edged", "campaign", "study.toml", "--out", "out", "--jobs", "2"]
        campaign = self.start(*words)
        worker = self.stalled_process()
        self.assertRefused("another campaign is running", self.run_campaign)
        campaign.kill()
        with contextlib.suppress(psutil.NoSuchProcess):
            wait_until(lambda: worker.status() == psutil.STATUS_ZOMBIE)
        self.assertEqual(self.start(*words).wait(100), 0)
        self.assertSameAsLocal()

    def test_dask_with_a_worker_killed_midway(self):
        if importlib.util.find_spec("distributed") is None:
            raise SkipTest("Dask is not installed")
        elsewhere = self.folder / "elsewhere"  # Where the user's files are not to be found.
        elsewhere.mkdir()
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        common += ["--scheduler-file", "scheduler.json"]
        self.start("distributed.cli.dask_scheduler", "--port", 0, *common, cwd=elsewhere)
        worker = ["distributed.cli.dask_worker", "--nthreads", 1, "--no-nanny", *common]
        workers = [self.start(*worker, "--local-directory", ".", cwd=elsewhere) for _ in range(2)]
        file = elsewhere / "scheduler.json"
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        campaign = self.start(
            "edged", "campaign", "study.toml", "--out", "out", "--scheduler", address
        )
        victim = self.stalled_process()
        self.assertIn(victim.pid, [worker.pid for worker in workers])
        victim.kill()
        self.assertEqual(campaign.wait(100), 0)
        self.assertSameAsLocal()
