"""The local backend, on real daemons."""

import itertools
import os
import signal
from pathlib import Path
from types import SimpleNamespace

from edged.client import BlockingClient, Unauthorized
from edged.lab import Experiment, load_scenario
from edged.lab.realtime.flags import dispatcher_flags, max_frame
from edged.lab.realtime.host_load import Sample, report_load
from tests.support.realtime import RealTimeTestCase
from tests.support.scenarios import SMALL, LabTestCase, column, query, small

ENDLESS = SMALL | {"duration": 600, "topology": {"kind": "star", "edges": 1}}
POLICY = """
from edged.policies import Policy

class Farthest(Policy):
    def __init__(self, host, sign: int = -1, table=None):
        super().__init__(host)
        self.sign = sign

    def choose(self, call, candidates, now):
        return max(candidates, key=lambda computer: self.sign * computer.hops)
"""
EVENTFUL = SMALL | {
    "duration": 6,
    "policy": "farthest_of_all:Farthest",
    "policy_options": {"farthest_of_all:Farthest": {"sign": 1}},
    "roles": {"dispatchers": "edge1"},
    "computers": {"edge1": {"lambdas": {"shout": {"kind": "python", "callable": "loud:shout"}}}},
    "events": [
        {"at": 0.5, "kind": "speed", "computer": "edge2", "factor": 0.5},
        {"at": 2.5, "kind": "die", "computer": "edge2"},
        {"at": 3, "kind": "return", "computer": "edge2"},
    ],
}


class LocalTests(RealTimeTestCase):
    def test_a_run_with_events_a_users_code_and_a_caller_from_outside(self):
        self.write("farthest_of_all.py", POLICY)
        self.write("loud.py", "def shout(data):\n    return bytes(data).upper()\n")
        run = self.start(EVENTFUL)
        call_in = self.call_in(run)
        token, ingress = Path(call_in["token_file"]).read_text(), call_in["nodes"]["client1-1"]
        with BlockingClient(ingress, token=token) as client:
            self.assertEqual(client.call("shout", b"hello").output, b"HELLO")
        with BlockingClient(ingress, token="another") as client:
            self.assertRaises(Unauthorized, client.call, "shout")
        self.assertEqual(run.processes(token), [])
        self.assertSucceeds(run)
        self.assertIn("links are not shaped", run.errors)
        self.assertEqual(os.listdir(self.out), ["results.db"])

        arrivals = "SELECT call_id, time, client, input_size FROM calls ORDER BY 1"
        simulated = self.simulate(load_scenario(SMALL, {"duration": 6}))
        self.assertEqual(query(self.db, arrivals), query(simulated, arrivals))
        self.assertEqual(column(self.db, "SELECT DISTINCT code FROM calls"), ["OK"])
        # A call passes the dispatcher after it was due and before its answer, on one time scale.
        inside = "SELECT count(DISTINCT call_id) FROM calls c JOIN dispatches d USING (call_id)"
        inside += " WHERE d.time BETWEEN c.time - 1e-3 AND c.time + c.delay + 1e-3"
        self.assertEqual(query(self.db, inside), query(self.db, "SELECT count(*) FROM calls"))

        responders = column(self.db, "SELECT responder FROM calls ORDER BY time")
        self.assertEqual(_runs(responders), ["edge2", "edge1", "edge2"])
        times = "SELECT round(service_time, 6) FROM executions WHERE node = 'edge2' ORDER BY time"
        self.assertEqual(_runs(column(self.db, times)), [0.01, 0.02, 0.01])
        changes = "SELECT event, time FROM events WHERE node = 'edge2' AND event != 'placement'"
        events, moments = zip(*query(self.db, changes), strict=True)
        self.assertEqual(events, ("join", "leave", "join"))
        self.assertTrue(moments[0] == 0 and 2.5 <= moments[1] < moments[2] and moments[2] >= 3)
        self.assertEqual(
            set(query(self.db, "SELECT role, node, recorder FROM loads WHERE time > 0")),
            {
                (r, n, n)
                for r, n in [("computer", "edge1"), ("computer", "edge2"), ("dispatcher", "edge1")]
            },
        )

    def test_nothing_outlives_a_killed_runner(self):
        run = self.start(ENDLESS)
        self.call_in(run)
        self.assertEqual(len(run.processes("process_tree")), 3)
        self.assertEqual(len(run.processes("twistd")), 3 + len(run.processes("process_tree")))
        os.killpg(run.process.pid, signal.SIGKILL)
        self.assertVanishes(run)

    def test_a_daemon_that_dies_by_itself_ends_the_run(self):
        run = self.start(ENDLESS)
        self.call_in(run)
        (daemon,) = set(run.processes("edged-dispatcher")) - set(run.processes("process_tree"))
        daemon.kill()
        self.assertEqual(run.finish(), 1)
        self.assertIn("the dispatcher on edge1 stopped by itself", run.errors.splitlines()[-1])
        self.assertEqual(run.processes(), [])
        (logs,) = self.out.iterdir()
        self.assertIn("listening on", (logs / "dispatcher-edge1.log").read_text())

    def test_a_daemon_that_cannot_start_gives_its_reason(self):
        lambdas = {"work": {"kind": "python", "callable": "no_such_module:work"}}
        run = self.start(ENDLESS | {"computer": {"lambdas": lambdas}})
        self.assertEqual(run.finish(), 1)
        self.assertIn("no_such_module", run.errors.splitlines()[-1])
        self.assertEqual(run.processes(), [])


class CheckTests(LabTestCase):
    def test_too_many_daemons(self):
        crowd = Experiment(small({"topology.edges": 100}), "local")
        self.assertRefused("needs 201 daemons", crowd.check)

    def test_an_option_that_would_change_on_the_way_to_a_daemon(self):
        self.write("farthest_with_table.py", POLICY)
        policy = "farthest_with_table:Farthest"
        file = self.write("scenario.toml", small().text)
        overrides = {"policy": policy, "policy_options": {policy: {"table": [1, 2]}}}
        experiment = Experiment(load_scenario(file, overrides), "local")
        self.assertRefused("the option table as text", experiment.check)

    def test_a_users_file_is_not_taken_for_the_notice(self):
        notice = self.write("call-in.json", "mine")
        self.assertRefused("did not make it", Experiment(small(), "local").run, self.folder)
        self.assertEqual(notice.read_text(), "mine")

    def test_flags(self):
        scenario = small({"policy": "est", "policy_options.est.sizes": [10, "2 kB"]}, size="20 MB")
        self.assertEqual(
            list(dispatcher_flags(scenario, "edge1")),
            ["--policy=est", "--policy-option=sizes=10,2 kB", "--hops=edge1=0", "--hops=edge2=2"],
        )
        self.assertGreater(max_frame(scenario), 20e6)

    def test_host_load_is_reported_only_when_it_is_high(self):
        def caveats(samples, late=0):
            warnings = []
            results = SimpleNamespace(warn=warnings.append, describe=lambda key, value: None)
            report_load(results, samples, 1000, late, 0.04)
            return "".join(warnings)

        calm, full, robbed = Sample(0.5), Sample(1.0), Sample(0.5, stolen=0.2)
        self.assertEqual(caveats([calm] * 18 + [full, robbed], late=3), "")
        self.assertIn("busy for 50% of the run", caveats([calm, full]))
        self.assertIn("hypervisor took over 10% of it for 50%", caveats([calm, robbed]))
        self.assertIn("20 of 1000 calls were sent over 5 ms late", caveats([calm], late=20))


def _runs(values):
    return [value for value, _ in itertools.groupby(values)]
