"""ETSI MEC 016 at a controller, and clients that find their nearest dispatcher."""

import json
import os
import queue
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import requests
from twisted.trial.unittest import SkipTest, SynchronousTestCase

from edged.client import BlockingClient
from edged.controller.directory import Entrance
from edged.controller.mec.choice import choose_url
from tests.support.daemons import ECHO, PATIENCE, ROOT, DaemonTestCase, free_address, wait_until
from tests.support.deployments import EDGED
from tests.support.up import UpTestCase

PISA, ROME = (10.40, 43.72), (12.50, 41.90)
DESCRIPTION = Path(
    os.environ.get("EDGED_MEC_OPENAPI", ROOT.parent / "shared/data/mec/mec016-v2.2.1.openapi.yaml")
)


def context(place=None, name="echo", **more):
    instance = {"appLocation": {"area": {"coordinates": [[list(place)] * 4]}}} if place else {}
    info = {"appName": name, "appProvider": "edged", "appDVersion": "0"}
    return {"associateDevAppId": "d", "appInfo": info | {"userAppInstanceInfo": [instance]}} | more


class Devices(DaemonTestCase):
    def listen(self):
        """A callback's URL. It fails the first notification, and queues the rest."""
        heard, failures = queue.Queue(), [503]

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                self.send_response_only(failures.pop() if failures else heard.put(body) or 204)
                self.end_headers()

        server = self.enterContext(HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}/", heard

    def test_a_context_follows_its_device_and_outlasts_its_dispatcher_and_a_restart(self):
        api, urls = free_address(), {PISA: free_address(), ROME: free_address()}
        controller = self.controller("--http", api, "--callback-host", "127.0.0.1")
        joining, sites = ("--controller", controller.address), {}
        computer = self.computer("c", ECHO, *joining, wait=False)
        for place, at in urls.items():
            flags = "--http", at, "--location", f"{place[1]},{place[0]}"
            sites[place] = self.dispatcher(*joining, *flags, name=at[-5:], wait=False)
        for site in sites.values():
            site.wait_started().wait_for_computers("c")
        http, base = self.enterContext(requests.Session()), f"http://{api}/dev_app/v1"
        http.trust_env = False

        def listed(query=""):
            return [
                each["appInfo"] for each in http.get(f"{base}/app_list{query}").json()["appList"]
            ]

        wait_until(lambda: len(listed()[0].get("appLocation", ())) == 2)
        self.assertEqual(len(listed("?appName=x&appName=echo&serviceCont=0")), 1)
        self.assertEqual([listed("?appName=x"), listed("?serviceCont=1")], [[], []])
        where = http.post(f"{base}/obtain_app_loc_availability", json=context()).json()
        self.assertEqual(len(where["appInfo"]["availableLocations"]), 2)

        made = subprocess.run([*EDGED, "keys", "create", "k", *joining], capture_output=True)
        key = {"Authorization": f"Bearer {made.stdout.decode().strip()}"}
        callback, heard = self.listen()
        asked = context((11.25, 43.77), callbackReference=callback)
        created = http.post(f"{base}/app_contexts", json=asked, headers=key)
        own = f"http://{api}{created.headers['Location']}"
        [instance] = created.json()["appInfo"]["userAppInstanceInfo"]
        self.assertEqual(instance["referenceURI"], f"http://{urls[PISA]}/function/echo")
        self.assertEqual(http.post(instance["referenceURI"], b"hi").content, b"hi")

        for answer, status in (
            (http.delete(own), 404),
            (http.put(own, json=asked, headers={"Authorization": "Bearer edk_0"}), 401),
            (http.put(own, json=context((43.7, 100.4)), headers=key), 400),
            (http.post(f"{base}/app_contexts", json=context(callbackReference="http://x/")), 400),
            (http.post(f"{base}/app_contexts", json=context(name="absent")), 404),
            (http.post(f"{base}/app_contexts", data="[" * 5000), 400),
            (http.get(f"{base}/app_list?serviceCont=2"), 400),
            (http.get(own), 405),
        ):
            kind = answer.headers["Content-Type"]
            self.assertEqual((answer.json()["status"], kind), (status, "application/problem+json"))

        def told():
            news = heard.get(timeout=PATIENCE)
            self.assertEqual(news["notificationType"], "AddressChangeNotification")
            self.assertEqual(news["appInstanceId"], instance["appInstanceId"])
            return news["referenceURI"].split("/")[2]

        moved = context((14.27, 40.85), callbackReference=callback)
        self.assertEqual(http.put(own, json=moved, headers=key).status_code, 204)
        self.assertEqual(told(), urls[ROME])

        # Any daemon's address leads a client to a dispatcher, and then past its death.
        for daemon in (controller, computer, sites[ROME]):
            client = self.enterContext(BlockingClient(daemon.address, choose="nearest"))
            self.assertEqual(client.call("echo", b"hi").output, b"hi")
        controller.kill()
        sites[ROME].kill()
        self.assertEqual(client.call("echo", b"hi").output, b"hi")

        controller.start()
        self.assertEqual(told(), urls[PISA])
        self.assertEqual([http.delete(own, headers=key).status_code for _ in "12"], [204, 404])


class Standard(UpTestCase):
    def test_edged_up_agrees_with_the_description_under_schemathesis(self):
        if not DESCRIPTION.exists():
            raise SkipTest("set EDGED_MEC_OPENAPI to the OpenAPI description of MEC 016")
        self.state.mkdir()
        # The shortest name, so that generated requests reach an application that exists.
        (self.state / "computer.toml").write_text(ECHO.replace("echo]", "0]"))
        self.up("--location=43.72,10.40")
        command = [Path(sys.executable).with_name("schemathesis"), "run", DESCRIPTION]
        command += ["--url", f"http://{self.at['http']}/dev_app/v1", "--seed=1", "--checks=all"]
        command += ["--exclude-path-regex=subscriptions|notifications", "--max-examples=10"]
        command += ["--phases=examples,coverage,fuzzing", "--generation-database=none"]
        # The description cannot say which positions and callbacks are acceptable.
        command += ["--exclude-checks=positive_data_acceptance"]
        env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        done = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stdout)


class Choice(SynchronousTestCase):
    def test_with_no_location_the_longest_shared_prefix_wins_and_loopback_serves_only_itself(self):
        entrances = [
            Entrance("", ("http://127.0.0.1:1",), ROME, "127.0.0.1"),
            Entrance("", ("https://10.1.0.1:1", "http://10.1.0.1:2"), None, "198.51.100.7"),
            Entrance("", ("https://10.2.0.1:1",), PISA, "10.2.0.1"),
        ]
        for place, address, scheme, expected in (
            (None, "10.2.9.9", "http", "https://10.2.0.1:1"),
            (None, "10.1.9.9", "http", "http://10.1.0.1:2"),
            (None, "198.51.100.7", "https", "https://10.1.0.1:1"),  # Behind that site's NAT.
            (ROME, "10.1.9.9", "http", "https://10.2.0.1:1"),
            (ROME, "127.0.0.1", "http", "http://127.0.0.1:1"),
        ):
            self.assertEqual(choose_url(entrances, place, address, scheme), expected)
        self.assertEqual(choose_url(entrances[:1], None, "10.1.9.9", "http"), "")
