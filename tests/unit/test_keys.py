from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import Request
from edged.net.wire.keys import KeyRefused, KeyTable, digest_of


def table_with(clock, **limits):
    record = {"name": "app", "lambdas": [], "rate": None, "expires": None} | limits
    table = KeyTable(clock.seconds, clock.seconds)
    table.replace({digest_of("edk_1"): record})
    return table, table.find("edk_1"), record


def status(table, key, name="f"):
    try:
        table.admit(key, Request(name, b"", 0))
    except KeyRefused as refused:
        return refused.status, refused.retry_after
    return 200, 0


class Limits(SynchronousTestCase):
    @settings(derandomize=True, max_examples=50, deadline=None, database=None)
    @given(st.floats(0.01, 50), st.lists(st.floats(0, 0.5), max_size=100))
    def test_the_rate_holds_and_retry_after_is_long_enough(self, rate, gaps):
        clock = Clock()
        table, key, record = table_with(clock, rate=rate)
        passed = 0
        for gap in gaps:
            clock.advance(gap)
            table.replace({key.digest: record})  # A new table does not refill the bucket.
            passed += status(table, key)[0] == 200
        self.assertLessEqual(passed, max(rate, 1) + rate * clock.seconds() + 1e-6)
        while (outcome := status(table, key))[0] == 200:
            pass
        clock.advance(outcome[1] + 1e-9)
        self.assertEqual((outcome[0], status(table, key)), (429, (200, 0)))

    def test_a_key_that_was_admitted_expires(self):
        clock = Clock()
        table, key, _ = table_with(clock, expires=10)
        self.assertEqual(status(table, key), (200, 0))
        clock.advance(10)
        self.assertEqual(status(table, key), (401, 0))
        self.assertRaises(KeyRefused, table.find, "edk_1")

    def test_patterns_match_whole_names(self):
        table, key, _ = table_with(Clock(), lambdas=["shop-*", "f"])
        found = [status(table, key, name)[0] for name in ("shop-a", "f", "ff", "Shop-a", "a-shop-")]
        self.assertEqual(found, [200, 200, 403, 403, 403])
