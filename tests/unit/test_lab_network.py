"""The simulated network, against times worked out by hand."""

import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from edged.lab.sim.loop import Loop
from edged.lab.sim.network import FRAMING, HOST_DELAY, Network
from edged.lab.topology import Link, Topology
from tests.support.scenarios import LabTestCase

BIG = 1000 * 1448 - FRAMING  # A thousand full packets.
BIG_BITS = 1000 * 1514 * 8
quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)


class Line:
    """Nodes a, b, c, ... in a row."""

    def __init__(self, *megabits, delay=0.0):
        self.nodes = "abcdef"[: len(megabits) + 1]
        hops = zip(itertools.pairwise(self.nodes), megabits, strict=True)
        links = [Link(*ends, rate * 1e6, delay) for ends, rate in hops]
        self.loop = Loop()
        self.network = Network(self.loop, Topology(self.nodes, links))
        self.arrivals = {}

    def send(self, flow, size, label, at=0.0):
        flow = self.network.flow(*flow) if isinstance(flow, str) else flow
        self.loop.call_at(at, flow.send, size, self.arrive, label)

    def arrive(self, label):
        self.arrivals[label] = self.loop.now - HOST_DELAY

    def run(self):
        self.loop.run()
        return self.arrivals


class NetworkTests(LabTestCase):
    def test_a_message_is_pipelined_across_hops(self):
        line = Line(100, 25, 100, delay=0.002)
        line.send("ad", BIG, "big")
        self.assertClose(line.run()["big"], BIG_BITS / 25e6 + 2 * 1514 * 8 / 100e6 + 0.006)

    def test_one_connection_is_first_in_first_out(self):
        line = Line(10)
        flow = line.network.flow("a", "b")
        line.send(flow, BIG, "big")
        line.send(flow, 0, "small", at=0.1)
        arrivals = line.run()
        self.assertClose(arrivals["big"], BIG_BITS / 10e6)
        self.assertClose(arrivals["small"] - arrivals["big"], (FRAMING + 66) * 8 / 10e6)

    def test_connections_share_a_link_and_directions_do_not(self):
        line, alone = Line(10), BIG_BITS / 10e6
        line.send("ab", BIG, "first")
        line.send("ab", BIG, "second", at=alone / 2)
        line.send("ba", BIG, "back")
        for label, factor in {"back": 1, "first": 1.5, "second": 2}.items():
            self.assertClose(line.run()[label], factor * alone)

    def test_a_flow_held_back_elsewhere_leaves_its_share(self):
        line = Line(10, 100)
        line.network.flow("a", "c").flood()
        line.send("bc", BIG, "big")
        self.assertClose(line.run()["big"], BIG_BITS / 90e6)

    def test_background_at_a_rate_takes_that_rate_and_its_headers(self):
        line = Line(100)
        line.network.flow("a", "b", 20e6).flood()
        line.send("ab", BIG, "big")
        self.assertClose(line.run()["big"], BIG_BITS / (100e6 - 20e6 * 1514 / 1448))

    def test_a_change_of_bandwidth_reaches_a_message_on_its_way(self):
        line, alone = Line(10), BIG_BITS / 10e6
        line.send("ab", BIG, "big")
        line.loop.call_at(alone / 2, line.network.set_bandwidth, "b", "a", 5e6)
        self.assertClose(line.run()["big"], 1.5 * alone)

    def test_a_prediction_comes_true(self):
        line = Line(10, 100, delay=0.001)
        line.network.flow("a", "b").flood()
        flow, predicted = line.network.flow("a", "c"), {}
        for label, at in [("idle", 0.0), ("queued", 0.5)]:
            line.loop.call_at(
                at, lambda k, t: predicted.update({k: t + flow.predict(BIG)}), label, at
            )
            line.send(flow, BIG, label, at)
        for label, arrival in line.run().items():
            self.assertClose(predicted[label], arrival + HOST_DELAY)

    @quick
    @given(
        st.lists(st.sampled_from([1, 10, 25, 100]), min_size=4, max_size=4),
        st.lists(st.tuples(st.permutations("abcde"), st.sampled_from([None, 5e6])), min_size=1),
        st.integers(0, 3),
    )
    def test_rates_are_max_min_fair(self, megabits, routes, leavers):
        line = Line(*megabits)
        flows = [line.network.flow(*nodes[:2], rate) for nodes, rate in routes]
        for flow in flows:
            flow.flood()
        for flow in flows[:leavers]:
            flow.clear()
        for flow in flows[leavers:]:
            used = {hop: sum(other.rate for other in hop.flows) for hop in flow.hops}
            self.assertTrue(all(used[hop] <= hop.capacity * 1.000001 for hop in used))
            full = [hop for hop in used if used[hop] >= hop.capacity * 0.999999]
            fastest = [max(other.rate for other in hop.flows) for hop in full]
            self.assertGreaterEqual(flow.rate * 1.000001, min([flow.ceiling, *fastest]))

    @quick
    @given(st.lists(st.tuples(st.sampled_from(["ab", "ac", "bc"]), st.integers(0, 10**5))))
    def test_every_message_arrives_in_order_and_is_counted(self, messages):
        line = Line(10, 25)
        flows = {route: line.network.flow(*route) for route in ("ab", "ac", "bc")}
        for number, (route, size) in enumerate(messages):
            line.send(flows[route], size, (route, number), at=number * 0.01)
        arrived = list(line.run())
        self.assertEqual(len(arrived), len(messages))
        self.assertEqual(sorted(arrived, key=lambda label: label[0]), sorted(arrived))
        lengths = [size + FRAMING for route, size in messages if route != "bc"]
        carried = {(source, target): n for source, target, n in line.network.take_counts()}
        self.assertEqual(carried["a", "b"], sum(n + 66 * -(-n // 1448) for n in lengths))

    @quick
    @given(
        st.lists(
            st.tuples(st.sampled_from(["ab", "ac", "bd", "ca"]), st.integers(0, 50_000)),
            max_size=12,
        )
    )
    def test_reserving_a_route_changes_no_arrival_and_no_count(self, messages):
        outcomes = []
        for followed in (False, True):
            line = Line(10, 25, 10, delay=0.001)
            flows = {ends: line.network.flow(*ends) for ends, _ in messages}
            for label, (ends, size) in enumerate(messages):
                line.send(flows[ends], size, label, at=label * 0.013)
                if followed:
                    line.loop.call_at(label * 0.013, flows[ends].follow)
            outcomes.append((line.run(), list(line.network.take_counts())))
        self.assertEqual(*outcomes)
