"""Whole runs in virtual time, and the commands around them."""

import contextlib
import os
import subprocess
import sys

from edged import __version__
from edged.analysis.metrics import run_metrics
from edged.lab import Experiment, load_scenario
from edged.lab.shipped import shipped
from edged.policies import POLICY_NAMES
from edged.telemetry import tables
from tests.support.scenarios import LabTestCase, column, edged, query, small


def everything(path):
    return {table: query(path, f"SELECT * FROM {table}") for table in tables.metadata.tables}


class SimulationTests(LabTestCase):
    def test_the_same_seed_gives_the_same_rows_in_another_process(self):
        words = ["run", "two-computers", "--seed", "3", "--set", "duration=4", "--out"]
        edged(*words, self.folder / "here")
        command = [sys.executable, "-m", "edged", *words, self.folder / "there"]
        subprocess.run(
            command, check=True, capture_output=True, env={**os.environ, "PYTHONHASHSEED": "7"}
        )
        here = everything(self.folder / "here/results.db")
        self.assertEqual(here, everything(self.folder / "there/results.db"))
        of_mobility = ["handovers", "handover_calls", "sites", "positions"]
        self.assertEqual(
            [table for table, rows in here.items() if not rows],
            ["warmth", "metrics", "places", *of_mobility],
        )
        facts = {"seed": "3", "backend": "sim", "version": __version__, "duration": "4.0"}
        self.assertLessEqual(facts.items(), dict(here["run"]).items())

    def test_every_policy_answers_the_same_calls(self):
        sql = """SELECT calls.time, call_id, calls.input_size, calls.code
            FROM calls JOIN dispatches USING (call_id) JOIN executions USING (call_id) ORDER BY 1"""
        expected = query(self.simulate(small(size=[10, 9999])), sql)
        self.assertEqual({row[3] for row in expected}, {"OK"})
        for policy in (*POLICY_NAMES, "oracle"):
            path = self.simulate(small({"policy": policy}, size=[10, 9999]))
            self.assertEqual(query(path, sql), expected, policy)

    def test_a_queue_agrees_with_theory(self):
        path = self.simulate(small({"duration": 200, "topology.edges": 1}, rate=50))
        # M/D/1 at half load: the mean wait is half a service time.
        self.assertClose(*column(path, "SELECT avg(processing_time) FROM executions"), 0.015, 0.04)
        self.assertClose(run_metrics(path)["load"], 0.5, 0.04)

    def test_clients_take_turns_only_if_the_scenario_says_so(self):
        def light_delay(**queue):
            light = {"nodes": "client2-1", "lambda": "work", "rate": 10, "size": 10}
            settings = {"workloads.light": light, "computer.queue": queue}
            path = self.simulate(small(settings, nodes="client1-1", rate=400))
            sql = "SELECT max(delay) FROM calls WHERE input_size = 10"
            return column(path, sql)[0]

        self.assertGreater(light_delay(wait=3), 2)
        self.assertLess(light_delay(wait=3, fair=True), 0.15)

    def test_the_delay_of_one_call_is_its_transfers_and_its_work(self):
        settings = {"topology.access.delay": "1 ms", "computer.lambdas.work.output": "100 kB"}
        path = self.simulate(
            small({"policy": "legacy", **settings}, arrivals="periodic", rate=1, size="200 kB")
        )
        for delay in column(path, "SELECT delay FROM calls"):
            self.assertClose(delay, 300e3 * 8 * 1514 / 1448 / 25e6 + 0.002 + 0.010, 0.01)
        sent = "SELECT sum(bytes) FROM link_throughput WHERE source = 'root'"
        self.assertEqual(column(path, sent), [0])

    def test_calls_under_way_at_the_end_are_awaited(self):
        path = self.simulate(small({"computer.processor": {"cores": 99, "speed": 5e6}}))
        self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])
        ((last_due, last_end),) = query(path, "SELECT max(time), max(time + delay) FROM calls")
        self.assertTrue(last_due < 5 and last_end > 6.5, (last_due, last_end))

    def test_a_computer_dies_and_returns_and_no_call_is_lost(self):
        events = [
            {"at": at, "kind": k, "computer": "edge2"} for at, k in [(1, "die"), (3, "return")]
        ]
        path = self.simulate(small({"events": events, "computers.edge2.processor.speed": 2e7}))
        self.assertEqual(column(path, "SELECT DISTINCT code FROM calls"), ["OK"])
        self.assertEqual(column(path, "SELECT max(attempt) FROM dispatches"), [2])
        ends = column(path, "SELECT time + processing_time FROM executions WHERE node = 'edge2'")
        self.assertEqual([end for end in ends if 1 < end < 3], [])
        self.assertGreater(max(ends), 3)
        changes = query(path, "SELECT time, event FROM events WHERE node = 'edge2'")
        self.assertEqual(changes, [(0, "join"), (1, "leave"), (3, "join")])

    def test_a_computer_slows_down(self):
        event = {"at": 2, "kind": "speed", "computer": "edge1", "factor": 0.5}
        path = self.simulate(small({"events": [event]}))
        sql = """SELECT DISTINCT time + processing_time > 2, round(service_time, 9) FROM executions
            WHERE node = 'edge1'"""
        self.assertEqual(query(path, sql), [(0, 0.01), (1, 0.02)])

    def test_background_bursts_fill_a_link_whose_rate_changes(self):
        event = {"at": 3, "kind": "bandwidth", "between": ["edge1", "root"], "bandwidth": "8 Mb/s"}
        burst = {"source": "root", "target": "edge1", "on": 2, "off": 1}
        path = self.simulate(small({"events": [event], "background.x": burst}, clients=0))
        sql = "SELECT bytes FROM link_throughput WHERE source = 'root' AND target = 'edge1'"
        self.assertEqual(column(path, sql), [12.5e6, 12.5e6, 0, 1e6, 1e6])

    def test_an_overloaded_link_ends_in_deadlines(self):
        path = self.simulate(small(size="1 MB", timeout=1))
        self.assertGreater(run_metrics(path)["failed"], 150)
        self.assertLess(*column(path, "SELECT max(delay) FROM calls"), 1.02)


class ExperimentTests(LabTestCase):
    def test_a_subclass_adds_metrics(self):
        class Counting(Experiment):
            def measure(self, results):
                return {
                    "rows": results.connection.execute("SELECT count(*) FROM calls").fetchone()[0]
                }

        metrics = run_metrics(Counting(small()).run(self.folder))
        self.assertEqual(metrics["rows"], metrics["calls"])

    def test_an_interrupted_run_leaves_the_earlier_results_alone(self):
        class Interrupted(Experiment):
            def measure(self, results):
                raise KeyboardInterrupt

        path = Experiment(small()).run(self.folder)
        before = path.read_bytes()
        self.assertRaises(KeyboardInterrupt, Interrupted(small(rate=1)).run, self.folder, True)
        self.assertEqual((list(self.folder.iterdir()), path.read_bytes()), ([path], before))

    def test_what_sim_cannot_run_is_refused_before_anything_is_made(self):
        real = small({"computers.edge2.lambdas.faces": {"kind": "faces"}})
        self.assertRefused(
            "'faces' on edge2 is a real lambda", Experiment(real).run, self.folder / "x"
        )
        self.assertRefused(
            "did you mean 'est'", Experiment(small({"policy": "estt"})).run, self.folder / "x"
        )
        self.assertEqual(list(self.folder.iterdir()), [])

    def test_the_oracle_is_refused_in_real_time(self):
        self.assertRefused("sim alone", Experiment(small({"policy": "oracle"}), "local").check)

    def test_a_policy_beside_the_scenario_gets_its_options(self):
        self.addCleanup(sys.modules.pop, "pinning", None)
        self.write("pinning.py", PINNING)
        file = self.write("s.toml", small().text)
        settings = {"policy": "pinning:Pin", "policy_options.pinning:Pin.to": "edge2"}
        path = self.simulate(load_scenario(file, settings))
        self.assertEqual(column(path, "SELECT DISTINCT responder FROM calls"), ["edge2"])


PINNING = """
from edged.policies import Policy

class Pin(Policy):
    def __init__(self, host, to: str = "edge1"):
        super().__init__(host)
        self.to = to

    def choose(self, call, candidates, now):
        return next(computer for computer in candidates if computer.name == self.to)
"""


class CommandTests(LabTestCase):
    def test_copy_out_a_scenario_and_run_it(self):
        self.assertIn("two-computers ", edged("scenarios")[1])
        with contextlib.chdir(self.folder):
            self.assertEqual(edged("scenarios", "two-computers")[0], 0)
            status, out, _ = edged("run", "two-computers.toml")
        self.assertEqual(status, 0)
        self.assertRegex(out, r"frames: \d+ calls, 0 failed; p50 ")
        path = self.folder / "results/two-computers-1/results.db"
        self.assertClose(*column(path, "SELECT count(*) FROM calls"), 2000, 0.1)

    def test_nothing_is_overwritten_unasked(self):
        for name in ("two-computers.toml", "results.db"):
            self.write(name, "mine")
        run = [
            "run",
            shipped("scenario")["two-computers"],
            "--set",
            "duration=3",
            "--out",
            self.folder,
        ]
        for words in (["scenarios", "two-computers", self.folder], run):
            status, _, errors = edged(*words)
            self.assertEqual((status, errors.count("\n")), (1, 1))
            self.assertIn("exists", errors)
        self.assertEqual({file.read_text() for file in self.folder.iterdir()}, {"mine"})
        self.assertEqual(edged(*run, "--force")[0], 0)
        self.assertEqual(column(self.folder / "results.db", "SELECT count(*) FROM nodes"), [4])
