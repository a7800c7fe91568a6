"""The default policy, and what computers report for it."""

from collections import Counter
from random import Random

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial import unittest

from edged.calls import OK, Code, Response
from edged.computer.config import Linear, QueueConfig
from edged.policies.queue_aware.costs import Costs
from edged.policies.queue_aware.link import Link
from edged.wire import codec
from tests.support.logic import Outcomes, quick, request
from tests.support.policies import Site


def warm_site(**computers):
    """Each computer is given by its speed, or by the arguments of `Site.add`."""
    site = Site("queue-aware")
    site.computers = {
        name: site.add(name, **(how if isinstance(how, dict) else {"speed": how}))
        for name, how in computers.items()
    }
    site.stream(30)
    return site


class ChoiceTests(unittest.SynchronousTestCase):
    def test_it_stays_with_the_fastest_while_that_is_free(self):
        self.assertGreaterEqual(warm_site(slow=1, fast=3).stream(1000)["fast"], 995)

    def test_a_burst_is_shared_by_capacity(self):
        site = warm_site(one=1, quick=2, wide={"cores": 3})
        shares = site.stream(120, gap=0)
        for name, expected in {"one": 20, "quick": 40, "wide": 60}.items():
            self.assertApproximates(shares[name], expected, 0.15 * expected)

    def test_its_calls_of_another_lambda_count(self):
        site = warm_site(a=1.2, b=1)
        site.stream(10, name="other")
        site.send(1, name="other", size=100_000)
        site.send(1)
        site.wait(0.02)
        self.assertEqual(site.outcomes[-1].responder, "b")

    def test_the_calls_of_others_count_until_they_are_gone(self):
        site = warm_site(crowded={"speed": 1.5, "workers": 100}, free=1)
        for _ in range(3):
            site.computers["crowded"].handle(request(size=5 * 10**6), lambda response: None)
        self.assertLessEqual(site.stream(50)["crowded"], 2)
        site.stream(1000)
        self.assertGreater(site.stream(100)["crowded"], 95)

    def test_a_slowdown_and_a_recovery_are_noticed(self):
        site = warm_site(slow=1, fast=2)
        site.processors["fast"].set_speed(0.25e9)
        self.assertLessEqual(site.stream(100)["fast"], 4)
        site.processors["fast"].set_speed(2e9)
        site.stream(300)
        self.assertGreater(site.stream(100)["fast"], 95)

    def test_slow_first_calls_are_not_held_against_a_computer(self):
        site = Site("queue-aware")
        site.add("slow"), site.add("cold", speed=0.02, cores=2)
        while site.stream(1, gap=1)["cold"] == 0:
            pass
        site.processors["cold"].set_speed(3e9)
        site.stream(10)
        self.assertGreater(site.stream(100)["cold"], 95)

    def test_a_newcomer_is_tried_with_few_calls_at_a_time(self):
        site = warm_site(known={"cores": 8})
        site.add("new", speed=0.01)
        self.assertEqual(site.stream(8, gap=0)["new"], 1)

    def test_a_full_computer_is_not_asked_again_and_again(self):
        site = warm_site(slow=1)
        full = site.add_scripted("full", delay=0.001, code=Code.OVERLOADED)
        self.assertEqual(site.stream(500, gap=0.02), Counter(slow=500))
        self.assertLess(full.calls, 10)

    def test_a_computer_too_small_for_large_calls_keeps_the_small_ones(self):
        site = warm_site(small={"speed": 3, "memory": 10_000}, large=1)
        shares = site.stream(400, sizes=[100, 20_000])
        self.assertEqual(shares.total(), 400)
        self.assertGreater(shares["small"], 190)
        self.assertLess(site.dispatcher.retries, 15)

    def test_no_call_is_lost_to_a_short_queue_while_another_has_room(self):
        site = warm_site(tight={"speed": 4, "queue": QueueConfig(calls=1)}, roomy=1)
        self.assertEqual(site.stream(200, gap=0).total(), 200)

    def test_a_computer_that_hangs_gets_few_calls(self):
        site = warm_site(hung={"speed": 2, "cores": 16}, alive=1)
        site.processors["hung"].set_speed(1.0)
        self.assertGreater(site.stream(500, gap=0.02, timeout=1)["alive"], 490)

    def test_computers_that_report_nothing(self):
        site = Site("queue-aware")
        site.add_scripted("slow", delay=0.05), site.add_scripted("fast", delay=0.01)
        self.assertGreater(site.stream(100)["fast"], 94)

    def test_dry_predicts_a_size_and_a_queue(self):
        site = warm_site(only=1)
        site.stream(20, sizes=[0, 40_000])
        site.send(1, size=40_000, dry=True)
        self.assertApproximates(site.outcomes[-1].estimate, 0.05, 0.003)
        site.send(2, size=40_000)
        site.send(1, size=40_000, dry=True)
        self.assertApproximates(site.outcomes[-1].estimate, 0.15, 0.01)

    @settings(quick, max_examples=25)
    @given(st.lists(st.integers(0, 12), min_size=5, max_size=12, unique=True), st.integers(1, 25))
    def test_the_shortlist_and_the_scan_choose_alike_for_usual_calls(self, powers, burst):
        shares = []
        for many in (1, 1000):
            site = Site("queue-aware")
            site.policy.many = many
            for power in powers:
                site.add(f"c{power}", speed=1.37**power)
            site.stream(2 * len(powers))
            shares.append(site.stream(burst, gap=0))
        self.assertEqual(*shares)

    @settings(quick, max_examples=50)
    @given(
        st.fixed_dictionaries(
            {
                **dict.fromkeys(("processing_time", "service_time", "backlog"), st.floats()),
                **dict.fromkeys(
                    ("present", "peers", "rivals", "served", "room", "cores"),
                    st.sampled_from([0, 1, 9, 2**32 - 1]),
                ),
            }
        ),
        st.sampled_from([None, 0.01]),
    )
    def test_no_report_can_break_it(self, figures, delay):
        site = Site("queue-aware")
        site.add_scripted("odd", delay=delay, **figures), site.add("sound")
        for _ in range(6):
            self.assertEqual(site.stream(4, gap=0, sizes=[0, 10**5]).total(), 4)


class EstimatorTests(unittest.SynchronousTestCase):
    def test_one_call_on_a_new_computer_prices_every_size_there(self):
        costs = Costs()
        first = costs.new_slowness()
        for size, time in [(1000, 0.01), (100_000, 0.3)] * 20:
            costs.learn(first, size, 0, time)
        second = costs.new_slowness()
        costs.learn(second, 1000, 0, 0.04)
        self.assertApproximates(costs.of_size(100_000).value * second.value, 1.2, 0.15)

    def test_a_heavy_tail_does_not_hide_which_computer_is_faster(self):
        costs, random = Costs(), Random(1)
        fast = costs.new_slowness()
        costs.learn(fast, 0, 0, 0.01)
        slow = costs.new_slowness()
        for _ in range(500):
            costs.learn(fast, 0, 0, 0.01 * random.lognormvariate(0, 1.3))
            costs.learn(slow, 0, 0, 0.02 * random.lognormvariate(0, 1.3))
        self.assertApproximates(slow.value / fast.value, 2.0, 0.6)

    def test_stalls_elsewhere_do_not_change_the_forecast_for_an_unused_computer(self):
        costs, random, stalled = Costs(), Random(1), 0
        unused = costs.new_slowness()
        costs.learn(unused, 1000, 0, 0.01)
        used = costs.new_slowness(), costs.new_slowness()
        for _ in range(20_000):
            stalled = random.randint(1, 4) if random.random() < 0.003 else max(0, stalled - 1)
            size = random.choice([1000, 10_000, 50_000])
            time = size * 1e-5 * random.lognormvariate(0, 0.1) * (10 if stalled else 1)
            costs.learn(random.choice(used), size, 0, time)
        self.assertApproximates(costs.of_size(1000).value * unused.value, 0.01, 0.003)

    def test_with_one_size_it_tells_a_narrow_link_from_a_long_one(self):
        for fixed, transfer in [(0.001, 0.04), (0.04, 0.001)]:
            link, random, now, free_at = Link(), Random(1), 0.0, 0.0
            for _ in range(500):
                now += random.expovariate(12)
                free_at = max(free_at, now) + transfer
                link.learn(link.occupy(10**5, now) + 10**5, free_at - now + fixed, now)
            self.assertApproximates(link.byte_time * 10**5, transfer, 0.004)

    def test_transfers_that_were_priced_far_too_high_are_soon_forgotten(self):
        link = Link()
        link.learn(100, 0.4, 0.0)  # A stall, which is taken for a narrow link.
        for _ in range(60):
            link.occupy(10**6, 0.0)
        self.assertGreater(link.free_at, 1000)
        for step in range(400):
            now = step / 80
            link.learn(link.occupy(100, now) + 100, 0.001, now)
        self.assertLess(link.free_at, now + 0.001)
        self.assertApproximates(link.fixed_time, 0.001, 0.0005)


class ReportTests(unittest.SynchronousTestCase):
    def test_peers_rivals_and_cores(self):
        site = Site("random")
        computer, outcomes = site.add("c", cores=4, workers=2), Outcomes(site.clock)
        for name, size in [("work", 0), *[("work", 9000)] * 3, *[("other", 9000)] * 5]:
            computer.handle(request(name, size), outcomes)
        site.wait(1)
        first = outcomes[0]
        self.assertEqual((first.present, first.peers, first.rivals), (8, 3, 2))
        self.assertEqual((first.served, first.cores, first.room), (1, 4, 0))

    def test_room_follows_memory(self):
        site = Site("random")
        site.add("c", cores=8, memory=2000, operations=Linear(1e7))
        site.stream(8, gap=0, sizes=[1000])
        self.assertEqual(site.outcomes[-1].room, 2)
        for _ in range(10):
            site.stream(8, gap=0, sizes=[10])
        self.assertIn(site.outcomes[-1].room, (0, 8))

    def test_the_figures_cross_the_wire(self):
        sent = Response(OK, present=6, peers=1, rivals=2, served=3, room=4, cores=5)
        frame, apart = codec.decode(codec.response_frame(1, sent)[0][4:])
        self.assertEqual(codec.read_response(frame.response, apart), sent)
