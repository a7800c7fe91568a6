"""The default policy, and what computers report for it."""

from collections import Counter
from math import log
from random import Random
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial import unittest

from edged.calls import OK, Code, Offer, Response
from edged.computer.config import Linear, QueueConfig
from edged.net.wire import codec
from edged.policies.queue_aware.costs import SMALL_INPUT, Costs, Curve, Speed
from edged.policies.queue_aware.holding import DEPTH
from edged.policies.queue_aware.link import Link
from edged.policies.queue_aware.others import Others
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


def taught(costs, calls, speed=None):
    curve = Curve(costs, speed or Speed())
    for size, time in calls:
        costs.calls += 1
        curve.learn(log(size + SMALL_INPUT), 0, time, blur=0.0, cold=False)
    return curve


def price(costs, curve, size):
    log_size = log(size + SMALL_INPUT)
    return curve.time(log_size) * costs.class_of(log_size).factor


class ChoiceTests(unittest.SynchronousTestCase):
    def test_it_stays_with_the_fastest_while_that_is_free(self):
        self.assertGreaterEqual(warm_site(slow=1, fast=3).stream(1000)["fast"], 995)

    def test_its_status_shows_the_latency_of_the_calls_that_it_sends(self):
        site = Site("queue-aware")
        site.add_scripted("a", delay=0.01, processing_time=0.008)
        site.stream(20, sizes=[100_000])
        [computer] = site.dispatcher.endpoints.computers.values()
        self.assertApproximates(site.policy.describe(computer, 0)["latency"], 0.002, 1e-6)

    def test_brief_calls_to_a_lone_computer_all_have_a_forecast_and_find_a_newcomer(self):
        site, forecasts = Site("queue-aware"), []
        site.add_scripted("a", delay=0.0005, processing_time=0.0004, service_time=0.0004)
        site.stream(100, gap=0.001)
        site.dispatcher._record = lambda row: forecasts.append(row[11] + row[12])
        site.stream(50, gap=0.001)
        self.assertEqual({round(each, 4) for each in forecasts}, {0.0005})
        site.dispatcher._record = lambda row: None
        site.add_scripted("b", delay=0.0002, processing_time=0.0001, service_time=0.0001)
        self.assertGreater(site.stream(200, gap=0.001)["b"], 150)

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
        site = warm_site(slow=1)
        site.add("cold", speed=0.02, cores=2)
        while site.stream(1, gap=1)["cold"] == 0:
            pass
        site.processors["cold"].set_speed(3e9)
        site.stream(10)
        self.assertGreater(site.stream(100)["cold"], 95)

    def test_a_computer_that_was_slow_at_first_is_soon_tried_again(self):
        site = Site("queue-aware")
        site.add("steady"), site.add("late", speed=0.1)
        site.stream(600, gap=0.2)
        site.processors["late"].set_speed(3e9)
        site.stream(520)
        self.assertGreater(site.stream(100)["late"], 95)

    def test_a_computer_that_is_best_for_large_calls_alone_gets_just_those(self):
        site = Site("queue-aware")
        site.add("plain", operations=Linear(1e6, 1500)), site.add("big", operations=Linear(2e7, 30))
        site.stream(600, gap=0.3, sizes=[1000, 1000, 120_000])
        self.assertGreater(site.stream(100, gap=0.3, sizes=[120_000])["big"], 97)
        self.assertGreater(site.stream(100, sizes=[1000])["plain"], 95)

    def test_scouting_many_hopeless_computers_stays_out_of_the_p99(self):
        site = warm_site(near=1, **{f"far{number}": 0.2 for number in range(20)})
        site.stream(60)
        self.assertGreater(site.stream(1000)["near"], 993)

    def test_cores_that_its_calls_shared_do_not_make_a_computer_look_slow(self):
        site = warm_site(shared={"speed": 2, "workers": 16}, plain=1)
        for _ in range(5):
            site.stream(24, gap=0)
        self.assertGreater(site.stream(20)["shared"], 18)

    def test_a_large_fleet_costs_nothing_until_it_is_called_and_the_nearest_come_first(self):
        site = Site("queue-aware")
        for number in range(200):
            site.add(f"c{number}", hops=number)
        self.assertEqual(set(site.stream(3)), {"c0", "c1", "c2"})
        self.assertLess(len(site.policy._machines), 6)

    def test_a_large_fleet_is_met_slowly_while_the_nearest_will_do_and_at_once_when_not(self):
        site = Site("queue-aware")
        for number in range(60):
            site.add(f"c{number}", hops=number, speed=4 if number == 59 else 1)
        self.assertLess(len(site.stream(100)), 20)
        self.assertGreater(len(site.stream(200, gap=0)), 55)
        site.stream(100)
        self.assertGreater(site.stream(100)["c59"], 90)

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

    def test_with_a_shortlist_a_burst_still_fills_the_fastest_first(self):
        site = Site("queue-aware")
        site.policy.many = 1
        for speed in range(1, 9):
            site.add(f"c{speed}", speed=speed)
        site.stream(40)
        self.assertGreater(site.stream(20)["c8"], 17)
        shares = site.stream(72, gap=0)
        for speed in range(1, 9):
            self.assertApproximates(shares[f"c{speed}"], 2 * speed, 2)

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


class DeployApi:
    """A computer with one worker, 0.1 ms away, whose calls end when the test says."""

    def __init__(self, site, name):
        self.site, self.name, self.waiting = site, name, []
        site.dispatcher.endpoints.join(name, [Offer("work")], self)

    def handle(self, request, reply):
        entry = request.call_id, reply, self.site.clock.seconds()
        self.waiting.append(entry)
        return SimpleNamespace(cancel=lambda: self.waiting.remove(entry))

    def finish(self):
        _, reply, sent_at = self.waiting.pop(0)
        time = max(0.0, self.site.clock.seconds() - sent_at - 0.0001)
        reply(Response(OK, responder=self.name, processing_time=time, service_time=time, served=99))


class HoldingTests(unittest.SynchronousTestCase):
    def full_site(self, noise=1.0):
        """Two equal computers, each running a call."""
        site, random = Site("queue-aware"), Random(1)
        apis = DeployApi(site, "a"), DeployApi(site, "b")
        for _ in range(60):
            site.send(2)
            site.wait(0.1 * random.lognormvariate(0, noise))
            for api in apis:
                while api.waiting:
                    api.finish()
        site.outcomes.clear()
        site.send(2)
        self.assertEqual([len(api.waiting) for api in apis], [1, 1])
        return site, apis

    def test_with_noisy_costs_calls_go_in_order_to_whichever_worker_is_free(self):
        site, (first, second) = self.full_site()
        for call_id in (1, 2, 3):
            site.send(1, call_id=call_id)
        for call_id in (1, 2, 3):
            site.wait(0.1)
            second.finish()
            self.assertEqual([entry[0] for entry in second.waiting], [call_id])
        self.assertEqual(len(first.waiting), 1)

    def test_with_steady_costs_none_is_held(self):
        site, apis = self.full_site(noise=0.0)
        site.send(4)
        self.assertEqual([len(api.waiting) for api in apis], [3, 3])

    def test_a_long_queue_goes_to_the_computers(self):
        site, apis = self.full_site()
        site.send(5 * DEPTH)
        self.assertEqual(sum(len(api.waiting) for api in apis), 2 + 5 * DEPTH)

    def test_a_held_call_that_has_ended_is_not_sent(self):
        site, apis = self.full_site()
        site.dispatcher.handle(request(), site.outcomes).cancel()
        site.send(1, timeout=2)
        site.wait(2.1)
        self.assertEqual(site.outcomes.codes, [Code.DEADLINE_EXCEEDED])
        for api in apis:
            api.finish()
        self.assertEqual([api.waiting for api in apis], [[], []])

    def test_held_calls_outlive_their_computer(self):
        site, (first, second) = self.full_site()
        site.send(6)
        site.dispatcher.endpoints.leave("a")
        first.finish()
        while second.waiting:
            second.finish()
        self.assertEqual((site.outcomes.codes, first.waiting), ([OK] * 8, []))

    def test_held_calls_leave_a_computer_that_hangs(self):
        site, (_, alive) = self.full_site()
        site.send(6)
        for _ in range(100):
            site.wait(0.1)
            if alive.waiting:
                alive.finish()
        self.assertEqual(site.outcomes.codes, [OK] * 7)


class EstimatorTests(unittest.SynchronousTestCase):
    def test_one_call_on_a_new_computer_prices_every_size_there(self):
        costs = Costs()
        taught(costs, [(1000, 0.01), (100_000, 0.3)] * 20)
        second = taught(costs, [(1000, 0.04)])
        # Lower, as it has the benefit of the doubt, but far above what it has been seen to take.
        self.assertTrue(0.3 < price(costs, second, 100_000) < 1.2)

    def test_each_computer_has_a_curve_of_its_own(self):
        costs, sizes = Costs(), [3000, 10_000, 120_000] * 30
        plain = taught(costs, [(size, 0.001 + size * 1.5e-6) for size in sizes])
        flat = taught(costs, [(size, 0.02 + size * 3e-8) for size in sizes])
        for curve, size, time in [(plain, 3000, 0.0055), (plain, 120_000, 0.181)]:
            self.assertApproximates(price(costs, curve, size), time, 0.15 * time)
        self.assertApproximates(price(costs, flat, 120_000), 0.0236, 0.003)

    def test_a_curve_need_not_be_straight(self):
        costs, times = Costs(), {1000: 0.01, 10_000: 0.01, 100_000: 0.3}
        curve = taught(costs, [*times.items()] * 300)
        for size, time in times.items():
            self.assertApproximates(price(costs, curve, size), time, 0.15 * time)

    def test_a_computers_other_lambdas_tell_what_to_expect_of_a_new_one(self):
        first, second, usual, slow = Costs(), Costs(), Speed(), Speed()
        taught(first, [(0, 0.01)] * 50, usual), taught(first, [(0, 0.08)] * 10, slow)
        taught(second, [(0, 0.1)] * 50)
        expected = [price(second, Curve(second, speed), 0) for speed in (slow, usual)]
        self.assertApproximates(expected[0] / expected[1], 8, 1.5)

    def test_a_heavy_tail_does_not_hide_which_computer_is_faster(self):
        costs, random = Costs(), Random(1)
        fast, slow = (
            taught(costs, [(0, mean * random.lognormvariate(0, 1.3)) for _ in range(500)])
            for mean in (0.01, 0.02)
        )
        self.assertApproximates(price(costs, slow, 0) / price(costs, fast, 0), 2.0, 0.6)

    def test_a_change_that_hides_in_the_noise_is_followed(self):
        costs, random = Costs(), Random(1)
        steady, slowed = Curve(costs, Speed()), Curve(costs, Speed())
        for factor in [1] * 3000 + [3] * 400:
            for curve, mean in ((steady, 0.01), (slowed, 0.01 * factor)):
                costs.calls += 1
                curve.learn(log(SMALL_INPUT), 0, mean * random.lognormvariate(0, 1), 0.0, False)
        self.assertApproximates(price(costs, slowed, 0) / price(costs, steady, 0), 3, 0.7)

    def test_one_outlier_is_noise_and_two_are_a_change(self):
        for outliers, time in [(1, 0.01), (2, 0.1)]:
            costs = Costs()
            curve = taught(costs, [(0, 0.01)] * 200 + [(0, 0.1)] * outliers)
            self.assertApproximates(price(costs, curve, 0), time, 0.2 * time)

    def test_a_report_of_others_gives_way_to_the_usual_count_which_can_change(self):
        others = Others()
        for count in [2] * 99 + [6]:
            others.hear(count, each=0.01, at_once=1, turn=0, now=0.0)
        self.assertEqual(others.expect(0.0, neglect=0), (6, 0))
        mean, variance = others.expect(5.0, neglect=0)
        self.assertEqual((round(mean), round(variance)), (2, 2))
        self.assertLess(others.expect(5.0, neglect=10_000)[0], 0.1)
        others.hear(0, each=0.01, at_once=1, turn=10_000, now=5.0)
        self.assertLess(others.usual, 0.3)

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
