"""The README's and the manual's fleets, typed on machines of which some are behind real NAT."""

import json
import os
import re
import shutil
import sqlite3
from contextlib import closing

from twisted.trial import unittest

from tests.support.daemons import OWN_TRACEBACK, ROOT, DaemonTestCase, wait_until
from tests.support.deployments import python, write
from tools.namespaces import Network

APP = {
    "edged.toml": python("both", 'needs = ["nat"]') + python("far", 'needs = ["far"]'),
    "app.py": (
        "import time\n"
        "def f(data):\n"
        "    for _ in range(int(data or 1)):\n"
        "        yield bytes(100_000)\n"
        "    time.sleep(60 if data == b'2' else 0)\n"
    ),
}
CALLS = """
import itertools, os
from edged.client import BlockingClient
with BlockingClient() as client:
    for number in itertools.takewhile(lambda _: not os.path.exists("stop"), range(100_000)):
        print(client.call("both", b"").responder, file=open("responders", "a"))
"""


def steps(page):
    """Each command's machine, text and expected output, in which ... stands for anything."""
    pattern = r"^    (\w+)\$ ((?:.*\\\n)*.*)\n((?:    (?!\w+\$ ).*\n)*)"
    return re.findall(pattern, (ROOT / page).read_text(), re.M)


class Fleets(DaemonTestCase):
    timeout = 600

    def setUp(self):
        super().setUp()
        try:
            if os.geteuid():
                raise OSError("namespaces need root")
            for tool in ("curl", "ip", "nft", "conntrack"):
                if not shutil.which(tool):
                    raise OSError(f"{tool} is not installed")
            self.network = self.enterContext(Network(self.folder))
        except OSError as error:
            if os.environ.get("EDGED_REQUIRE_MININET"):
                raise
            raise unittest.SkipTest(f"cannot make machines: {error}") from error
        self.hub = self.network.hub
        self.addCleanup(self.check_logs)

    def check_logs(self):
        for log in self.folder.glob("*/.edged/up.log"):
            self.assertNotRegex(log.read_text(), OWN_TRACEBACK)

    def follow(self, typed, **machines):
        code = ""
        for where, command, expected in typed:
            output = (machines | {"hub": self.hub})[where].run(command.replace("CODE", code))
            code = output.split()[0] if "invite" in command else code
            chunks = (re.escape(chunk.strip()) for chunk in (expected or "...").split("..."))
            self.assertRegex(output.strip(), f"(?s)^{'.*'.join(chunks)}$")

    def links(self):
        listed = json.loads(self.hub.run("edged machines --json"))["machines"]
        return {machine["name"]: machine["link"] for machine in listed if machine["state"] == "up"}

    def test_the_manual_takes_a_reader_through_a_fleet(self):
        east, west, laptop = map(self.network.public, ("east", "west", "laptop"))
        typed = steps("docs/fleet.rst")
        self.assertEqual(len(typed), (ROOT / "docs/fleet.rst").read_text().count("$ "))
        self.follow(typed, east=east, west=west, laptop=laptop)
        self.assertEqual(self.links(), {"hub": "local", "west": "direct"})
        self.assertIn("dispatcher west at 192.0.2.3:6475: ready", laptop.run("edged status"))
        self.hub.run("edged down")
        self.assertEqual(west.run("curl -s -d Ada 127.0.0.1:8080/function/hello"), "Hello, Ada!\n")

    def test_the_readmes_four_commands_and_a_second_machine_with_the_same_private_address(self):
        (east, east_router), (west, west_router) = map(self.network.behind_nat, ("east", "west"))
        self.assertEqual(len(typed := steps("README.rst")), 4)
        self.follow(typed, east=east)
        east.run("edged down && edged up --detach --label nat --http 127.0.0.1:8080")
        code = self.hub.run("edged invite").split()[0]
        west.run(f"edged join {code} --detach --name west --label nat --label far")
        self.assertEqual(self.links(), {"hub": "local", "east": "outbound", "west": "outbound"})
        self.hub.run(f"edged deploy {write(self.folder / 'app', APP)}")

        # A stream, a deadline and a hang-up cross the link, and east's calls go through the hub.
        curl = "curl -s 127.0.0.1:8080/function/far"
        for machine in (self.hub, east):
            self.assertEqual(machine.run(f"{curl} -d 100 | wc -c"), "10000000\n")
        self.hub.run(f"! {curl}?timeout=0.3 -d 2 -o /dev/null && ! {curl} -m 0.3 -d 2 -o /dev/null")

        def codes(machine, role, table):
            with closing(sqlite3.connect(machine.home / f".edged/{role}.db")) as db:
                return [code for (code,) in db.execute(f"SELECT code FROM {table}")]

        ended = ["OK", "OK", "DEADLINE_EXCEEDED", "CANCELLED"]
        wait_until(lambda: codes(self.hub, "dispatcher", "dispatches") == ended)
        wait_until(lambda: len(codes(west, "computer", "executions")) == len(ended))

        (self.hub.home / "calls.py").write_text(CALLS)
        moved = "ip address flush dev eth0 && ip address add 192.0.2.77/24 dev eth0"
        forgotten = "sysctl -qw net.netfilter.nf_conntrack_tcp_loose=0 && conntrack -F"
        with self.hub.start("python calls.py") as caller:
            try:
                wait_until((self.hub.home / "responders").exists)
                for machine, router, fault in (
                    (east, east_router, moved),
                    (west, west_router, forgotten),
                ):
                    log = machine.home / ".edged/up.log"
                    before = log.read_text().count("connected to")
                    router.run(fault)
                    wait_until(lambda: log.read_text().count("connected to") > before)  # noqa: B023
                    wait_until(self.reaches_all)
            finally:
                (self.hub.home / "stop").touch()
            output = caller.communicate()[0]
        self.assertEqual(caller.returncode, 0, output)

    def reaches_all(self):
        status = json.loads(self.hub.run("edged status --json 127.0.0.1:6475"))["daemons"][0]
        return sum(computer["reachable"] for computer in status["computers"]) == 3
