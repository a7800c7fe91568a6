"""Errors and durations for each lambda, in the status and in the metrics."""

import requests
from prometheus_client.parser import text_string_to_metric_families
from twisted.trial.unittest import SynchronousTestCase

from edged.calls.metrics import BUCKETS, CallMetrics, quantile
from tests.support.daemons import ECHO, free_address, simulated, wait_until
from tests.support.servers import ServerCase


class Quantiles(SynchronousTestCase):
    def test_they_lie_within_the_right_bucket(self):
        outcomes = CallMetrics()
        for seconds in [0.0002] * 90 + [0.07] * 8 + [99] * 2:
            outcomes.succeeded("f", seconds)
        histogram = outcomes.counters()["durations"]["f"]
        for share, expected in {0.45: 0.0005, 0.94: 0.075, 0.99: BUCKETS[-1]}.items():
            self.assertAlmostEqual(quantile(histogram, share), expected)
        self.assertIsNone(quantile([0] * len(histogram), 0.5))


class Daemons(ServerCase):
    def test_each_lambda_has_its_own_and_a_made_up_name_has_none(self):
        nowhere = f'[lambdas.down]\nkind = "http"\nurl = "http://{free_address()}"\n'
        self.deploy(simulated(60, name="slow") + ECHO + nowhere)
        for path in ("echo", "echo", "down", "made-up", "slow?timeout=0.2"):
            self.ask(path, "POST")
        self.peer(self.computers[0]).call("made-up")
        errors = {"echo": {}, "down": {"UNAVAILABLE": 1}, "slow": {"DEADLINE_EXCEEDED": 1}}
        for daemon in (self.gate, *self.computers):
            wait_until(lambda daemon=daemon: "slow" in daemon.status()["errors"])
            status = daemon.status()
            self.assertEqual(status["errors"], errors)
            counts = {name: sum(counts[:-1]) for name, counts in status["durations"].items()}
            self.assertEqual(counts, {"echo": 2, "down": 0, "slow": 0})
            self.assertEqual((status["calls"]["OK"], status["calls"]["UNKNOWN_LAMBDA"]), (2, 1))
        families = text_string_to_metric_families(requests.get(f"http://{self.front}/metrics").text)
        (family,) = [each for each in families if each.name == "edged_lambda_errors"]
        self.assertEqual(
            {(s.labels["lambda"], s.labels["code"]): s.value for s in family.samples if s.value},
            {("down", "UNAVAILABLE"): 1, ("slow", "DEADLINE_EXCEEDED"): 1},
        )
