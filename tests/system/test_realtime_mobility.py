"""Handovers between real dispatchers."""

from edged.lab import load_scenario
from tests.support.realtime import RealTimeTestCase, require_mininet
from tests.support.scenarios import SMALL, query


class LocalTests(RealTimeTestCase):
    in_flight, outcome = "drain", "drained"

    def test_a_client_moves_as_it_does_in_the_simulator(self):
        sites = self.write("sites.csv", "id,x,y\na,0,0\nb,100,0\n")
        trace = self.write("trace.csv", "id,time,x,y\ncar,0,0,0\ncar,2,100,0\n")
        mobility = {"file": str(trace), "interruption": 0.2, "in_flight": self.in_flight}
        calls = {"lambda": "work", "arrivals": "periodic", "rate": 10, "size": 100}
        work = {"kind": "simulated", "operations": 3e8, "workers": 8}
        scenario = SMALL | {
            "duration": 2,
            "topology": {"kind": "sites", "file": str(sites)},
            "roles": {"computers": "a"},
            "computer": {"processor": {"cores": 8, "speed": 1e9}, "lambdas": {"work": work}},
            "workloads": {"main": calls | {"mobility": mobility}},
        }
        self.assertSucceeds(self.start(scenario))
        self.assertEqual(query(self.db, "SELECT * FROM handovers"), [(1, "main/car", "a", "b")])
        simulated = self.simulate(load_scenario(scenario))
        for sql in "SELECT call_id, code FROM calls ORDER BY 1", "SELECT * FROM positions":
            self.assertEqual(query(self.db, sql), query(simulated, sql))
        routes = set(
            query(
                self.db,
                "SELECT outcome, node FROM handover_calls JOIN dispatches USING (call_id)"
                " WHERE code = 'OK'",
            )
        )
        self.assertIn((self.outcome, "a" if self.in_flight == "drain" else "b"), routes)
        last = "SELECT node FROM dispatches ORDER BY call_id DESC LIMIT 1"
        self.assertEqual(query(self.db, last), [("b",)])


class MininetTests(LocalTests):
    backend = "mininet"
    in_flight, outcome = "resend", "resent"

    def setUp(self):
        require_mininet()
        super().setUp()
