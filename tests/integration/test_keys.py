import json
import stat
from contextlib import closing
from http.client import HTTPConnection

from edged.calls import Code
from tests.support.daemons import ECHO, free_address, wait_until
from tests.support.deployments import FleetTestCase, write

TOKENS = {"EDGED_TOKEN": "client", "EDGED_NODE_TOKEN": "node"}
ADMIN = {"EDGED_DEPLOY_TOKEN": "deploy"}
LAMBDAS = f"""{ECHO}
[lambdas.other]
kind = "echo"
retry = false
[lambdas.seen]
kind = "python"
callable = "seen:headers"
workers = 1
"""
SEEN = "import edged\ndef headers(request: edged.Request):\n    return dict(request.headers)\n"


class Keys(FleetTestCase):
    def start(self, tokens, admin, *flags):
        write(self.folder, {"seen.py": SEEN})
        self.boss = self.controller(env=tokens | admin, wait=False)
        self.joining, self.http = ("--controller", self.boss.address), free_address()
        self.front = self.dispatcher(*self.joining, "--http", self.http, *flags, env=tokens)
        self.host = self.computer("c", LAMBDAS, *self.joining, env=tokens)
        self.front.wait_for_computers("c", token=tokens.get("EDGED_TOKEN"))

    def connection(self):
        connection = HTTPConnection(self.http, timeout=30)
        self.addCleanup(connection.close)
        return connection

    def ask(self, key, path="/function/echo", on=None):
        connection, method = on or self.connection(), "POST" if "function" in path else "GET"
        connection.request(method, path, b"x", {"Authorization": f"Bearer {key}"})
        with closing(connection.getresponse()) as response:
            return response.status, response.read().decode(), response.headers

    def test_a_token_fleet(self):
        self.start(TOKENS, ADMIN, "--processes", 2)
        self.assertIn("deploy token", self.refused("keys", "create", "app", **TOKENS))
        key = self.edged("keys", "create", "app", "--lambda", "ech*", **ADMIN).strip()
        slow = self.edged("keys", "create", "slow", "--rate", "0.01", **ADMIN).strip()
        self.assertIn("already", self.refused("keys", "create", "app", **ADMIN))
        listed = self.edged("keys", "--json", "list", **ADMIN)
        self.assertEqual([each["name"] for each in json.loads(listed)["keys"]], ["app", "slow"])

        # It allows calls to its lambdas, and shows nothing of the others.
        kept, peer = self.connection(), self.peer(self.front, key)
        self.assertEqual([self.ask(key, on=kept)[:2] for _ in range(3)], [(200, "x")] * 3)
        self.assertEqual([self.ask(key, p)[0] for p in ("/function/other", "/metrics")], [403] * 2)
        self.assertNotIn("other", self.ask(key, "/")[1] + str(peer.welcome))
        self.assertIn("other", str(self.peer(self.front, slow).welcome))
        self.assertEqual(peer.call("other").code, Code.UNAUTHORIZED)
        self.assertEqual(peer.call("echo", b"x", call_id=7).output, b"x")
        self.assertRaises(ValueError, self.front.status, key)
        for daemon in self.boss, self.host:
            self.assertEqual(self.peer(daemon, key).welcome.response.code, Code.UNAUTHORIZED)

        limited = self.connection()
        self.assertNotIn(slow, self.ask(slow, "/function/seen", limited)[1])
        status, _, headers = self.ask(slow, on=limited)
        (wait,) = headers.get_all("Retry-After")
        self.assertEqual((status, 60 < int(wait) <= 100), (429, True))

        self.edged("keys", "revoke", "app", **ADMIN)
        self.assertEqual(peer.call("echo").code, Code.UNAUTHORIZED)
        self.assertEqual({self.ask(key, on=on)[0] for on in [kept, *[None] * 10]}, {401})

        self.boss.stop()
        self.front.stop()
        self.front.start()
        wait_until(lambda: self.front.status("client")["processes"] == 2, "both processes")
        self.assertLessEqual({self.ask(slow, "/")[0] for _ in range(10)}, {200})
        self.assertEqual(self.ask(key)[0], 401)

        events = "SELECT event, detail FROM events WHERE event LIKE 'key%'"
        self.assertEqual(self.boss.query(events)[-1], ("key-revoke", "app by someone at 127.0.0.1"))
        self.joining = ()
        calls = json.loads(self.edged("calls", "--json", "--db", self.front.db))["calls"]
        self.assertEqual({call["key"] for call in calls}, {"app", "slow"})
        self.assertIn("with the key app", self.edged("explain", 7, self.front.db))
        for file in filter(lambda path: path.is_file(), self.folder.rglob("*")):
            self.assertNotIn(slow.encode(), file.read_bytes(), file)
            if "keys" in file.name:
                self.assertEqual(stat.S_IMODE(file.stat().st_mode), 0o600)

    def test_an_open_port_checks_our_keys_and_passes_other_tokens_on(self):
        self.start({}, {})
        key = self.edged("keys", "create", "app", "--lambda", "seen", "--expires", "1h").strip()
        self.assertIn("Bearer theirs", self.ask("theirs", "/function/seen")[1])
        status, body, _ = self.ask(key, "/function/seen")
        self.assertEqual((status, key in body), (200, False))
        self.assertEqual([self.ask(each)[0] for each in (key, f"{key}0", "")], [403, 401, 200])
        self.assertIn("rate: must be at least", self.refused("keys", "create", "b", "--rate", 0))

        # Anyone can make keys here, so a dispatcher with a token of its own takes none of them.
        guarded = self.dispatcher(*self.joining, name="guarded", env=TOKENS)
        guarded.wait_for_computers("c", token="client")
        self.assertEqual(self.peer(guarded, key).welcome.response.code, Code.UNAUTHORIZED)
