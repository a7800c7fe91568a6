"""Workloads, on a fake clock and against a handler that answers after a fixed time."""

import itertools
import json
from collections import Counter, namedtuple
from statistics import fmean, stdev

from PIL import Image

from edged.calls import OK, Response
from edged.lab.clients import Clients
from edged.lab.plans import plans
from edged.lab.sim.loop import Loop
from edged.telemetry import tables
from edged.telemetry.recorder import MemoryRecorder
from tests.support.scenarios import LabTestCase, query, small

Call = namedtuple("Call", [column.name for column in tables.calls.columns])


class Server:
    def __init__(self, clock, name, delay, output, requests):
        self.clock, self.delay, self.requests = clock, delay, requests
        self.response = lambda: Response(OK, output, len(output), responder=name)

    def handle(self, request, reply):
        self.requests.append(request)
        return self.clock.callLater(self.delay, reply, self.response())


class ClientTests(LabTestCase):
    def calls(self, scenario, delay=0.01, output=b"", epoch=0.0, **options):
        """Each call's responder is the node that it was sent from."""
        loop, recorder, self.requests, ends = Loop(), MemoryRecorder(), [], []

        def connect(node):
            return Server(loop, node, delay, output, self.requests)

        self.clients = Clients(scenario, loop, connect, recorder, **options)
        self.clients.start(epoch, lambda: ends.append(len(recorder.rows["calls"])))
        loop.run()
        self.assertEqual(ends, [len(recorder.rows["calls"])])
        calls = sorted(Call(*row) for row in recorder.rows["calls"])
        self.assertEqual(len({call.call_id for call in calls}), len(calls))
        return calls

    def test_each_kind_of_arrivals_has_its_mean_and_spread(self):
        for kind, variation in {"poisson": 1, "uniform": 3**-0.5, "periodic": 0}.items():
            calls = self.calls(small(nodes="client1-1", arrivals=kind, rate=1000))
            gaps = [later.time - call.time for call, later in itertools.pairwise(calls)]
            self.assertClose(fmean(gaps), 1e-3, 0.05)
            self.assertLess(abs(stdev(gaps) / fmean(gaps) - variation), 0.05)

    def test_a_closed_loop_waits_for_its_answer_and_its_pause(self):
        scenario = small(nodes="client1-1", arrivals="closed", rate=None, pause=0.25, start=1)
        self.assertEqual([call.time for call in self.calls(scenario, 0.75)], [1, 2, 3, 4])

    def test_a_closed_loop_that_roams_has_one_call_at_a_time(self):
        calls = self.calls(small(arrivals="closed", rate=None, roam=0.5), delay=0.125)
        self.assertEqual([call.time for call in calls], [n * 0.125 for n in range(40)])
        self.assertEqual(len({call.responder for call in calls}), 2)

    def test_another_client_leaves_the_first_as_it_was_and_another_seed_does_not(self):
        def times(scenario):
            return [call.time for call in self.calls(scenario) if call.client == "main/client2-1/1"]

        self.assertEqual(times(small()), times(small(clients=3)))
        self.assertNotEqual(times(small()), times(small({"seed": 2})))

    def test_bursts(self):
        calls = self.calls(small(rate=200, bursts={"on": 0.5, "off": 1.5}))
        self.assertEqual({call.time // 0.5 for call in calls}, {0, 4, 8})
        self.assertClose(len(calls), 2 * 200 * 1.5, 0.15)
        apart = {"on": 0.05, "off": 0.15, "random": True, "together": False}
        self.assertClose(len(self.calls(small(clients=20, bursts=apart))), 40 * 20 * 5 / 4, 0.15)

    def test_weights_and_a_size_for_each_client(self):
        sizes = Counter(
            c.input_size for c in self.calls(small(rate=200, size=[1, 2], weights=[3, 1]))
        )
        self.assertClose(sizes[1] / sizes[2], 3, 0.2)
        calls = self.calls(small(clients=3, size={"min": 0, "max": 10**6}, size_per="client"))
        self.assertEqual(len({(call.client, call.input_size) for call in calls}), 6)

    def test_steady_sessions_begin_as_many_as_there_are_later(self):
        sessions = {"rate": {"client1-1": 20}, "length": {"min": 30, "max": 60}, "steady": True}
        scenario = small({"duration": 100}, sessions=sessions)
        everyone = list(plans(scenario, scenario.workloads[0]))
        self.assertEqual({plan.node for plan in everyone}, {"client1-1"})
        for time in (0, 99):
            self.assertClose(sum(plan.start <= time < plan.stop for plan in everyone), 900, 0.1)

    def test_follow_ups_are_due_at_the_answer_and_share_the_job(self):
        calls = self.calls(small(then={"lambda": "work", "count": 2, "size": 7}))
        firsts = {call.call_id: call for call in calls if call.call_id == call.job_id}
        self.assertEqual(Counter(call.job_id for call in calls), dict.fromkeys(firsts, 3))
        for call in calls:
            if call.call_id not in firsts:
                self.assertEqual(call.input_size, 7)
                self.assertClose(call.time, firsts[call.job_id].time + 0.01)

    def test_real_pictures_are_sent_and_their_faces_cropped(self):
        picture = self.folder / "picture.png"
        Image.new("RGB", (64, 48)).save(picture)
        lambdas = {"computer.lambdas": {"work": {"kind": "faces"}, "eyes": {"kind": "eyes"}}}
        scenario = small(lambdas, rate=1, size=None, pictures=str(picture), then={"lambda": "eyes"})
        faces = json.dumps({"rectangles": [{"x": 1, "y": 2, "width": 9, "height": 9}] * 2})
        calls = self.calls(scenario, output=faces.encode(), payloads=True)
        names = Counter(call.lambda_name for call in calls)
        self.assertEqual(names["eyes"], 2 * names["work"])
        self.assertEqual(self.requests[0].input, picture.read_bytes())
        self.assertEqual(self.requests[-1].input[:2], b"\xff\xd8")
        garbled = self.calls(scenario, output=b"no JSON", payloads=True)
        self.assertEqual([call.code for call in garbled], ["FAILED"] * names["work"])

    def test_payloads_are_made_only_when_asked_for(self):
        for payloads, length in [(False, 0), (True, 1000)]:
            self.calls(small(), payloads=payloads)
            self.assertEqual({(len(r.input), r.size) for r in self.requests}, {(length, 1000)})

    def test_delay_counts_from_when_a_late_call_was_due(self):
        first = self.calls(small(), epoch=-1.0)[0]
        self.assertClose(first.time + first.delay, 1.01)
        self.assertClose(self.clients.worst_lag, 1 - first.time)
        self.assertGreater(self.clients.late, 20)

    def test_an_unanswered_call_ends_at_its_deadline(self):
        calls = self.calls(small(timeout=2), delay=100)
        outcomes = {(call.code, round(call.delay, 1)) for call in calls}
        self.assertEqual(outcomes, {("DEADLINE_EXCEEDED", 2.0)})

    def test_replay_of_a_database(self):
        path = self.simulate(small(size=[1, 2, 3]))
        recorded = query(path, "SELECT time, client, input_size FROM calls ORDER BY time")
        calls = self.calls(small(rate=None, size=None, replay=str(path), start=recorded[0][0]))
        self.assertEqual([(c.client, c.input_size) for c in calls], [row[1:] for row in recorded])
        for call, row in zip(calls, recorded, strict=True):
            self.assertClose(call.time, row[0])
            self.assertIn(call.responder, call.client)

    def test_replay_of_a_spreadsheet(self):
        text = "Time;client;input_size\r\n101,5;b;20\r\n100,25;a;10\r\n999,5;a;30\r\n"
        file = self.write("calls.csv", text, "utf-16")
        calls = self.calls(small(rate=None, size=None, replay=str(file)))
        self.assertEqual(
            [(call.time, call.input_size, call.responder) for call in calls],
            [(0, 10, "client1-1"), (1.25, 20, "client2-1")],
        )
        self.write("calls.csv", "when,size\n1,2\n")
        self.assertRefused("time, input_size", small, rate=None, size=None, replay=str(file))
