import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import closing

import psutil

from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import (
    ECHO,
    TWISTD,
    DaemonTestCase,
    Peer,
    clean_environment,
    free_address,
    simulated,
    wait_until,
)


class Deployment(DaemonTestCase):
    def test_started_in_any_order_they_carry_a_call_and_record_it(self):
        controller = self.controller(start=False)
        (self.folder / "dispatcher.db.table").touch()  # An empty table is as good as none.
        dispatcher = self.dispatcher("--controller", controller.address, "--policy", "est")
        computer = self.computer("c", simulated(0.2) + ECHO, "--controller", controller.address)
        for daemon in (dispatcher, computer):
            wait_until(lambda daemon=daemon: "cannot connect" in daemon.log())
        controller.start()
        dispatcher.wait_for_computers("c")

        peer = self.peer(dispatcher)
        slow, quick = peer.request("work", call_id=11), peer.request("echo", b"hi", call_id=12)
        first, second = peer.receive(), peer.receive()
        self.assertEqual((first.id, first.response.output, second.id), (quick, b"hi", slow))
        self.assertEqual((second.response.code, second.response.responder), (pb.OK, "c"))
        self.assertGreaterEqual(second.response.processing_time, 0.199)
        self.assertGreaterEqual(peer.call("work", dry=True).estimate, 0.199)
        large = os.urandom(16 * 2**20 - 20)
        self.assertTrue(peer.call("echo", large, call_id=13).output == large)

        wait_until(lambda: len(controller.query("SELECT DISTINCT node FROM loads")) == 2)
        computer.stop()
        dispatcher.wait_for_computers()
        self.assertEqual(peer.call("echo").code, pb.UNKNOWN_LAMBDA)
        dispatcher.stop()
        controller.stop()
        for daemon, table in ((dispatcher, "dispatches"), (computer, "executions")):
            rows = daemon.query(f"SELECT call_id, code FROM {table} ORDER BY 1")
            self.assertEqual(rows, [(11, "OK"), (12, "OK"), (13, "OK")])
            self.assertEqual(daemon.query("SELECT DISTINCT node FROM loads"), [(daemon.name,)])
            self.assertEqual(daemon.log().count("cannot connect"), 1)
        events = controller.query("SELECT event FROM events WHERE node = 'c'")
        self.assertEqual(events, [("join",), ("placement",), ("leave",)])

    def test_without_n_a_daemon_serves_and_records_after_the_fork(self):
        computer = self.computer("c", simulated(0.001), start=False)
        pidfile = self.folder / "c.pid"
        command = [word for word in computer.command if word != "-n"]
        command[2:2] = ["--pidfile", pidfile, "--logfile", computer.log_path]
        subprocess.run(command, cwd=self.folder, env=clean_environment(), check=True, timeout=60)
        process = psutil.Process(int(pidfile.read_text()))
        try:
            self.assertEqual(self.peer(computer).call("work").code, pb.OK)
        finally:
            process.send_signal(signal.SIGTERM)
        wait_until(lambda: not pidfile.exists())
        self.assertEqual(computer.query("SELECT count(*) FROM executions"), [(1,)])

    def test_endpoint_strings_and_no_controller(self):
        path = self.folder / "c.sock"
        self.computer("c", ECHO, "--listen", f"unix:{path}")
        dispatcher = self.dispatcher("--computer", f"unix:{path}")
        dispatcher.wait_for_computers("c")
        self.assertEqual(self.peer(dispatcher).call("echo", b"hi").output, b"hi")
        mapped = " ".join(m.path for m in psutil.Process(dispatcher.process.pid).memory_maps())
        for heavy in ("/cv2/", "/scipy/", "/matplotlib/"):
            self.assertNotIn(heavy, mapped)

    def test_a_bad_frame_is_answered_with_its_cause_and_the_connection_closed(self):
        computer = self.computer("c", ECHO, "--max-frame", "64KiB")
        oversize = pb.Frame(id=7, request={"input": bytes(3_000_000)}).SerializeToString()
        for body, frame_id, cause in (
            (oversize, 7, "too large"),
            (b"\xff\xff\xff", 0, "not a protobuf"),
            (pb.Frame(id=9).SerializeToString(), 9, "no message"),
            (pb.Frame(id=3, response={"code": pb.OK}).SerializeToString(), 3, "takes no response"),
        ):
            with closing(Peer(computer.address)) as peer:
                peer.socket.sendall(struct.pack(">I", len(body)) + body)
                answer = peer.receive()
                self.assertEqual((answer.id, answer.response.code), (frame_id, pb.BAD_INPUT))
                self.assertIn(cause, answer.response.message)
                self.assertIsNone(peer.receive())
        for start, cause in ((b"\x16\x03\x01\x02\0", "TLS came"), (b"POST /function", "--http")):
            with closing(Peer(computer.address)) as peer:
                peer.socket.sendall(start)
                self.assertIn(cause, peer.receive().response.message)
        self.assertEqual(self.peer(computer).call("echo").code, pb.OK)


class StartUp(DaemonTestCase):
    def test_plugin_discovery_imports_nothing_heavy(self):
        program = (
            "import sys; from twisted.plugin import getPlugins;"
            "import twisted.plugins.edged_plugins;"
            "from twisted.application.service import IServiceMaker;"
            "print(*(plugin.tapname for plugin in getPlugins(IServiceMaker)), *sys.modules)"
        )
        words = subprocess.check_output([sys.executable, "-c", program], cwd=self.folder, text=True)
        names = set(words.split())
        self.assertLessEqual({"edged-dispatcher", "edged-computer", "edged-controller"}, names)
        self.assertEqual(
            names & {"twisted.internet.reactor", "edged", "numpy", "sqlalchemy"}, set()
        )

    def test_a_mistake_is_one_line(self):
        (self.folder / "notes.db").write_text("mine")
        (self.folder / "bad.toml").write_text('[lambdas.a]\nknid = "echo"')
        taken = socket.create_server(("127.0.0.1", 0))
        self.addCleanup(taken.close)
        for role, flags, cause in (
            ("controller", ["--listen", f"127.0.0.1:{taken.getsockname()[1]}"], "already in use"),
            ("controller", ["--db", "notes.db"], "not an edged database"),
            ("computer", ["--config", "bad.toml"], "kind"),
            ("controller", ["--token", "SECRET"], "no such token file: give its path"),
            ("dispatcher", ["--policy", "ets"], "est"),
            ("dispatcher", ["--timeout", "soon"], "--timeout"),
            ("dispatcher", ["--computer", "nowhere"], "not an address"),
        ):
            command = [*TWISTD, "-n", f"edged-{role}", "--listen", free_address(), *flags]
            result = subprocess.run(command, cwd=self.folder, capture_output=True, timeout=60)
            [line] = result.stderr.decode().splitlines()
            self.assertEqual(result.returncode, 1)
            self.assertIn(cause, line)
            self.assertNotIn("SECRET", line)
        self.assertEqual(sorted(os.listdir(self.folder)), ["bad.toml", "notes.db"])
