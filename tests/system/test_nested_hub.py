"""Nested calls between machines that accept no connections."""

from edged.client import BlockingClient, Unauthorized
from edged.errors import EdgedError
from tests.support.daemons import wait_until
from tests.support.deployments import write
from tests.support.hub import HubTestCase
from tests.support.nesting import FILES, lambdas


class BehindNat(HubTestCase):
    def test_a_key_for_the_outer_lambda_reaches_the_inner_ones_through_the_hub(self):
        self.fleet.start()
        for name in ("east", "west"):
            self.fleet.join(name, "--outbound", f"--label={name}")
        config = lambdas("forward", "where", extra='needs = ["east"]')
        config += lambdas("upper", extra='needs = ["west"]')
        self.hub.edged("deploy", write(self.folder / "app", FILES | {"edged.toml": config}))
        key = self.hub.edged("keys", "create", "app", "--lambda=forward")
        with BlockingClient(self.at["dispatcher"], token=key) as client:
            self.assertRaises(Unauthorized, client.call, "upper", b"a")
            outer = client.call("forward", b"where upper")
        self.assertEqual(outer.output, b"west")
        wait_until(lambda: "upper" in self.explained(outer.call_id))
        self.assertRegex(self.explained(outer.call_id), r"where +east +OK .*\n +upper +west +OK")

    def explained(self, call_id):
        try:
            return self.hub.edged("explain", call_id)
        except EdgedError:  # Its rows are not written yet.
            return ""
