"""What a real machine does to daemons: its clock is set, its disk fills, its users differ."""

import contextlib
import os
import pwd
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
import urllib.request
from contextlib import closing

import psutil
import trustme
from twisted.trial.unittest import SkipTest

from edged.calls import OK
from edged.client import BlockingClient
from edged.fleet import certificates
from edged.fleet.credentials import Credentials
from edged.net.wire.identity import Identity
from edged.telemetry import database
from tests.support.daemons import (
    ECHO,
    PATIENCE,
    TWISTD,
    DaemonTestCase,
    Peer,
    clean_environment,
    free_address,
    simulated,
    wait_until,
)
from tools.chaos.clocks import NO_LIBRARY, WallClock

# Each client makes the call that the arguments name, all at once, and prints how it ended.
CLIENTS = """
import asyncio, sys, threading
from twisted.internet import task
from edged.client import AsyncClient, BlockingClient, Client

address, name, timeout, *ca = sys.argv[1:]
options = {"timeout": float(timeout), "tls_ca": ca[0] if ca else None}

def ended(outcome):
    sys.stdout.write(type(outcome).__name__ + "\\n")

def blocking():
    try:
        ended(BlockingClient(address, **options).call(name))
    except Exception as error:
        ended(error)

async def on_asyncio():
    ended(*await asyncio.gather(AsyncClient(address, **options).call(name), return_exceptions=True))

threading.Thread(target=blocking).start()
threading.Thread(target=asyncio.run, args=[on_asyncio()]).start()
def on_twisted(reactor):
    return Client(address, **options).call(name).addErrback(lambda f: f.value).addCallback(ended)

task.react(on_twisted)
"""


class MachineTestCase(DaemonTestCase):
    def start(self, *command, **env):
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=self.folder,
            env=clean_environment(**env),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.addCleanup(process.communicate)
        self.addCleanup(process.kill)
        return process

    def output(self, process):
        return process.communicate(timeout=PATIENCE)[0]

    def mount(self, *arguments):
        if subprocess.run(["mount", *map(str, arguments)], capture_output=True).returncode:
            raise SkipTest("this needs the right to mount")

    def small_disk(self):
        disk = self.folder / "disk"
        disk.mkdir()
        self.mount("-t", "tmpfs", "-o", "size=2m", "tmpfs", disk)
        self.addCleanup(subprocess.run, ["umount", "--lazy", disk])
        return disk

    def in_background(self, *words):
        """The process that twistd leaves behind."""
        self.assertEqual(self.start(*TWISTD, *words).wait(PATIENCE), 0)
        process = psutil.Process(int((self.folder / "twistd.pid").read_text()))

        def end():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

        self.addCleanup(end)
        return process

    def certificate(self, *names):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        authority.issue_cert(*names).private_key_and_cert_chain_pem.write_to_path(
            self.folder / "server.pem"
        )
        return self.folder / "ca.pem", self.folder / "server.pem"


class Clocks(MachineTestCase):
    skip = NO_LIBRARY

    def test_a_step_ends_no_call_stops_no_timer_and_costs_no_row(self):
        wall = WallClock(self.folder / "offset")
        config = simulated(2, cores=8) + '[lambdas.long]\nkind = "simulated"\noperations = 1e12\n'
        computer = self.computer("c", config, "--retention", "1h", env=wall.env)
        dispatcher = self.dispatcher("--computer", computer.address, env=wall.env)
        dispatcher.wait_for_computers("c")
        # It never answers, so only the clients' own timers can end their calls.
        silent = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        nowhere = f"127.0.0.1:{silent.getsockname()[1]}"
        peer = self.peer(dispatcher)
        for offset in (10**8, -(10**8)):
            first = computer.query("SELECT min(time), count(*) FROM loads")[0]
            waiting = self.start(sys.executable, "-c", CLIENTS, nowhere, "work", 2, **wall.env)
            for _ in range(3):
                self.enterContext(silent.accept()[0])
            peer.request("work", timeout_ms=20_000)
            peer.request("long", timeout_ms=2500)
            wait_until(lambda: computer.status()["in_flight"] >= 2)
            began = time.monotonic()
            wall.set(offset)
            self.assertEqual(self.output(waiting).split(), ["DeadlineExceeded"] * 3)
            self.assertEqual([peer.receive().response.code for _ in "12"], [OK, 5])
            self.assertGreater(time.monotonic() - began, 1)
            recent = "SELECT count(*) FROM loads WHERE abs(time - ?) < 60"
            wait_until(lambda: computer.query(recent, time.time() + offset)[0][0] >= 2)  # noqa: B023
            self.assertGreaterEqual(computer.query("SELECT max(rowid) FROM loads")[0][0], first[1])
        self.assertEqual(computer.query("SELECT min(rowid) FROM loads"), [(1,)])
        self.assertEqual(computer.query("SELECT count(*) FROM executions"), [(2,)])


class Disks(MachineTestCase):
    def test_a_daemon_starts_on_a_full_disk_and_writes_once_there_is_room(self):
        disk = self.small_disk()
        database.open_for_writing(disk / "old.db").close()
        with contextlib.suppress(OSError):
            (disk / "filler").write_bytes(bytes(2**22))
        config = '[lambdas.same]\nkind = "python"\ncallable = "builtins:bytes"\n'
        computer = self.computer("c", config, "--db", disk / "old.db", env={"TMPDIR": str(disk)})
        dispatcher = self.dispatcher("--computer", computer.address, "--db", disk / "new.db")
        dispatcher.wait_for_computers("c")
        self.assertEqual(self.peer(dispatcher).call("same", b"x").output, b"x")
        for daemon in (computer, dispatcher):
            wait_until(lambda: "disk" in daemon.status()["records_fault"])  # noqa: B023
            self.assertGreater(daemon.status()["rows_waiting"], 0)
        (disk / "filler").unlink()
        dispatcher.db = disk / "new.db"
        wait_until(
            lambda: dispatcher.status()["rows_written"] and computer.status()["rows_written"]
        )
        self.assertEqual(dispatcher.query("SELECT code FROM dispatches"), [("OK",)])

    def test_a_report_reads_a_read_only_folder_whether_its_daemon_stopped_or_was_killed(self):
        disk = self.small_disk()
        for name in ("stopped", "killed"):
            computer = self.computer(name, ECHO, "--db", disk / f"{name}.db")
            self.peer(computer).call("echo")
            wait_until(lambda: computer.status()["rows_written"])  # noqa: B023
            computer.stop() if name == "stopped" else computer.kill()
        for end in ("", "-wal"):
            shutil.copy(disk / f"killed.db{end}", disk / f"copied.db{end}")
        self.mount("-o", "remount,ro", disk)
        report = self.start(sys.executable, "-m", "edged", "report", "--json", *disk.glob("*.db"))
        self.assertRegex(self.output(report), r'"calls": 3\b')


class Users(MachineTestCase):
    skip = "this needs root" if os.geteuid() else None

    def test_with_uid_all_processes_serve_and_every_file_is_the_users(self):
        nobody = pwd.getpwnam("nobody").pw_uid
        (token := self.folder / "token").write_text("secret")
        token.chmod(0o600)
        self.folder.chmod(0o755)
        (state := self.folder / "state").mkdir()
        hub = self.controller("--node-token-file", token)
        flags = ("--db", state / "d.db", "--node-token-file", token, "--controller", hub.address)
        dispatcher = self.dispatcher(*flags, "--processes", 2, start=False)
        dispatcher.command[2:2] = ["--uid", "nobody"]
        self.assertRegex(
            self.output(self.start(*dispatcher.command)), r"^[^\n]*no permission.*nobody\)\n$"
        )
        os.chown(state, nobody, -1)
        self.computer("c", ECHO, "--node-token-file", token, "--controller", hub.address)
        dispatcher.start()
        wait_until(lambda: dispatcher.status("secret")["processes"] == 2)
        for _ in range(20):
            with closing(Peer(dispatcher.address, "secret")) as peer:
                wait_until(lambda: peer.call("echo").code == OK)
        wait_until((state / "d.db.table").exists)
        dispatcher.stop()
        self.assertEqual({file.stat().st_uid for file in state.iterdir()}, {nobody})
        dispatcher.db = state / "d.db"
        self.assertEqual(dispatcher.query("SELECT count(*) FROM dispatches"), [(20,)])


class Addresses(MachineTestCase):
    def test_a_background_daemon_keeps_its_unix_socket_and_drains(self):
        (self.folder / "c.toml").write_text(simulated(1))
        address = f"unix:{self.folder}/c.sock"
        words = ("edged-computer", "--listen", address, "--config", "c.toml", "--no-db")
        killed = self.in_background(*words)
        killed.kill()
        wait_until(lambda: not killed.is_running() or killed.status() == psutil.STATUS_ZOMBIE)
        (self.folder / "twistd.pid").unlink()
        daemon = self.in_background(*words)
        self.assertIn("already in use", self.output(self.start(*TWISTD, "-n", *words)))
        with BlockingClient(address) as client:
            wait_until(lambda: client.estimate("work") > 0.5)
            stopper = self.start("sh", "-c", f"sleep 0.4; kill -{signal.SIGTERM:d} {daemon.pid}")
            self.assertEqual(client.call("work").responder, f"unix:path={self.folder}/c.sock")
        self.output(stopper)
        wait_until(lambda: not (self.folder / "c.sock").exists())
        self.assertNotIn("Traceback", (self.folder / "twistd.log").read_text())

    def test_hosts_named_as_docker_compose_names_them(self):
        hosts = self.folder / "hosts"
        hosts.write_text("127.0.0.1 shop_computer_1 haproxy other_name\n")
        named = ("unshare", "-m", "sh", "-c", f'mount --bind {hosts} /etc/hosts && exec "$@"', "sh")
        if self.start(*named, "true").wait():
            raise SkipTest("this needs the right to make a mount namespace")
        authority, key = (
            certificates.Authority(certificates.Authority.create()),
            certificates.new_key(),
        )
        who = Identity("machine", "shop", "1")
        issued = authority.issue(who, key.public_key(), ["shop_computer_1"], 3600)
        keys = Credentials.save(self.folder / "keys", authority.certificate, issued, key).folder
        flags, ca = ("--tls-cert", keys / "credentials.pem"), keys / "ca.pem"
        plain = self.computer("plain").address.partition(":")[2]
        secure = self.computer("secure", ECHO, *flags).address.partition(":")[2]
        cases = {
            (f"haproxy:{plain}",): "Result",
            (f"shop_computer_1:{secure}", ca): "Result",
            (f"other_name:{secure}", ca): "Unavailable",
        }
        for (address, *tls), outcome in cases.items():
            clients = self.start(*named, sys.executable, "-c", CLIENTS, address, "echo", 20, *tls)
            self.assertEqual(self.output(clients).split(), [outcome] * 3, address)

    def test_an_ssl_endpoint_serves_a_client_that_offers_protocols(self):
        ca, certificate = self.certificate("127.0.0.1")
        host, port = free_address().split(":")
        self.computer("c", ECHO, "--http", f"ssl:{port}:interface={host}:privateKey={certificate}")
        context = ssl.create_default_context(cafile=ca)
        context.set_alpn_protocols(["h2", "http/1.1"])
        url = f"https://{host}:{port}/function/echo"
        with urllib.request.urlopen(url, b"hello", context=context) as answer:
            self.assertEqual(answer.read(), b"hello")
