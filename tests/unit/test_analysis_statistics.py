import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from edged.analysis import statistics
from tests.support.records import FolderTestCase


class StatisticsTests(FolderTestCase):
    def test_mean_interval(self):
        interval = statistics.mean_interval([1, 2, 3, 4, 5])
        self.assertEqual(f"{interval:.3f}", "3.000 (1.037, 4.963)")
        self.assertTrue(interval.excludes(1))
        self.assertFalse(interval.excludes(2))

    def test_no_interval(self):
        for values, text in ([4], "4"), ([1, math.inf], "inf"), ([], "nan"):
            interval = statistics.mean_interval(values)
            self.assertEqual(f"{interval}", text)
            self.assertFalse(interval.excludes(0))

    def test_paired_comparison(self):
        ours, theirs = [5.4, 16.6, 0.6, 1.4, 0.6, 7.3], [19.1, 3.5, 3.4, 2.5, 3.6, 1.7]
        comparison = statistics.compare(ours, theirs, 0.9)
        difference = stats.ttest_rel(ours, theirs).confidence_interval(0.9)
        logs = stats.ttest_rel(np.log(ours), np.log(theirs)).confidence_interval(0.9)
        self.assertClose(comparison.difference.low, difference.low)
        self.assertClose(comparison.ratio.high, math.exp(logs.high))

    def test_a_failing_candidate_never_looks_better(self):
        self.assertEqual(statistics.compare([1, math.inf], [2, 2]).ratio.value, math.inf)

    def test_refusals(self):
        self.assertRefused("cannot pair 1 values with 2", statistics.compare, [1], [1, 2])
        self.assertRefused("between 0 and 1", statistics.mean_interval, [1, 2], 95)

    def test_geometric_mean(self):
        self.assertClose(statistics.geometric_mean([0.5, 8]), 2)

    @settings(derandomize=True, database=None, deadline=None, max_examples=50)
    @given(st.lists(st.floats(0, 1e3), min_size=1), st.floats(0, 100))
    def test_percentile_is_numpys(self, values, percent):
        self.assertClose(statistics.percentile(values, percent), np.percentile(values, percent))

    def test_infinite_values(self):
        values = [1, 2, 3, math.inf, math.inf]
        percentiles = [statistics.percentile(values, percent) for percent in (50, 60, 90)]
        self.assertEqual(percentiles, [3, math.inf, math.inf])
        self.assertEqual(statistics.share_above(values, 3), 0.4)

    def test_distribution(self):
        values, shares = statistics.distribution([3, 1])
        self.assertEqual((list(values), list(shares)), ([1, 3], [0.5, 1]))
