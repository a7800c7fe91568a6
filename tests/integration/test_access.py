"""Real daemons: tokens, and listening beyond loopback."""

import subprocess
import urllib.error
import urllib.request
from unittest import mock

from twisted.trial import unittest

from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right, Tokens
from tests.support.daemons import (
    ECHO,
    TWISTD,
    DaemonTestCase,
    clean_environment,
    free_address,
    wait_until,
)

CLIENT, NODE, WRONG = "client-s3cret", "node-s3cret", "wrong-s3cret"
ENVIRONMENT = {"EDGED_TOKEN": CLIENT, "EDGED_NODE_TOKEN": NODE}


def http_status(url, token):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, b"hello", headers), timeout=30) as response:
            return response.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


class Comparison(unittest.SynchronousTestCase):
    def test_every_attempt_makes_the_same_constant_time_comparisons(self):
        for presented in ("", CLIENT, NODE, WRONG):
            with mock.patch("hmac.compare_digest", return_value=False) as compare:
                self.assertIs(Tokens(CLIENT, NODE).right_of(presented), Right.NONE)
            self.assertEqual(compare.call_count, 3)

    def test_a_token_that_is_not_set_matches_nothing(self):
        self.assertIs(Tokens(client=CLIENT).right_of(""), Right.NONE)
        self.assertIs(Tokens(node=NODE).right_of(""), Right.NONE)
        self.assertIs(Tokens(node=NODE).right_of("n\N{EURO SIGN}"), Right.NONE)


class Guarded(DaemonTestCase):
    def test_each_token_opens_only_its_own_doors_and_is_never_written(self):
        (self.folder / "client").write_bytes(f"{CLIENT}\r\n".encode())
        (self.folder / "node").write_text(NODE)
        files = ("--token-file", "client", "--node-token-file", "node")
        sites = [free_address(), free_address()]
        hub = self.controller(*files, wait=False)
        joining = ("--controller", hub.address)
        daemons = [
            hub,
            computer := self.computer("a", ECHO, *joining, *files, "--http", sites[0], wait=False),
            front := self.dispatcher(*joining, "--http", sites[1], env=ENVIRONMENT, wait=False),
            intruder := self.computer("b", ECHO, *joining, env={"EDGED_TOKEN": CLIENT}, wait=False),
        ]
        for daemon in daemons:
            daemon.wait_started()
        wait_until(lambda: "only the node token" in intruder.log())
        hub.wait_for_computers("a", token=CLIENT)
        front.wait_for_computers("a", token=CLIENT)

        for daemon, site in zip((computer, front), sites, strict=True):
            for token in (CLIENT, NODE):
                self.assertEqual(self.peer(daemon, token).call("echo", b"hi").output, b"hi")
            statuses = [http_status(f"http://{site}/function/echo", t) for t in (CLIENT, WRONG, "")]
            self.assertEqual(statuses, [200, 401, 401])
        joins = [
            pb.Frame(subscribe=pb.Subscribe(name="x", address="127.0.0.1:1")),
            pb.Frame(announcement=pb.Announcement(name="a", address=computer.address)),
            pb.Frame(load_report=pb.LoadReport(load=1)),
        ]
        others = [
            pb.Frame(request=pb.LambdaRequest(name="echo")),
            pb.Frame(status_request=pb.Empty()),
            *(pb.Frame(hello=pb.Hello(token=t)) for t in (WRONG, "", CLIENT[:-1], CLIENT + "x")),
        ]
        attempts = [(daemon, None, frame) for daemon in daemons[:3] for frame in joins + others]
        peers = []
        for daemon, token, frame in attempts + [(hub, CLIENT, frame) for frame in joins]:
            peers.append(self.peer(daemon, token))
            peers[-1].send(frame)
            peers[-1].request("echo")
        for peer in peers:
            self.assertEqual(peer.receive().response.code, pb.UNAUTHORIZED)
            self.assertIsNone(peer.receive())

        self.assertNotIn("s3cret", repr([daemon.status(CLIENT) for daemon in daemons]))
        for daemon in daemons:
            daemon.stop()
        for path in self.folder.glob("*.*"):
            self.assertNotIn(b"s3cret", path.read_bytes(), path)


class BeyondLoopback(DaemonTestCase):
    """Each daemon gets a network namespace of its own, in which nobody can reach it."""

    ISOLATED = ("unshare", "--map-root-user", "--net")

    def setUp(self):
        super().setUp()
        if subprocess.run([*self.ISOLATED, "true"], capture_output=True).returncode:
            raise unittest.SkipTest("cannot make a network namespace")

    def first_word(self, cases):
        """For each daemon, the line that says it is listening, or else all that it wrote."""
        processes = [
            self.enterContext(
                subprocess.Popen(
                    [*self.ISOLATED, *TWISTD, "-n", *words.split(), "--no-db"],
                    cwd=self.folder,
                    env=clean_environment(**environment),
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    text=True,
                )
            )
            for words, environment in cases
        ]
        for process in processes:
            self.addCleanup(process.kill)
        for process in processes:
            said = ""
            while (line := process.stdout.readline()) and " listening on " not in line:
                said += line
            yield line or said

    def test_it_is_refused_without_a_token(self):
        cases = (
            "edged-controller --listen 0.0.0.0:6470",
            "edged-computer --listen tcp:6480",
            "edged-dispatcher --http 0.0.0.0:8080",
        )
        for said in self.first_word((words, {"EDGED_TOKEN": " "}) for words in cases):
            self.assertRegex(said, r"\Aedged-\w+: .* is beyond loopback .* --insecure\n\Z")

    def test_a_token_or_insecure_allows_it(self):
        words = "edged-controller --listen 0.0.0.0:6470"
        for said in self.first_word([(words, ENVIRONMENT), (f"{words} --insecure", {})]):
            self.assertIn("listening on 0.0.0.0:6470", said)
