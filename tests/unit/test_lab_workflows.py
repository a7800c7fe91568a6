"""Workflows, cut links and dead dispatchers, in virtual time."""

import json
import unittest
from pathlib import Path

from edged.lab import Experiment, load_scenario
from tests.support.scenarios import LabTestCase, column, query, small

RECORDED = Path(__file__).parents[3] / "shared/data/workflows"
DIAMOND = {
    "split": {"run_time": 0.1, "size": "1 MB", "output": "2 MB"},
    "slow": {"run_time": 0.5, "parents": ["split"], "output": 1000},
    "quick": {"run_time": 0.2, "parents": ["split"], "output": 1000},
    "join": {"run_time": 0.1, "parents": ["slow", "quick"], "output": "0.5 MB"},
}
FREE = {"bandwidth": "1000 Gbit/s", "delay": 0}
RUN_TIMES = "SELECT max(time + delay) - min(time) FROM calls GROUP BY job_id"


def flow(workflow, overrides=None):
    workload = {"nodes": "client1-1", "lambda": "work", "arrivals": "closed", "pause": 100}
    scenario = {
        "duration": 1,
        "topology": {"kind": "star", "edges": 2, "access": FREE},
        "link": FREE,
        "computer": {
            "processor": {"cores": 32, "speed": 1e9},
            "lambdas": {"work": {"kind": "simulated", "operations": 1e7}},
        },
        "workloads": {"main": workload | {"workflow": workflow}},
    }
    return load_scenario(scenario, overrides)


def carried(path, source, target):
    where = f"source = '{source}' AND target = '{target}'"
    return column(path, f"SELECT sum(bytes) FROM link_throughput WHERE {where}")[0]


class WorkflowTests(LabTestCase):
    def test_a_run_takes_its_longest_path_and_each_edge_crosses_the_clients_link(self):
        path = self.simulate(flow({"tasks": DIAMOND}))
        self.assertClose(*column(path, RUN_TIMES), 0.7, 0.01)
        sizes = column(path, "SELECT input_size FROM calls WHERE code = 'OK' ORDER BY call_id")
        self.assertEqual(sizes, [10**6, 2 * 10**6, 2 * 10**6, 2000])
        self.assertClose(carried(path, "client1-1", "edge1"), 5e6, 0.08)
        self.assertClose(carried(path, "edge1", "client1-1"), 2.5e6, 0.12)

    def test_the_fleet_spares_the_clients_link(self):
        path = self.simulate(flow({"tasks": DIAMOND, "driver": "fleet"}))
        self.assertClose(*column(path, RUN_TIMES), 0.7, 0.01)
        self.assertClose(carried(path, "client1-1", "edge1"), 1e6, 0.08)
        self.assertClose(carried(path, "edge1", "client1-1"), 0.5e6, 0.12)
        parents = column(path, "SELECT parent_id FROM dispatches")
        self.assertEqual(parents, 4 * column(path, "SELECT job_id FROM calls WHERE code = 'OK'"))

    def test_no_task_begins_after_a_failure(self):
        for driver in "client", "fleet":
            workflow = {"tasks": DIAMOND, "driver": driver}
            path = self.simulate(flow(workflow, {"workloads.main.timeout": 0.4}))
            self.assertEqual(column(path, "SELECT count(*) FROM dispatches"), [3])
            failed = column(path, "SELECT code FROM calls WHERE code != 'OK'")
            self.assertEqual(failed, ["DEADLINE_EXCEEDED"])

    def test_a_task_that_is_lost_with_its_computer_is_sent_again(self):
        for driver in "client", "fleet":
            workflow = {"tasks": {"a": {"run_time": 3}}, "driver": driver}
            (host,) = column(self.simulate(flow(workflow)), "SELECT responder FROM calls")
            path = self.simulate(flow(workflow, events("die", computer=host) | {"duration": 3}))
            self.assertClose(*column(path, "SELECT delay FROM calls WHERE code = 'OK'"), 5, 0.01)

    def test_the_runs_of_a_large_graph_share_no_ids(self):
        tasks = {f"t{number}": {} for number in range(256)}
        path = self.simulate(flow({"tasks": tasks}, {"workloads.main.pause": 0.5}))
        counts = query(path, "SELECT count(DISTINCT call_id), count(DISTINCT job_id) FROM calls")
        self.assertEqual(counts, [(512, 2)])
        self.assertEqual(
            query(path, "SELECT 1 FROM calls a, calls b WHERE a.call_id = b.job_id"), []
        )

    def test_recorded_runs_take_their_longest_paths(self):
        if not RECORDED.exists():
            raise unittest.SkipTest(f"there is no {RECORDED}")
        for name, longest in ("helloworld", 307.36), ("bacass", 2150), ("montage", 21.385):
            for driver in "client", "fleet":
                workflow = {"file": str(next(RECORDED.glob(f"{name}*"))), "driver": driver}
                path = self.simulate(flow(workflow))
                self.assertEqual(set(column(path, "SELECT code FROM dispatches")), {"OK"})
                self.assertClose(*column(path, RUN_TIMES), longest, 0.002)

    def test_both_layouts_of_wfformat(self):
        made = {"name": "x", "sizeInBytes": 5000}
        old = [
            {"name": "b", "runtimeInSeconds": 2, "files": [made | {"link": "input"}]},
            {"name": "a", "runtimeInSeconds": 1, "files": [made | {"link": "output"}]},
        ]
        old[1]["children"] = ["b"]
        tasks = [
            {"id": "b", "parents": ["a"], "inputFiles": ["x"]},
            {"id": "a", "outputFiles": "x"},
        ]
        times = [{"id": "a", "runtimeInSeconds": 1}, {"id": "b", "runtimeInSeconds": 2}]
        new = {"tasks": tasks, "files": [{"id": "x", "sizeInBytes": 5000}]}
        for data in {"tasks": old}, {"specification": new, "execution": {"tasks": times}}:
            file = self.write("run.json", json.dumps({"workflow": data}), "utf-16")
            first, second = flow({"file": str(file)}).workflows["main"].tasks
            self.assertEqual((first.name, first.run_time, first.output), ("a", 1, 5000))
            self.assertEqual((second.parents, second.run_time, second.size), (("a",), 2, 5000))

    def test_faults_are_named(self):
        for fragment, tasks in (
            ("cycle: 'a' -> 'b' -> 'a'", {"a": {"parents": "b"}, "b": {"parents": "a"}}),
            ("task 'a' has a missing parent, 'z'", {"a": {"parents": "z"}}),
            ("no computer offers 'other'", {"a": {"lambda": "other"}}),
        ):
            self.assertRefused(fragment, flow, {"tasks": tasks})
        self.assertRefused("not JSON", flow, {"file": str(self.write("run.json", "{"))})
        echo = {"computer.lambdas.echo.kind": "echo", "workloads.main.lambda": "echo"}
        self.assertRefused('needs kind = "simulated"', flow, {"tasks": DIAMOND}, echo)

    def test_real_time_refuses_what_it_cannot_do(self):
        cut = {"events": [{"at": 1, "kind": "cut", "between": ["root", "edge1"]}]}
        for fragment, scenario in (
            ("virtual time alone", flow({"tasks": DIAMOND, "driver": "fleet"})),
            ("hold 80 MB at once", flow({"tasks": DIAMOND, "scale": {"data": 20}})),
            ("cuts a link", small(cut)),
        ):
            self.assertRefused(fragment, lambda s=scenario: Experiment(s, "local").run(self.folder))


def events(*kinds, **keys):
    return {"events": [{"at": 2 * n, "kind": kind} | keys for n, kind in enumerate(kinds, 1)]}


class FailureTests(LabTestCase):
    def test_a_cut_link_is_routed_around_until_it_is_mended(self):
        shape = {"topology.kind": "clique", "topology.edges": 3, "link.delay": 0.01, "duration": 6}
        roles = {"roles.dispatchers": "edge1", "roles.computers": "edge2"}
        cut = events("cut", "mend", between=["edge2", "edge1"])
        path = self.simulate(small(shape | roles | cut, nodes="edge1"))
        for start, delay in (0, 0.03), (2, 0.05), (4, 0.03):
            during = f"time BETWEEN {start + 0.1} AND {start + 1.9}"
            self.assertClose(
                *column(path, f"SELECT min(delay) FROM calls WHERE {during}"), delay, 0.03
            )
        self.assertEqual(set(column(path, "SELECT code FROM calls")), {"OK"})

    def test_calls_with_no_route_wait_for_one_or_for_their_deadline(self):
        ends = {"between": ["client1-1", "edge1"]}
        path = self.simulate(small(events("cut", "mend", **ends), nodes="client1-1"))
        (first,) = column(
            path, "SELECT min(time + delay) FROM calls WHERE time > 2 AND code = 'OK'"
        )
        self.assertClose(first, 4.01, 0.01)
        path = self.simulate(small(events("cut", **ends), nodes="client1-1"))
        codes = column(path, "SELECT DISTINCT code FROM calls WHERE time > 2")
        self.assertEqual(codes, ["DEADLINE_EXCEEDED"])

    def test_a_transfer_goes_on_where_it_was_cut(self):
        cut = events("cut", "mend", between=["client1-1", "edge1"])
        slow = {"duration": 5, "topology.access.bandwidth": "8 Mbit/s"}
        workflow = {"tasks": {"a": {"size": "3 MB"}}}
        alone = {"roles.computers": "edge1"}
        (whole,) = column(self.simulate(flow(workflow, slow | alone)), RUN_TIMES)
        self.assertClose(
            *column(self.simulate(flow(workflow, slow | alone | cut)), RUN_TIMES), whole + 2
        )

    def test_a_dead_dispatcher_fails_only_its_own_clients_until_it_returns(self):
        deployed = {
            "computer.deployed.memory": "1 GB",
            "lambdas.kept": {"kind": "simulated", "operations": 1e6, "start_up": 0.1},
            "workloads.main.lambda": "kept",
        }
        for more in {}, deployed:
            path = self.simulate(small(events("die", "return", dispatcher="edge1") | more))
            failed = "SELECT client, code, min(time), max(time) FROM calls WHERE code != 'OK'"
            ((client, code, first, last),) = query(path, f"{failed} GROUP BY 1, 2")
            self.assertEqual((client, code), ("main/client1-1/1", "UNAVAILABLE"))
            self.assertEqual((round(first), round(last)), (2, 4))
            seconds = "SELECT DISTINCT CAST(time AS int) FROM dispatches WHERE node = 'edge1'"
            self.assertEqual(sorted(column(path, seconds)), [0, 1, 4])

    def test_impossible_orders_are_refused(self):
        ends = {"between": ["root", "edge1"]}
        self.assertRefused("is not cut", small, events("mend", **ends))
        self.assertRefused("already cut", small, events("cut", "cut", **ends))
        self.assertRefused("has not died", small, events("return", dispatcher="edge1"))
        self.assertRefused("one daemon", small, events("die", dispatcher="edge1", computer="edge1"))
