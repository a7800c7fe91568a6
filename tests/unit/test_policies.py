"""Loading policies, the baselines, the guard, and what every policy must do."""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial import unittest

from edged.calls import OK, Code
from edged.errors import EdgedError
from edged.policies import DEFAULT_POLICY, POLICY_NAMES, Policy, load_policy
from edged.policies.guarded import DECISION_TIMEOUT, LOG_INTERVAL, guard
from tests.support.logic import quick, request
from tests.support.policies import Site


class Tunable(Policy):
    def __init__(self, host, depth: int, share: float = 0.5, eager=False, label: str | None = None):
        self.options = depth, share, eager, label

    def choose(self, call, candidates, now):
        return candidates[0]


class LoadingTests(unittest.SynchronousTestCase):
    def refusal(self, spec, **options):
        return str(self.assertRaises(EdgedError, load_policy, spec, options))

    def test_the_default_is_built_in(self):
        self.assertIn(DEFAULT_POLICY, POLICY_NAMES)

    def test_faults_name_the_cause_and_the_nearest_valid_word(self):
        for message, expected in [
            (self.refusal("queue_aware"), "did you mean 'queue-aware'"),
            (self.refusal("est", latency_windw=5), "did you mean 'latency_window'"),
            (self.refusal("est", latency_window="0"), "latency_window: must be at least 1"),
            (self.refusal("est", latency_window=2.5), "whole number"),
            (self.refusal("est", latency_lifetime="5 kB"), "not a duration"),
            (self.refusal("est", sizes=[1], size_step=2), "not both"),
            (self.refusal("est", sizes=[]), "at least one size"),
            (self.refusal("random", seed=1), "has no options"),
            (self.refusal("no_such_module:Policy"), "cannot import no_such_module"),
            (self.refusal(f"{__name__}:Tunible"), "did you mean 'Tunable'"),
            (self.refusal(f"{__name__}:Tunable"), "depth is required"),
            (self.refusal("pathlib:Path"), "subclass of edged.policies.Policy"),
            (self.refusal("my/file.py:Policy"), "not of the form"),
        ]:
            self.assertIn(expected, message)

    def test_text_and_toml_values_mean_the_same(self):
        text = load_policy("est", {"sizes": "5 kB, 1 MB", "latency-lifetime": "1500 ms"})
        toml = load_policy("est", {"sizes": [5000, "1 MB"], "latency_lifetime": 1.5})
        self.assertEqual(text.keywords, {"sizes": (5000, 10**6), "latency_lifetime": 1.5})
        self.assertEqual(text.keywords, toml.keywords)

    def test_a_users_options_follow_annotations_or_defaults(self):
        given = {"depth": "3", "share": "0.25", "eager": "True", "label": "7"}
        policy = load_policy(f"{__name__}:Tunable", given)(None)
        self.assertEqual(policy.options, (3, 0.25, True, "7"))

    def test_an_entry_point(self):
        with tempfile.TemporaryDirectory() as folder:
            info = Path(folder, "plugin-1.dist-info")
            info.mkdir()
            (info / "METADATA").write_text("Name: plugin\nVersion: 1\n")
            (info / "entry_points.txt").write_text(f"[edged.policies]\nmine = {__name__}:Tunable\n")
            with mock.patch.object(sys, "path", [*sys.path, folder]):
                self.assertIs(load_policy("mine", {"depth": 1}).func, Tunable)
                self.assertIn("did you mean 'mine'", self.refusal("mien"))


_STEPS = st.lists(
    st.one_of(
        st.tuples(st.just("call"), st.sampled_from([0, 100, 50_000, 10**7]), st.integers(1, 8)),
        st.tuples(st.just("wait"), st.sampled_from([0.001, 0.1, 12.0]), st.just(0)),
        st.tuples(st.sampled_from(["join", "leave", "dry"]), st.integers(0, 3), st.integers(1, 3)),
    ),
    max_size=30,
)


class EveryPolicyTests(unittest.SynchronousTestCase):
    @settings(quick, max_examples=40)
    @given(_STEPS)
    def test_every_call_is_answered_once_whoever_comes_and_goes(self, steps):
        for name in POLICY_NAMES:
            site = Site(name)
            site.policy.many = 2
            site.add("c0")
            sent = 0
            for action, amount, count in steps:
                if action == "call":
                    site.send(count, size=amount, timeout=0.5)
                    sent += count
                elif action == "dry":
                    site.send(1, size=amount, dry=True)
                    sent += 1
                elif action == "wait":
                    site.wait(amount)
                elif action == "join":
                    site.add(f"c{amount}", speed=10.0 ** (count - 2), cores=count, memory=10**6)
                else:
                    site.dispatcher.endpoints.leave(f"c{amount}")
            site.wait(5)
            self.assertEqual(len(site.outcomes), sent, name)
            self.assertEqual(site.dispatcher.in_flight, 0, name)
            self.assertTrue(all(0 <= each.estimate < 1e3 for each in site.outcomes), name)
            for computer in site.dispatcher.endpoints.computers.values():
                self.assertIn("delay", site.policy.describe(computer, site.clock.seconds()))

    def test_no_call_runs_twice(self):
        for name in POLICY_NAMES:
            site = Site(name)
            computers = [site.add("a", retry=False), site.add("b", speed=2, retry=False)]
            site.stream(50, gap=0.02)
            self.assertEqual(site.outcomes.codes, [OK] * 50, name)
            self.assertEqual(sum(each.outcomes.successes for each in computers), 50, name)


class BaselineTests(unittest.SynchronousTestCase):
    def test_random_spreads_evenly(self):
        site = Site("random")
        site.add("a"), site.add("b", speed=10)
        self.assertApproximates(site.stream(400)["a"], 200, 30)

    def test_least_outstanding_levels_the_calls_in_flight(self):
        site = Site("least-outstanding")
        site.add("a"), site.add("b"), site.add("c", speed=10)
        self.assertEqual(site.stream(30, gap=0), Counter(a=10, b=10, c=10))

    def test_legacy_takes_the_nearest(self):
        site = Site("legacy")
        site.add("far", speed=10, hops=2), site.add("near", hops=1)
        self.assertEqual(site.stream(10, gap=0), Counter(near=10))

    def test_probe_takes_the_lowest_true_processing_time(self):
        site = Site("probe")
        site.add("slow"), site.add("fast", speed=3.5)
        self.assertEqual(site.stream(4, gap=0), Counter(fast=3, slow=1))

    def test_probe_does_not_wait_for_ever(self):
        site = Site("probe", timeout="50 ms")
        site.add_scripted("silent", delay=100), site.add("alive")
        site.send(1)
        site.wait(0.07)
        self.assertEqual([each.responder for each in site.outcomes], ["alive"])

    def test_rpi_keeps_the_shares_of_its_profile(self):
        site = Site("rpi")
        site.add("slow"), site.add("fast", speed=3)
        site.stream(20, sizes=[1000, 5000, 20_000])
        site.processors["fast"].set_speed(1e9)
        self.assertApproximates(site.stream(100)["fast"], 75, 1)

    def test_rpi_counts_the_way_there_and_back(self):
        site = Site("rpi")
        for name, delay in {"near": 0.01, "far": 0.03}.items():
            site.add_scripted(name, delay=delay, processing_time=0.005, service_time=0.005)
        site.stream(20)
        self.assertApproximates(site.stream(100)["near"], 75, 1)

    def test_sed_fills_computers_by_their_weights_or_else_their_cores(self):
        for options, shares in [({}, (10, 30)), ({"weights": "a=4, b=1"}, (32, 8))]:
            site = Site("sed", **options)
            site.add("a"), site.add("b", cores=3)
            self.assertEqual(site.stream(40, gap=0), Counter(a=shares[0], b=shares[1]))

    def test_c3_lets_a_queue_grow_by_the_cube_root_of_speed(self):
        site = Site("c3")
        site.add("slow"), site.add("fast", speed=8)
        site.stream(2)
        self.assertEqual(site.stream(30, gap=0), Counter(fast=20, slow=10))

    def test_prequal_takes_the_quickest_that_is_not_hot(self):
        site = Site("prequal")
        site.add("slow"), site.add("slower", speed=0.5)
        fast = site.add("fast", speed=4, cores=64)
        site.stream(30)
        self.assertEqual(site.stream(20, gap=3), Counter(fast=20))
        for _ in range(3):
            fast.handle(request(size=10**7 * 2), lambda response: None)
        site.stream(1)
        self.assertEqual(site.stream(5), Counter(slow=5))
        site.wait(60)
        self.assertEqual(site.policy._pools, {})

    def test_rr_rotates_within_twice_the_best_and_retries_ever_less(self):
        site = Site("rr")
        site.add("best", speed=3), site.add("good", speed=2), site.add("poor")
        first, second = site.stream(200), site.stream(200)
        self.assertApproximates(second["best"] / second["good"], 1.5, 0.05)
        self.assertEqual((first["poor"], second["poor"]), (4, 1))  # At 0, 2, 6, 14 and 30 s.
        site.processors["poor"].set_speed(3e9)
        self.assertGreater(site.stream(400)["poor"], 40)

    def test_peak_ewma_takes_a_peak_at_once_and_forgets_it_slowly(self):
        site = Site("peak-ewma")
        fast, _ = site.add_scripted("fast", delay=0.01), site.add_scripted("slow", delay=0.03)
        site.stream(2)
        fast.delay = 0.09
        self.assertEqual(site.stream(50)["fast"], 1)
        fast.delay = 0.01
        self.assertGreater(site.stream(400)["fast"], 200)

    def test_peak_ewma_gives_a_newcomer_one_call_at_a_time(self):
        site = Site("peak-ewma")
        site.add("old")
        site.stream(2)
        site.add("new")
        self.assertEqual(site.stream(10, gap=0)["new"], 1)


def faulty(**methods):
    return type("Faulty", (Policy,), {"choose": lambda self, call, cs, now: cs[0], **methods})


def explode(*arguments):
    raise ZeroDivisionError


class GuardTests(unittest.SynchronousTestCase):
    def guarded(self, policy):
        site = Site(guard(policy))
        site.add("a"), site.add("b")
        return site

    def test_built_in_policies_are_left_alone(self):
        for name in POLICY_NAMES:
            make = load_policy(name, {})
            self.assertIs(guard(make), make)

    def test_a_policy_that_raises_costs_no_call_and_few_lines(self):
        for method in ("choose", "succeeded"):
            site = self.guarded(faulty(**{method: explode}))
            site.stream(20)
            site.wait(LOG_INTERVAL)
            site.stream(20)
            self.assertEqual(site.outcomes.codes, [OK] * 40)
            self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 2)

    def test_faults_in_the_other_methods(self):
        site = self.guarded(faulty(added=explode, estimate=explode, removed=explode))
        site.send(1, dry=True)
        site.dispatcher.endpoints.leave("a")
        self.assertEqual(site.stream(1), Counter(b=1))
        self.assertEqual(site.outcomes.codes, [OK, OK])
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 3)

    def test_an_answer_that_is_no_candidate(self):
        for answer in ("a", [], None):
            site = self.guarded(faulty(choose=lambda *_, it=answer: it, succeeded=explode))
            site.send(3)
            site.wait(DECISION_TIMEOUT + 1)
            self.assertEqual((site.outcomes.codes, site.policy.faults), ([OK] * 3, 3))

    def test_deciding_later_or_at_once_is_no_fault(self):
        def later(self, call, candidates, now):
            self.host.clock.callLater(0.01, self.host.decide, call, candidates[0])

        def at_once(self, call, candidates, now):
            self.host.decide(call, candidates[0])

        for choose in (later, at_once):
            site = Site(guard(faulty(choose=choose)))
            site.add_scripted("full", delay=None, code=Code.OVERLOADED), site.add("b")
            self.assertEqual(site.stream(5), Counter(b=5))
            site.wait(DECISION_TIMEOUT)
            self.assertEqual(site.policy.faults, 0)

    def test_a_constructor_that_raises_is_one_line(self):
        error = self.assertRaises(EdgedError, Site, guard(faulty(__init__=explode)))
        self.assertIn("ZeroDivisionError", str(error))
