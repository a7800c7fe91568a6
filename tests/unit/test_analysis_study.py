"""From a campaign's folder to its page, figures and tables."""

import csv
import json
import math
import os
import subprocess
import sys

import numpy as np
from matplotlib.text import Text

from edged.analysis import plots, summarise
from edged.analysis.figures import render
from edged.analysis.statistics import compare
from edged.analysis.study import read_study
from edged.analysis.study_plots import figures_of, study_plots
from edged.lab import Experiment
from edged.lab.campaign import run_campaign
from tests.support.scenarios import SMALL, LabTestCase, column, edged, small

POLICIES = ["random", "least-outstanding"]


def design(rates=(10, 30), policies=POLICIES, **keys):
    factors = {"rate": {"key": "workloads.main.rate", "levels": list(rates)}, "policy": policies}
    usual = {"replications": 2, "metrics": ["p90_all"], "set": {"duration": 2}}
    return {"scenario": SMALL, "factors": factors, **usual, **keys}


class Counted(Experiment):
    def measure(self, results):
        with open(results.folder.parents[2] / "ran", "a") as log:
            log.write("run\n")
        return {}


class StudyTests(LabTestCase):
    def study(self, name="out", **keys):
        return run_campaign(design(**keys), self.folder / name, jobs=1)

    def test_one_command_gives_the_page_the_figures_and_the_tables(self):
        results = self.study()
        status, text, _ = edged("report", results.folder)
        self.assertEqual((status, "Ratios to random" in text), (0, True))
        figures = sorted(file.stem for file in (results.folder / "report").glob("*.pdf"))
        metric = ["p90_all-by-policy", "p90_all-by-rate", "p90_all-ratios"]
        self.assertEqual(figures, ["delay-rate-10", "delay-rate-30", *metric])
        self.assertEqual((results.folder / "report.html").read_text().count("<img"), 5)
        _, row = csv.DictReader((results.folder / "report/ratios.csv").read_text().splitlines())
        theirs, ours = (results.values("p90_all", {"rate": 30, "policy": p}) for p in POLICIES)
        self.assertClose(float(row["ratio_high"]), compare(ours, theirs).ratio.high)
        self.assertIn("did you mean 'p99'", edged("report", results.folder, "--metric=p99x")[2])

    def test_commands_for_one_run_say_where_a_campaign_goes(self):
        folder = self.study().folder
        for command in ("plot", "delay"), ("queries", "throughput"):
            self.assertIn("give it to edged report", edged(*command, folder)[2])

    def test_a_distribution_is_that_of_all_the_replications_calls(self):
        results = self.study(rates=[80], keep_databases=True, set={"duration": 5})
        runs = results.select({"policy": "random"})
        delays = np.concatenate([column(run.database, "SELECT delay FROM calls") for run in runs])
        for delay, share in zip(
            *read_study(results.folder).distribution(runs[0].levels | {"rate": "80"}), strict=True
        ):
            if delay > 0.02:  # Below it, many calls take exactly the same time.
                self.assertLess(abs(np.mean(delays <= delay) - share), 0.015)

    def test_an_older_campaign_and_failed_calls_are_drawn_too(self):
        folder = self.study(
            rates=[10, 400], set={"duration": 2, "workloads.main.timeout": 0.1}
        ).folder
        self.assertEqual(read_study(folder).values("p90_all", {"rate": "400"}), [math.inf] * 2)
        entries = list(map(json.loads, (folder / "journal.jsonl").read_text().splitlines()))
        older = [{k: v for k, v in each.items() if k != "quantiles"} for each in entries]
        (folder / "journal.jsonl").write_text("".join(json.dumps(each) + "\n" for each in older))
        figures = figures_of(study_plots(read_study(folder)))
        self.assertIn("\N{INFINITY}", render(figures["p90_all-by-rate"], "svg").decode())
        self.assertIn(b"p90s", render(figures["delay-rate-10"], "svg"))

    def test_a_finished_campaign_grows_by_its_new_runs_alone(self):
        keys = {"experiment": Counted, "keep_databases": True}
        self.study(**keys)
        larger = {"rates": (10, 20, 30), "replications": 3, **keys}
        grown = self.study(**larger)
        self.assertEqual((self.folder / "ran").read_text().count("run"), 18)
        fresh = self.study("fresh", **larger)
        for name in ("results.csv", "users.csv", "campaign.json"):
            self.assertEqual((grown.folder / name).read_bytes(), (fresh.folder / name).read_bytes())
        for run in grown.outcomes:
            calls = column(run.database, "SELECT count(*) FROM calls")
            self.assertEqual(calls, [run.metrics["calls"]])
        self.study(**larger)
        self.assertEqual((self.folder / "ran").read_text().count("run"), 36)
        self.assertRefused("--force", self.study, rates=(10, 30), **keys)


class FitTests(LabTestCase):
    def assertWhole(self, figure, name):
        figure.draw_without_rendering()
        (text,) = figure.findobj(lambda each: isinstance(each, Text) and each.get_text() == name)
        self.assertTrue(all(figure.bbox.contains(*at) for at in text.get_window_extent().corners()))

    def test_a_long_name_at_the_edge_of_a_map_is_whole(self):
        names = {"University of the West": [0, 0], "b": [5, 2], "University of the East": [9, 0]}
        nodes = [{"id": n, "name": name, "pos": names[name]} for n, name in enumerate(names)]
        links = [{"source": 1, "target": other} for other in (0, 2)]
        file = self.write("g.json", json.dumps({"nodes": nodes, "links": links}))
        scenario = small({"topology": {"kind": "graph", "file": str(file)}, "duration": 1})
        figure = plots.topology(summarise(self.simulate(scenario)))
        for name in names:
            self.assertWhole(figure, name)

    def test_a_map_is_the_same_in_every_process(self):
        nodes = [{"id": n} | ({"pos": [n, n * n]} if n < 5 else {}) for n in range(10)]
        links = [{"source": n // 2, "target": n} for n in range(1, 10)]
        file = self.write("g.json", json.dumps({"nodes": nodes, "links": links}))
        path = self.simulate(
            small({"topology": {"kind": "graph", "file": str(file)}, "duration": 1})
        )
        maps = [self.folder / f"{seed}.png" for seed in (1, 2)]
        for out in maps:
            command = [sys.executable, "-m", "edged", "plot", "topology", path, "--out", out]
            subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": out.stem}, check=True)
        self.assertEqual(*(out.read_bytes() for out in maps))

    def test_a_long_factor_of_two_levels_is_whole(self):
        plan = design(factors={"workloads.main.rate": [5, 10]})
        study = read_study(run_campaign(plan, self.folder / "out", jobs=1).folder)
        figure, *_ = figures_of(study_plots(study)).values()
        self.assertWhole(figure, "workloads.main.rate")


class TimelineTests(LabTestCase):
    def test_delay_follows_an_event_which_is_marked(self):
        slowing = [{"at": "5 s", "kind": "speed", "computer": "edge1", "factor": 0.25}]
        changes = {"duration": 10, "warm_up": 2, "events": slowing, "topology.edges": 1}
        summary = summarise(self.simulate(small(changes, arrivals="periodic", rate=10)))
        timeline = summary.timeline
        self.assertEqual(timeline.events, [(5, "edge1 speed \N{MULTIPLICATION SIGN}0.25")])
        self.assertClose(timeline.times[0], 2.4)
        self.assertClose(timeline.p50[-1] - timeline.p50[0], 0.03)
        self.assertIn(b"edge1 speed", render(plots.delay_over_time(summary), "svg"))
