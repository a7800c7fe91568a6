"""Joining a hub, and running its fleet. docs/security.rst states what is checked here."""

import contextlib
import json
import shutil
import socket
import ssl
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from twisted.trial.unittest import SkipTest

from edged.cli.fleet.service import unit_text
from edged.client import BlockingClient, CallError
from edged.errors import EdgedError
from edged.fleet import certificates, joining
from edged.fleet.codes import parse_code
from edged.fleet.credentials import Credentials
from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import PATIENCE, Peer, free_address, wait_until
from tests.support.deployments import python, write
from tests.support.hub import HubTestCase
from tools.chaos.clocks import NO_LIBRARY, WallClock

APP = {
    "edged.toml": python("f", 'needs = ["edge"]') + python("other"),
    "app.py": (
        "import os, time\n"
        "def f(data):\n"
        "    if data:\n"
        "        open(data + b'.begun', 'w').close()\n"
        "    while data and not os.path.exists(data):\n"
        "        time.sleep(0.01)\n"
        "    return b'done'\n"
    ),
}


def ask(peer, **question):
    """The controller's error for one control request."""
    exchange = pb.Exchange(question=pb.Question(id=1, **question))
    peer.send(pb.Frame(part=pb.Part(data=exchange.SerializeToString())))
    return pb.Exchange.FromString(peer.receive().part.data).answer.error


class Joining(HubTestCase):
    def attempt(self, code, **facts):
        facts = {"name": "new", "exact": True} | facts
        return str(self.assertRaises(EdgedError, joining.join, code, self.folder / "id", **facts))

    def impostor(self, box):
        """A server with a machine's certificate and the fleet's authority, and what it was sent."""
        context, heard = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
        context.load_cert_chain(box.tls["tls_cert"])
        listener = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        listener.settimeout(PATIENCE)
        said = json.dumps({"authority": Path(box.tls["tls_ca"]).read_text(), "time": time.time()})
        answer = pb.Frame(response=pb.LambdaResponse(code=pb.OK, output=said.encode()))

        def serve():
            for _ in range(2):
                with (
                    contextlib.suppress(OSError),
                    context.wrap_socket(listener.accept()[0], True) as secure,
                ):
                    heard.append(secure.recv(4096))
                    secure.sendall(answer.ByteSize().to_bytes(4) + answer.SerializeToString())

        (server := threading.Thread(target=serve, daemon=True)).start()
        return f"127.0.0.1:{listener.getsockname()[1]}", lambda: server.join() or b"".join(heard)

    def test_each_mistake_has_its_message_and_each_thief_its_limits(self):
        self.fleet.start()
        used, late = self.hub.edged("invite"), self.hub.edged("invite", "--expires=1ms")
        east = self.fleet.join("east", "--label=edge", code=used)
        self.hub.edged("deploy", write(self.folder / "app", APP))
        text = self.hub.edged("invite")
        code, new = parse_code(text), self.fleet.box("new")

        self.assertIn("already been used", self.attempt(parse_code(used)))
        self.assertIn("expired", self.attempt(parse_code(late)))
        self.assertIn("does not know it", self.attempt(code._replace(secret=bytes(16))))
        self.assertIn("cannot reach the hub", self.attempt(code._replace(address=free_address())))
        self.assertIn("not the one that made", self.attempt(code._replace(fingerprint=bytes(32))))
        for name in ("east", "hub"):
            self.assertIn("is taken", self.attempt(code, name=name))
        address, heard = self.impostor(east)
        self.assertIn("is not the hub", self.attempt(code._replace(address=address)))
        self.assertIn(b"authority", heard())
        self.assertNotIn(code.secret.hex().encode(), heard())
        self.assertIn("cut short", self.refused(new, "join", text[:-9]))
        self.assertIn("a machine's code", self.refused(new, "login", text))
        if not NO_LIBRARY:
            clock = WallClock(self.folder / "clock", prompt=True)
            clock.set(-(10**8))
            new.env |= clock.env
            self.assertIn("this machine's clock says", self.refused(new, "join", text))
            self.assertFalse(new.state.exists())
        # None of that has spent the code, and the hub decides what it is good for.
        got = joining.join(code._replace(admin=True), self.folder / "id", name="east")
        self.assertEqual(got.identity[:2], ("machine", "east-2"))
        self.assertEqual((self.folder / "id/credentials.pem").stat().st_mode & 0o777, 0o600)

        controller = self.at["controller"]
        self.assertIn("only an administrator", self.refused(east, "deploy", self.folder / "app"))
        peer = self.tls_peer(controller, east)
        names = [
            "invite",
            "machines.drain",
            "machines.remove",
            "keys.create",
            "secrets.set",
            "backup",
        ]
        for name in names:
            asked = pb.Operation(name=name, arguments=b'{"name": "hub"}')
            self.assertIn("only an administrator", ask(peer, operation=asked))
        self.assertIn("only an administrator", ask(peer, logs=pb.Logs(name="f")))
        self.assertIn("only for itself", ask(peer, enlist=pb.Enlist(name="hub", memory=1)))
        for frame in (
            pb.Frame(announcement=pb.Announcement(name="hub", address="127.0.0.1:1", stays=True)),
            pb.Frame(subscribe=pb.Subscribe(name="hub", address="127.0.0.1:1")),
            pb.Frame(report=pb.Report(dispatcher="hub")),
        ):
            peer = self.tls_peer(controller, east)
            peer.send(frame)
            self.assertIn("only for itself", peer.receive().response.message)
        posing = self.fleet.box("posing")
        shutil.copytree(self.folder / "id", posing.folder / "config/edged")
        at_east = self.fleet.machines()["east"]["address"]
        (posing.folder / "config/edged/fleet.json").write_text(json.dumps({"controller": at_east}))
        self.assertIn("that of east, not the hub", self.refused(posing, "list"))

        key = self.hub.edged("keys", "create", "app", "--lambda=f")
        for address in (controller, self.at["computer"], at_east):
            for token in ("", key):
                refusal = self.tls_peer(address, token=token).welcome.response
                self.assertEqual(refusal.code, pb.UNAUTHORIZED)
            plain = Peer(address, "")
            self.addCleanup(plain.close)
            self.assertIn("needs TLS", plain.welcome.response.message)
        dispatcher = self.at["dispatcher"]
        self.assertEqual(self.tls_peer(dispatcher).welcome.response.code, pb.UNAUTHORIZED)
        holder = self.tls_peer(dispatcher, token=key)
        self.assertEqual(holder.call("f").responder, "east")
        self.assertEqual(holder.call("other").code, pb.UNAUTHORIZED)
        with BlockingClient(dispatcher, token="") as local:
            self.assertEqual(local.call("other", b"").output, b"done")

        # A removal ends the connections that are open, at every daemon.
        shutil.copytree(self.folder / "id", posing.state / "identity")
        addresses = controller, dispatcher, at_east
        peers = [self.tls_peer(address, posing) for address in addresses]
        self.assertEqual({peer.welcome.WhichOneof("body") for peer in peers}, {"welcome"})
        self.hub.edged("machines", "remove", "east-2")
        for peer, address in zip(peers, addresses, strict=True):
            with contextlib.suppress(ConnectionResetError, ssl.SSLEOFError):
                self.assertIsNone(peer.receive())
            self.assertIn("removed", self.tls_peer(address, posing).welcome.response.message)
        wait_until(lambda: "revoke machine east-2 by hub" in self.events())


class Running(HubTestCase):
    def responders(self):
        try:
            with BlockingClient(self.at["dispatcher"], token="") as client:
                return {client.call("f", b"").responder for _ in range(20)}
        except CallError:
            return set()

    def states(self):
        return {name: (m["state"], m["link"]) for name, m in self.fleet.machines().items()}

    def test_a_drain_a_restore_and_a_removal_last(self):
        self.fleet.start()
        laptop = self.fleet.box("laptop")
        laptop.edged("login", "--name=ada", text=self.hub.edged("invite", "--admin"))
        east = self.fleet.join("east", "--label=edge", "--outbound")
        laptop.edged("deploy", write(self.folder / "app", APP))

        gate = self.folder / "gate"
        with ThreadPoolExecutor() as pool, BlockingClient(self.at["dispatcher"]) as client:
            held = pool.submit(client.call, "f", bytes(gate))
            wait_until(Path(f"{gate}.begun").exists)
            drained = pool.submit(laptop.edged, "machines", "drain", "east")
            wait_until(lambda: self.states()["east"] == ("draining", "outbound"))
            self.assertFalse(drained.done())
            gate.touch()
            self.assertIn("east is drained", drained.result())
            self.assertEqual(held.result().output, b"done")
        laptop.edged("backup", "hub.tar")
        west = self.fleet.join("west", "--label=edge")
        wait_until(lambda: "drain east by ada" in self.events())

        self.hub.stop()
        east.stop()
        self.hub = self.fleet.hub = self.fleet.box("restored")
        whole = (laptop.folder / "hub.tar").read_bytes()
        (self.folder / "cut.tar").write_bytes(whole[: whole.index(b"edged-backup")])
        self.assertIn("not a whole", self.refused(self.hub, "up", "--restore=../cut.tar"))
        self.hub.edged("up", "--detach", "--restore=../laptop/hub.tar")
        east.edged("up", "--detach")
        expected = {"hub": ("up", "local"), "east": ("drained", "outbound")}
        wait_until(lambda: self.states() == expected | {"west": ("up", "direct")})
        wait_until(lambda: self.responders() == {"west"})

        laptop.edged("machines", "resume", "east")
        laptop.edged("machines", "remove", "west")
        wait_until(lambda: self.responders() == {"east"})
        wait_until(lambda: not (west.state / "up.json").exists(), "the removed machine to stop")
        west.stop()
        self.assertIn("were removed from the fleet", self.refused(west, "up", "--detach"))
        west.edged("join", "--detach", "--name=west", text=laptop.edged("invite"))
        self.assertEqual(self.states()["west"], ("up", "direct"))
        self.hub.edged("machines", "remove", "ada")
        self.assertIn("were removed", self.refused(laptop, "list"))

    def test_certificates_renew_themselves_and_an_expired_one_says_what_to_do(self):
        self.fleet.start("--certificate-lifetime=9s")
        east = self.fleet.join("east", "--label=edge")
        first = Credentials(east.state / "identity")
        self.hub.edged("deploy", write(self.folder / "app", APP))
        with BlockingClient(self.at["dispatcher"], token="") as client:
            while time.time() < certificates.expiry(first.certificate) + 0.5:
                self.assertEqual(client.call("f", b"").responder, "east")
                time.sleep(0.02)
        renewed = Credentials(east.state / "identity")
        self.assertEqual(renewed.identity, first.identity)
        self.assertNotEqual(renewed.key.public_key(), first.key.public_key())
        self.assertEqual(east.edged("call", "f"), "done")
        east.stop()
        Credentials.save(first.folder, first.authority, first.certificate, first.key)
        self.assertRegex(self.refused(east, "up"), "expired on .* run `edged invite` on the hub")


class Service(HubTestCase):
    def test_units_are_sound_whatever_the_folder_is_called(self):
        if not shutil.which("systemd-analyze"):
            raise SkipTest("systemd is not installed")
        state = self.folder / 'my "100%" $HOME\\é'
        state.mkdir()
        for for_user in (False, True):
            (self.folder / "edged.service").write_text(unit_text(state, for_user))
            words = ["systemd-analyze", "verify", *["--user"] * for_user, "./edged.service"]
            env = {"XDG_RUNTIME_DIR": str(self.folder), "SYSTEMD_LOG_LEVEL": "info"}
            done = subprocess.run(words, cwd=self.folder, env=env, capture_output=True, text=True)
            self.assertEqual((done.returncode, "edged" in done.stderr), (0, False), done.stderr)

    def test_install_enables_and_starts_a_unit_and_uninstall_deletes_it(self):
        asked = self.folder / "asked"
        for name in ("systemctl", "loginctl"):
            write(self.folder / "bin", {name: f'#!/bin/sh\necho "$@" >> {asked}\n'})
            (self.folder / "bin" / name).chmod(0o755)
        self.hub.env["PATH"] = str(self.folder / "bin")
        self.assertIn("first", self.refused(self.hub, "service", "install", "--user"))
        write(self.hub.folder, {".edged/up.pid": "", "second/up.pid": ""})
        self.hub.edged("service", "install", "--user")
        unit = self.hub.folder / "config/systemd/user/edged.service"
        self.assertIn(f'"{sys.executable}" "-P" "-m" "edged" "up" "--state"', unit.read_text())
        second = self.refused(self.hub, "service", "install", "--user", "--state=second")
        self.assertIn("runs something else", second)
        self.hub.edged("service", "uninstall", "--user")
        self.assertFalse(unit.exists())
        steps = [line.removeprefix("--user ").split()[0] for line in asked.read_text().splitlines()]
        expected = "daemon-reload enable enable-linger restart disable daemon-reload"
        self.assertEqual(steps, expected.split())
