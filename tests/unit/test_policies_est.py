"""The paper's Est, and its regression."""

from collections import Counter
from random import Random
from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial import unittest

from edged.calls import OK, Response
from edged.policies import Call, Computer, load_policy
from edged.policies.regression import WindowedLine
from tests.support.logic import quick, request
from tests.support.policies import Site


def fitted(samples, window):
    line = WindowedLine(window)
    for x, y in samples:
        line.add(x, y)
    return line


class RegressionTests(unittest.SynchronousTestCase):
    def assert_fits(self, line, samples):
        xs, ys = np.array(samples, float).T
        dx = xs - xs.mean()
        slope = dx @ ys / (dx @ dx) if len(set(xs)) > 1 else 0.0
        for x in xs:
            expected = max(0.0, ys.mean() + slope * (x - xs.mean()))
            self.assertApproximates(line(x), expected, 1e-6)

    @quick
    @given(
        st.lists(st.tuples(st.sampled_from([0, 1, 7, 5000, 10**7]), st.floats(0, 10)), min_size=1),
        st.integers(1, 8),
    )
    def test_it_is_the_least_squares_line_of_the_window(self, samples, window):
        self.assert_fits(fitted(samples, window), samples[-window:])

    def test_errors_do_not_pile_up(self):
        random = Random(1)
        wild = [(random.uniform(0, 1e9), random.uniform(0, 1e6)) for _ in range(200_000)]
        tame = [(1e7 + random.uniform(0, 1e3), random.random()) for _ in range(130)]
        self.assert_fits(fitted(wild + tame, 100), tame[-100:])

    def test_equal_x_gives_the_mean(self):
        line = fitted([(0.9, 50), (0.1, 3), (0.3, 1), (0.1 + 0.2, 2), (0.3, 3)], 3)
        self.assertEqual((line.slope, line(1.0)), (0.0, 2.0))

    def test_an_estimate_is_never_negative(self):
        self.assertEqual(fitted([(1, 2), (2, 1)], 10)(100), 0.0)


class Driven:
    """Est without a dispatcher."""

    def __init__(self, count=1, many=1000, **options):
        self.policy = load_policy("est", options)(SimpleNamespace(random=Random(1)))
        self.policy.many = many
        self.computers = [None] * count
        for index in range(count):
            self.replace(index)

    def replace(self, index):
        if self.computers[index]:
            self.policy.removed(self.computers[index], 0.0)
        self.computers[index] = Computer(str(index), index, None)
        self.policy.added(self.computers[index], 0.0)

    def call(self, size, latency, processing, load=0.0, now=0.0, name="work", skip=0):
        call = Call(request(name, size))
        computer = self.policy.choose(call, tuple(self.computers[skip:]), now)
        computer.load = load
        response = Response(OK, processing_time=processing, load=load)
        self.policy.succeeded(call, computer, response, latency + processing, now)
        return computer.index, call.estimated_latency, call.estimated_processing_time

    def estimate(self, size, now=0.0, name="work"):
        return self.policy.estimate(Call(request(name, size)), tuple(self.computers), now)[1]


class EstTests(unittest.SynchronousTestCase):
    def test_the_sum_of_latency_on_size_and_processing_on_load(self):
        est = Driven(sizes=[1000, 9000])
        est.call(1000, 0.002, 0.010, load=0.2)
        est.call(3000, 0.004, 0.030, load=0.6)
        est.call(9000, 0.010, 5.0, load=0.4, name="other")
        self.assertApproximates(est.estimate(4900), 0.0059 + 0.020, 1e-9)
        self.assertApproximates(est.estimate(5100), 0.0061, 1e-9)
        self.assertApproximates(est.estimate(5100, name="other"), 5.0061, 1e-9)

    def test_a_step_rounds_to_the_nearest(self):
        est = Driven(size_step="1 kB")
        est.call(2000, 0.0, 1.0)
        self.assertEqual([est.estimate(size) for size in (1499, 1501, 2499, 2501)], [0, 1, 1, 0])

    def test_each_lifetime_runs_from_the_last_sample(self):
        est = Driven(latency_lifetime=5, processing_lifetime=2)
        est.call(0, 1.0, 2.0, now=0)
        est.call(0, 1.0, 2.0, now=1)
        self.assertEqual([est.estimate(0, now) for now in (2.9, 3.1, 5.9, 6.1)], [3, 1, 1, 0])

    def test_by_the_other_rule_only_the_last_load_expires(self):
        for many in (1, 1000):
            est = Driven(2, many, processing_lifetime=2, keep_processing=True)
            est.call(0, 0.0, 2.0, skip=1)
            est.computers.reverse()
            est.call(0, 0.0, 1.5, load=0.25, skip=1)
            est.call(0, 0.0, 2.5, load=0.75, skip=1)
            self.assertEqual([est.estimate(0, now) for now in (1.9, 2.1, 99)], [2, 1, 1])

    def test_the_oldest_bucket_gives_way(self):
        est = Driven(size_step=1, buckets=3)
        for size in range(5):
            est.call(size, 0.0, 1.0)
        self.assertEqual([est.estimate(size) for size in range(5)], [0, 0, 1, 1, 1])

    def test_a_whole_burst_goes_to_a_forgotten_computer(self):
        site = Site("est")
        site.add("fast", speed=10), site.add("slow")
        site.stream(2)
        self.assertEqual(site.stream(95), Counter(fast=95))
        site.wait(0.6)
        self.assertEqual(site.stream(50, gap=0), Counter(slow=50))

    @settings(quick, max_examples=40)
    @given(st.integers().map(Random), st.integers(2, 9))
    def test_arrays_and_the_loop_choose_alike(self, random, count):
        both = [Driven(count, many, buckets=12, latency_window=5) for many in (1, 1000)]
        now = 0.0
        for _ in range(80):
            now += random.choice([0.01, 0.01, 0.01, 3.0])
            if random.random() < 0.05:
                index = random.randrange(count)
                for est in both:
                    est.replace(index)
            size, skip = random.choice([0, 20_000, 21_000, 10**6]), random.choice([0, 0, 1])
            figures = [random.random() for _ in range(3)]
            self.assertEqual(*(est.call(size, *figures, now, skip=skip) for est in both))
