"""The examples in the manual's pages on scenarios and campaigns."""

import contextlib
import io
import sys
import tomllib

import networkx

from edged.analysis.metrics import run_metrics
from edged.lab import load_scenario
from edged.lab.campaign import load_campaign
from edged.lab.overrides import merged
from tests.support.manual import examples
from tests.support.scenarios import SMALL, LabTestCase, column, query


class ExampleTests(LabTestCase):
    def test_scenarios(self):
        first, *others = map(tomllib.loads, examples("scenarios.rst", "toml"))
        self.write("crew.jpg", "a picture")
        real = {"face_detection": {"kind": "echo"}, "eyes_detection": {"kind": "echo"}}
        base = merged(first, {"topology": {"edges": 5}, "computer": {"lambdas": real}})
        short = {"duration": 2, "warm_up": 0}
        self.assertEqual(run_metrics(self.simulate(load_scenario(first, short)))["failed"], 0)
        # The other examples name nodes of their own, or need real lambdas.
        fitting = [part for part in others if not {"nodes", "roles"} & part.keys()]
        self.assertEqual(len(fitting), 6)
        with contextlib.chdir(self.folder):
            for part in fitting:
                path = self.simulate(
                    load_scenario(merged(base, part), {**short, "workloads.real": None})
                )
                self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])

    def test_public_data(self):
        graph, prompts, log = map(tomllib.loads, examples("public-data.rst", "toml"))
        networkx.write_graphml(networkx.path_graph(2), self.folder / "Geant2012.graphml")
        rows = "".join(f"2023-11-16 18:{minute}:00,100,1\n" for minute in (10, 21, 29, 30))
        self.write(
            prompts["workloads"]["prompts"]["replay"],
            f"TIMESTAMP,ContextTokens,GeneratedTokens\n{rows}",
        )
        self.write("requests.csv", "user,started,took\nann,0,250\n")
        with contextlib.chdir(self.folder):
            scenario = load_scenario(
                {"computer": SMALL["computer"], **graph, **merged(prompts, log)}
            )
        served = query(
            self.simulate(scenario), "SELECT round(time), round(service_time, 3) FROM executions"
        )
        self.assertEqual(served, [(0, 0.25), (30, 0.015), (270, 0.015)])

    def test_mobility(self):
        self.write("sites.csv", examples("mobility.rst", "text")[0])
        drive = tomllib.loads(examples("mobility.rst", "toml")[0])
        with contextlib.chdir(self.folder):
            path = self.simulate(load_scenario(drive, {"duration": 60}))
            study = load_campaign(
                "moving-clients-policies", {"topology.file": f"{self.folder}/sites.csv"}
            )
            self.assertEqual(len(list(study.runs())), 24)
        self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])
        self.assertGreater(column(path, "SELECT count(*) FROM handovers")[0], 0)

    def test_campaigns(self):
        first, factors, drops = map(tomllib.loads, examples("campaigns.rst", "toml"))
        self.write("city.py", examples("campaigns.rst", "python")[0])
        self.addCleanup(sys.modules.pop, "city", None)
        with contextlib.chdir(self.folder):
            for part, size in [({}, 6), (factors, 8), (drops, 6)]:
                campaign = load_campaign({**first, **part, "replications": 1})
                self.assertEqual(len(list(campaign.runs())), size)

    def test_python(self):
        with contextlib.chdir(self.folder), contextlib.redirect_stdout(io.StringIO()) as out:
            exec(examples("scenarios.rst", "python")[0], {})
            exec(examples("campaigns.rst", "python")[1].replace("progress=True", ""), {})
        self.assertEqual(run_metrics(self.folder / "out/results.db")["retries"], 0)
        self.assertRegex(out.getvalue(), r"^[\d.]+ \([\d.]+, [\d.]+\)$")
