"""A 504 names the limit that ended the call, and what the call was waiting for."""

from tests.support.daemons import wait_until
from tests.support.servers import COMMAND, ServerCase


class Timeouts(ServerCase):
    def late(self, path, headers=(), status=504):
        answer = self.ask(path, headers=headers)
        self.assertEqual(answer.status, status, answer.body)
        return answer.body.decode()

    def test_each_limit_is_named(self):
        config = f"[lambdas.s]\n{COMMAND}workers = 1\n[lambdas.brief]\n{COMMAND}timeout = 0.5"
        self.deploy(config, flags=["--timeout", "2s"])
        wait_until(lambda: self.ask("s").status == self.ask("brief").status == 200, "the servers")
        self.assertIn("0.5 s (the lambda's `timeout` key)", self.late("brief/hang", status=500))
        with self.opened("s/events"):
            cause = self.late("s", [("X-Edged-Timeout", "1")])
        self.assertIn("queued for a free worker, of 1. The limit was 1 s, the call's own", cause)
        self.assertIn("running. The limit was 2 s, the default; a longer", self.late("s/hang"))
