"""What outlasts a restart of `edged up`, and what it tells of waits, crashes and calls."""

import contextlib
import csv
import io
import json
import signal
import tomllib
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from edged.cli.fleet import down
from edged.cli.main import main
from tests.support.daemons import Peer, wait_until
from tests.support.deployments import python, saying, write
from tests.support.up import UpTestCase

KEEPER = """
import os, pathlib, time

def f(data):
    file = pathlib.Path(os.environ["EDGED_DATA"], "kept")
    print("got", data.decode())
    if data == b"crash":
        os._exit(3)
    if data == b"hang":
        file.with_name("begun").touch()
        time.sleep(60)
    with file.open("ab") as kept:
        kept.write(data)
    return file.read_bytes()
"""
APP = {"edged.toml": python(extra="workers = 1\nretry = false\ntimeout = 90"), "app.py": KEEPER}
PAGE = "https://page.example"


class State(UpTestCase):
    def post(self, body=b"", **headers):
        request = Request(f"http://{self.at['http']}/function/f", body, headers)
        try:
            with urlopen(request) as answer:
                return answer.read().decode()
        except HTTPError as error:
            with error:
                return error.code

    def test_flags_and_edits_last_and_commands_in_the_folder_find_the_daemons(self):
        write(self.folder, {"token": "secret"})
        self.up("--memory=300MB", f"--cors={PAGE}", "--max-frame=100kB", "--token-file=token")
        self.deploy(saying("one"))
        self.edged("down")
        settings, config = self.state / "edged-up.toml", self.state / "computer.toml"
        settings.write_text(settings.read_text().replace('"300MB"', '"400 MB"  # Mine.'))
        mine = config.read_text() + 'labels = ["gpu"]  # Mine too.\n'
        config.write_text(mine)

        self.assertIn("is not a duration", self.refused("up", "--idle=soon"))
        self.assertIn("cannot listen", self.refused("up", "-d", f"--http={self.at['computer']}"))
        self.edged("up", "--detach", "--idle=100ms", EDGED_CONTROLLER="")
        self.assertIn('memory = "400 MB"  # Mine.\n', settings.read_text())
        saved = tomllib.loads(settings.read_text())
        self.assertEqual((saved["idle"], saved["http"]), ("100ms", self.at["http"]))
        self.assertEqual(config.read_text(), mine)
        token = {"Authorization": "Bearer secret"}
        self.assertEqual((self.post(), self.post(**token)), (401, "one"))
        self.assertEqual(self.post(b"x" * 110_000, **token), 413)
        asking = {"Origin": PAGE, "Access-Control-Request-Method": "POST"}
        with urlopen(Request(f"http://{self.at['http']}/", None, asking, method="OPTIONS")) as page:
            self.assertEqual(page.headers["Access-Control-Allow-Origin"], PAGE)

        def held():
            status = self.edged("status", "--json", "--token-file=token", EDGED_CONTROLLER="")
            return json.loads(status)["daemons"][2]["deployed"]

        wait_until(lambda: not held()["warm"], "the idle instance to stop")
        self.assertEqual((held()["memory"], held()["labels"]), (400e6, ["gpu"]))
        (self.state / "deploy.token").unlink()
        self.assertIn("needs the deploy token", self.refused("logs", "f", "--token-file=token"))

    def test_data_logs_and_calls_last_and_a_crash_shows_with_its_cause(self):
        self.up()
        self.deploy(APP)
        self.assertEqual(self.post(b"one"), "one")
        self.deploy(APP | {"other": ""})
        self.assertGreaterEqual(self.post(b"crash"), 500)
        self.assertEqual(self.post(b"two"), "onetwo")
        cause = "exited with status 3"
        self.assertRegex(self.edged("list"), f"(?s) 6 B .*f restarted once because .*{cause}")
        self.assertRegex(self.edged("status"), f"lambda f restarted once because .*{cause}")
        self.edged("down")
        self.up()
        self.assertRegex(self.edged("logs", "f"), f"(?s)got one.*got crash.*{cause}.*got two")

        calls = json.loads(self.edged("calls", "f", "--json"))["calls"]
        self.assertEqual([call["status"] == "OK" for call in calls], [True, False, True])
        self.assertIn(calls[1]["id"], self.edged("calls", "--failed"))
        self.assertIn("running", self.edged("explain", calls[0]["id"]))
        slowest = list(csv.DictReader(self.edged("queries", "slowest_calls").splitlines()))
        self.assertEqual({row["call_id"] for row in slowest}, {calls[0]["id"], calls[2]["id"]})
        self.assertTrue(all(float(row["working"]) > 0 for row in slowest))
        self.assertIn("\n  f ", self.edged("report"))

        self.assertIn("6 B of data, which `edged remove f --data`", self.edged("remove", "f"))
        self.assertIn("6 B of data", self.edged("list"))
        self.deploy(APP)
        self.assertEqual(self.post(b"3"), "onetwo3")
        self.edged("remove", "f")
        self.assertEqual(self.edged("remove", "f", "--data"), "f is removed, with its data\n")
        self.assertEqual(list(self.state.glob("**/kept")), [])
        self.assertIn("is not deployed", self.refused("remove", "g", "--data"))
        self.assertNotIn("Traceback", self.log())

    def test_down_says_what_it_waits_for_and_then_answers_and_records_it(self):
        self.up()
        self.deploy(APP)
        with contextlib.closing(Peer(self.at["dispatcher"])) as peer:
            peer.request("f", b"hang")
            wait_until(lambda: list(self.state.glob("**/begun")))
            said = self.edged("down", "--timeout=1.2s")
            self.assertIn("stop", peer.receive().response.message)
        self.assertIn("Waiting up to 1.2 s for running calls or streams (1 of f).\nEnding", said)
        self.assertNotIn("killed", said)
        self.assertIn("UNAVAILABLE", self.edged("calls"))

    def test_down_kills_daemons_that_do_not_respond(self):
        self.up()
        self.named().send_signal(signal.SIGSTOP)
        self.patch(down, "_ENDING", 1.0)
        with contextlib.redirect_stdout(io.StringIO()) as said:
            self.assertEqual(main(["down", f"--state={self.state}", "--timeout=10ms"]), 0)
        self.assertIn("are killed", said.getvalue())
        self.assertEqual(self.edged("down"), "They were not up.\n")
