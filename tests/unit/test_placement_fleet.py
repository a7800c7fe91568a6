"""Keepers, routers and the planner together, in virtual time."""

import pickle
import unittest
from pathlib import Path

from edged.analysis.metrics import run_metrics
from edged.lab import Experiment, load_scenario
from edged.policies import POLICY_NAMES
from tests.docs.test_lab_docs import examples
from tests.support.scenarios import LabTestCase, column, edged, query

TRACE = Path(__file__).parents[3] / "shared/data/azure/functions-2019"
FLEET = {
    "duration": 60,
    "topology": {"kind": "clique", "edges": 3},
    "computer": {"processor": {"cores": 2, "speed": 1e9}, "deployed": {"memory": "200 MB"}},
}
COLD = "SELECT count(*) FROM executions WHERE cold_start > 0"
MINE = """
from edged.placement import Scheme, Wish

class Last(Scheme):
    def route(self, route, now):
        return route.candidates[-1:]

    def stay(self, resident):
        return 3.0

    def plan(self, demand, territory, now):
        yield Wish("edge1", 1.0, hold=True, reason="I like it there")

class Lost(Scheme):
    def route(self, route, now):
        return ()
"""


def function(**keys):
    return {"kind": "simulated", "operations": 1e7, "footprint": "100 MB", "start_up": 1} | keys


def calls(name="f", nodes="client1-1", **keys):
    return {"nodes": nodes, "lambda": name, "size": 100} | (keys or {"rate": 5})


def fleet(lambdas, *workloads, **overrides):
    tables = {f"w{number}": workload for number, workload in enumerate(workloads)}
    scenario = FLEET | {"lambdas": lambdas, "workloads": tables}
    return load_scenario(scenario, {key.replace("__", "."): v for key, v in overrides.items()})


def events(path, event):
    return query(path, f"SELECT time, node, detail FROM events WHERE event = '{event}' ORDER BY 1")


class FleetTestCase(LabTestCase):
    def run_fleet(self, *arguments, **overrides):
        path = self.simulate(fleet(*arguments, **overrides))
        self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])
        return path


class Routing(FleetTestCase):
    def test_a_burst_through_all_dispatchers_starts_one_copy_under_every_policy(self):
        burst = calls(nodes="client*", rate=200, start=1, stop=1.2)
        for policy in (*POLICY_NAMES, "oracle"):
            path = self.run_fleet({"f": function(operations=1e6)}, burst, policy=policy, duration=9)
            self.assertEqual(len(events(path, "start")), 1, policy)

    def test_a_burst_of_slow_calls_to_a_cold_lambda_spreads(self):
        burst = calls(arrivals="periodic", interval=1e-4, start=1, stop=1.01)
        for start_up in (0.1, 0.6):
            lambdas = {"f": function(operations=6e7, start_up=start_up)}
            path = self.run_fleet(lambdas, burst, roles__dispatchers="edge1", duration=9)
            self.assertEqual(column(path, "SELECT count(DISTINCT node) FROM executions"), [3])
            # One computer would need 3 s, and three need 1 s. Some start only once one is warm.
            self.assertLess(column(path, "SELECT max(delay) FROM calls")[0], 2 * start_up + 1.1)

    def test_a_long_start_is_no_stall_and_teaches_nothing(self):
        path = self.run_fleet({"f": function(start_up=12)}, calls(), roles__dispatchers="edge1")
        self.assertEqual(column(path, "SELECT max(attempt) FROM dispatches"), [1])
        (estimate,) = column(path, "SELECT max(estimated_processing_time) FROM dispatches")
        self.assertLess(estimate, 0.5)

    def test_a_start_is_weighed_against_a_longer_way(self):
        near_and_far = (
            calls(nodes="client2-1", rate=5, start=2),
            calls(rate=5, start=20, arrivals="periodic"),
        )
        for start_up, computer in ((0.01, "edge1"), (2.0, "edge2")):
            lambdas = {"f": function(start_up=start_up)}
            path = self.run_fleet(
                lambdas, *near_and_far, link__delay="150 ms", placement="greedy-dual"
            )
            chosen = "SELECT computer FROM dispatches WHERE node = 'edge1' ORDER BY time"
            self.assertEqual(column(path, chosen)[0], computer)

    def test_a_start_is_weighed_against_a_queue(self):
        lambdas = {"f": function(operations=1e8, start_up=0.2)}
        for rate, copies in ((2, 1), (35, 3)):
            path = self.run_fleet(
                lambdas, calls(rate=rate), roles__dispatchers="edge1", placement="greedy-dual"
            )
            self.assertEqual(len(events(path, "start")) > 1, copies > 1)


class Planning(FleetTestCase):
    def test_what_is_hot_is_spread(self):
        path = self.run_fleet({"f": function(operations=1e8, start_up=5, warm=1)}, calls(rate=17))
        self.assertRegex(events(path, "place")[1][2], "^f: it is hot")
        self.assertEqual(query(path, COLD), [(0,)])

    def test_a_lambda_follows_its_callers(self):
        moves = calls(rate=5, start=1, stop=20), calls(nodes="client3-1", rate=5, start=20)
        path = self.run_fleet({"f": function(start_up=0.3)}, *moves, link__delay="40 ms")
        _, node, reason = events(path, "place")[-1]
        self.assertEqual(node, "edge3")
        self.assertRegex(reason, "^f: it is 80 ms nearer to edge3")
        far = "SELECT avg(delay > 0.05) FROM calls WHERE time > 25"
        self.assertLess(column(path, far)[0], 0.1)

    def test_periodic_ones_are_started_before_they_are_due(self):
        lambdas = {name: function(footprint="200 MB") for name in "fg"}
        turns = [
            calls(name, arrivals="periodic", interval=period)
            for name, period in (("f", 60), ("g", 97))
        ]
        shape = {"roles__computers": "edge1", "duration": 3600}
        path = self.run_fleet(lambdas, *turns, **shape)
        self.assertRegex(events(path, "place")[0][2], "a call is due")
        plain = self.run_fleet(lambdas, *turns, **shape, placement="greedy-dual")
        self.assertLess(4 * column(path, COLD)[0], column(plain, COLD)[0])

    def test_warm_and_needs_are_honoured_and_repaired(self):
        path = self.run_fleet(
            {"f": function(warm=1, needs="gpu"), "g": function(), "h": function()},
            *(calls(name, rate=0.3) for name in "gh"),
            computers={name: {"deployed": {"labels": "gpu"}} for name in ("edge2", "edge3")},
            events=[{"at": 30, "kind": "die", "computer": "edge2"}],
        )
        placed = [row for row in events(path, "place") if row[2].startswith("f:")]
        reasons = [
            ("edge2", "f: it has warm = 1"),
            ("edge3", "f: edge2 was lost, and it has warm = 1"),
        ]
        self.assertEqual([row[1:] for row in placed], reasons)
        self.assertLess(placed[1][0], 30.5)
        self.assertEqual([row for row in events(path, "stop") if row[2].startswith("f:")], [])

    def test_a_busy_lambda_is_started_again_after_a_loss(self):
        path = self.run_fleet(
            {"f": function(start_up=0.5)},
            calls(arrivals="periodic", interval=3, start=2),
            link__delay="100 ms",
            events=[{"at": 30, "kind": "die", "computer": "edge1"}],
            roles__controller="edge2",
        )
        self.assertTrue(any("edge1 was lost" in row[2] for row in events(path, "place")))

    def test_what_is_no_longer_called_goes_to_zero_for_good(self):
        path = self.run_fleet({"f": function(start_up=0.05)}, calls(rate=5, stop=20), duration=600)
        ((time, _, _),) = events(path, "stop")
        self.assertTrue(45 < time < 55, time)
        self.assertEqual(len(events(path, "start")), 1)


class Schemes(FleetTestCase):
    def test_hash_keeps_to_a_home_for_ten_minutes(self):
        busy = calls(nodes="client*", rate=1, stop=50)
        path = self.run_fleet({"f": function(workers=8)}, busy, placement="hash", duration=700)
        self.assertEqual(column(path, "SELECT count(DISTINCT node) FROM executions"), [1])
        self.assertClose(events(path, "stop")[0][0], 650, 0.01)

    def test_hash_steps_on_from_a_full_home(self):
        slow = {"f": function(operations=1e10)}
        path = self.run_fleet(slow, calls(arrivals="closed", clients=4), placement="hash")
        self.assertEqual(column(path, "SELECT count(*) FROM executions GROUP BY node"), [12, 12])

    def test_greedy_dual_evicts_what_is_cheap_to_start_and_hash_the_oldest(self):
        lambdas = {"dear": function(start_up=3), "cheap": function(start_up=0.1), "f": function()}
        once = [
            calls(name, arrivals="periodic", interval=1, start=10 * n, stop=10 * n + 1)
            for n, name in enumerate(lambdas)
        ]
        for scheme, victim in (("greedy-dual", "cheap"), ("hash", "dear")):
            path = self.run_fleet(lambdas, *once, placement=scheme, roles__computers="edge1")
            self.assertEqual(events(path, "stop")[0][2], f"{victim}: f needed the room")

    def test_the_histogram_unloads_a_periodic_lambda_and_loads_it_before_its_next_call(self):
        timer = calls(arrivals="periodic", interval=150)
        path = self.run_fleet({"f": function()}, timer, placement="histogram", duration=1500)
        self.assertEqual(column(path, COLD), [1])
        called = column(path, "SELECT time FROM calls ORDER BY 1")
        # Five idle times fill the bin from 2 to 3 minutes. It is loaded a tenth before that.
        self.assertLess(abs(events(path, "stop")[0][0] - called[5]), 4)
        self.assertLess(abs(events(path, "start")[1][0] - called[5] - 108), 1)

    def test_one_that_is_due_in_a_while_outlasts_one_that_has_fallen_silent(self):
        lambdas = {name: function() for name in ("timer", "silent", "new")}
        workloads = (
            calls("timer", arrivals="closed", pause=60),
            calls("silent", arrivals="closed", pause=900, start=400),
            calls("new", arrivals="closed", pause=900, start=630),
        )
        for scheme in "foresight", "frugal":
            alone = {"roles__computers": "edge1", "duration": 640}
            path = self.run_fleet(lambdas, *workloads, placement=scheme, **alone)
            self.assertEqual(events(path, "stop")[-1][2], "silent: new needed the room")

    def test_everywhere_and_the_oracle_bound_the_others(self):
        lambdas = {f"f{number}": function() for number in range(9)}
        sparse = [calls(name, rate=0.03, start=5) for name in lambdas]
        cold, memory = {}, {}
        for scheme in ("everywhere", "oracle", "greedy-dual"):
            path = self.run_fleet(lambdas, *sparse, placement=scheme, duration=900)
            (cold[scheme],) = column(path, COLD)
            (memory[scheme],) = column(path, "SELECT sum(2 * instances - 1) FROM warmth")
        self.assertEqual((cold["everywhere"], cold["oracle"]), (0, 0))
        self.assertEqual(memory, {"everywhere": 27, "oracle": 6, "greedy-dual": 6})
        self.assertGreater(cold["greedy-dual"], 50)

    def test_a_users_own(self):
        self.write("my_scheme.py", MINE)
        scenario = fleet({"f": function()}, calls(rate=5, stop=9), placement="my_scheme:Last")
        file = self.write("s.toml", scenario.text)
        path = self.simulate(load_scenario(file))
        self.assertEqual(column(path, "SELECT DISTINCT node FROM executions"), ["edge3"])
        self.assertEqual(
            [row[1:] for row in events(path, "place")], [("edge1", "f: I like it there")]
        )
        self.assertEqual([row[1] for row in events(path, "stop")], ["edge3"])
        lost = load_scenario(file, {"placement": "my_scheme:Lost"})
        self.assertRefused("route failed: ValueError: it must return", self.simulate, lost)


class Reading(LabTestCase):
    def test_mistakes_are_named(self):
        for fragment, lambdas, overrides in (
            ("did you mean 'greedy-dual'", {}, {"placement": "greedy_dual"}),
            ("lambdas.f.footprint: 'big' is not a size", {"footprint": "big"}, {}),
            ("lambdas.f.warm: must be at least 0", {"warm": -1}, {}),
            ("lambdas.f.startup: unknown key; did you mean 'start_up'", {"startup": 1}, {}),
            ("needs the label 'gpu'", {"needs": ["gpu"]}, {}),
            ("it holds 1,000 MB, and deployed.memory is 200 MB", {"footprint": "1 GB"}, {}),
            ("computer.deployed.memory: must be above 0", {}, {"computer__deployed__memory": "0%"}),
            ("computer.deployed.label: unknown key", {}, {"computer__deployed__label": "a"}),
        ):
            self.assertRefused(fragment, fleet, {"f": function(**lambdas)}, calls(), **overrides)

    def test_a_computer_may_have_only_its_deployed_table(self):
        bare = FLEET | {"computer": {"deployed": {"memory": "50%"}}, "duration": 2}
        lambdas = {"f": function(), "g": function()}
        scenario = load_scenario(bare | {"lambdas": lambdas, "workloads": {"w": calls()}})
        self.assertEqual(scenario.computers["edge1"].config.deployed.memory, 100e6)
        self.assertEqual(column(self.simulate(scenario), "SELECT DISTINCT code FROM calls"), ["OK"])

    def test_the_oracle_needs_virtual_time(self):
        scenario = fleet({"f": function()}, calls(), placement="oracle")
        self.assertRefused("runs on sim alone", Experiment(scenario, "local").check)

    @unittest.skipUnless(TRACE.exists(), "it needs ../shared/data/azure")
    def test_a_traces_functions_bring_their_run_times_and_memory(self):
        day = {"replay": str(TRACE), "window": {"to": "10 min"}}
        scenario = pickle.loads(pickle.dumps(load_scenario("azure-day", {"workloads.day": day})))
        path = self.simulate(scenario)
        self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])
        self.assertClose(column(path, "SELECT max(service_time) FROM executions")[0], 97.22, 1e-3)
        held = dict(query(path, "SELECT lambda_name, max(memory) FROM warmth GROUP BY 1"))
        self.assertEqual(
            held, {name: each.terms.footprint for name, each in scenario.deployed.items()}
        )
        self.assertGreater(len(set(held.values())), 20)


class Reporting(FleetTestCase):
    def test_cold_starts_and_memory_held(self):
        lambdas = {"f": function(), "$g<b>": function(footprint="50 MB", start_up=0.5)}
        once = [
            calls(name, arrivals="periodic", interval=1, start=start, stop=start + 1)
            for name, start in zip(lambdas, (10, 30), strict=True)
        ]
        dies = [{"at": 50, "kind": "die", "computer": "edge1"}]
        path = self.run_fleet(lambdas, *once, link__delay="50 ms", events=dies)
        began = column(path, "SELECT time FROM executions ORDER BY 1")
        figures = run_metrics(path)
        self.assertEqual([figures[key] for key in ("cold_starts", "cold_share")], [2, 1.0])
        self.assertClose(figures["cold_wait"], 0.75)
        self.assertEqual(figures["memory_peak"], 150e6)
        self.assertClose(
            figures["memory_held"], (100e6 * (50 - began[0]) + 50e6 * (50 - began[1])) / 60
        )

        page, plots = self.folder / "page.html", self.folder / "plots"
        status, text, _ = edged("report", path, "--html", page, "--plots", plots)
        self.assertEqual(status, 0)
        self.assertRegex(text, r"edge1 +2 +2 +100.00% +750.0 +2 +\d+ +150")
        self.assertIn("What was warm where", page.read_text())
        self.assertTrue((plots / "warm.png").exists())


class Manual(LabTestCase):
    def test_its_scheme_runs_its_scenario(self):
        self.write("frugal.py", *examples("placement.rst", "python"))
        file = self.write("scenario.toml", *examples("placement.rst", "toml"))
        dies = [{"at": 100, "kind": "die", "computer": f"edge{n}"} for n in (1, 2)]
        changes = {"placement": "frugal:Frugal", "workloads.cameras.rate": 3, "duration": 110}
        placed = [
            events(self.simulate(load_scenario(file, changes | {"events": [death]})), "place")
            for death in dies
        ]
        self.assertRegex(max(placed)[0][2], "^detect: edge. was lost, and it is called often")
