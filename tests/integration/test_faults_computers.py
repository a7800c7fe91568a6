"""Real daemons: computers that die, hang, restart, reload and fail, with calls under way."""

import signal
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection

import psutil

from edged.computer.config import START_TIMEOUT
from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import free_address, simulated, wait_until
from tests.support.faults import WORK, FaultTestCase

FUNCTIONS = """
import os, pathlib, time
from edged.errors import BadInput

def fragile(data):
    if data == b"poison":
        os._exit(3)
    if data == b"bad":
        raise BadInput("that will not do")
    return data

def sound(data):
    time.sleep(0.05)
    return data

def broken(data):
    return data if pathlib.Path(__file__).with_name("mended").exists() else object()
"""


def python(name, function, extra=""):
    return f'[lambdas.{name}]\nkind = "python"\ncallable = "functions:{function}"\n{extra}\n'


class LostComputers(FaultTestCase):
    def test_no_call_fails_when_one_is_killed_frozen_or_cut_off(self):
        self.deploy({"steady": WORK})
        inward, outward = self.relay(), self.relay(self.hub.address)
        flags = ("--controller", outward.address, "--advertise", inward.address)
        victim = self.computer("victim", WORK, *flags)
        inward.target = victim.address
        traffic = self.traffic(self.front)

        def freeze():
            victim.signal(signal.SIGSTOP)

        def kill_with_calls_there():
            freeze()
            wait_until(lambda: self.view("victim")["in_flight"])
            victim.kill()

        for harm, heal in (
            (kill_with_calls_there, victim.start),
            (freeze, lambda: victim.signal(signal.SIGCONT)),
            (lambda: (inward.cut(), outward.cut()), lambda: (inward.mend(), outward.mend())),
        ):
            self.wait_for_answers(traffic, "steady", "victim")
            retries = self.front.status()["retries"]
            harm()
            self.front.wait_for_computers("steady")
            wait_until(lambda before=retries: self.front.status()["retries"] > before, "a retry")
            heal()
        self.wait_for_answers(traffic, "victim")
        self.assertAllSucceed(traffic)
        self.assertComesToRest(self.front, victim, self.computers["steady"])
        self.front.stop()
        repeats = "SELECT 1 FROM dispatches GROUP BY call_id, computer HAVING count(*) > 1"
        self.assertEqual(self.front.query(repeats), [])

    def test_a_lambda_that_opts_out_is_not_run_twice(self):
        config = simulated(600, name="once", extra="retry = false")
        self.deploy({"a": config, "b": config})
        peer = self.peer(self.front, "")
        [offer] = peer.welcome.welcome.announcement.offers
        self.assertEqual((offer.name, offer.no_retry), ("once", True))
        peer.request("once")
        [host] = wait_until(lambda: [c for c in self.computers.values() if c.status()["in_flight"]])
        host.kill()
        self.assertEqual(peer.receive().response.code, pb.UNAVAILABLE)
        self.assertEqual(self.front.status()["retries"], 0)


class PlannedChanges(FaultTestCase):
    def test_a_rolling_restart_fails_no_call_and_runs_none_twice(self):
        # With retries off, only draining can save the calls under way.
        config = simulated(0.3, cores=100, extra="retry = false")
        self.deploy({"a": config, "b": config})
        traffic = self.traffic(self.front)
        for computer in self.computers.values():
            self.wait_for_answers(traffic, "a", "b")
            computer.stop()
            computer.start()
        self.wait_for_answers(traffic, "a", "b")
        self.assertAllSucceed(traffic)
        runs = []
        for computer in self.computers.values():
            computer.stop()
            runs += computer.query("SELECT call_id FROM executions")
        self.assertEqual((len(runs), len(set(runs))), (len(traffic.answers),) * 2)

    def test_a_dispatcher_drains_though_told_twice_to_stop(self):
        computer = self.computer("a", simulated(1.0))
        self.front = self.dispatcher("--computer", computer.address)
        self.front.wait_for_computers("a")
        peer = self.peer(self.front)
        peer.request("work")
        self.assertEqual(peer.status()["in_flight"], 1)
        self.front.signal(signal.SIGTERM)
        wait_until(lambda: "SIGTERM" in self.front.log())
        self.front.signal(signal.SIGTERM)
        self.assertEqual(peer.receive().response.code, pb.OK)
        self.front.process.wait(30)

    def test_sighup_changes_the_lambdas_under_load_and_a_bad_file_changes_nothing(self):
        (self.folder / "functions.py").write_text(FUNCTIONS)
        first = WORK + python("real", "sound", "workers = 2")
        self.deploy({"a": first})
        computer, path = self.computers["a"], self.folder / "a.toml"
        streams = [self.traffic(self.front), self.traffic(self.front, "real", 10)]
        second = first.replace("cores = 8", "cores = 9") + '[lambdas.new]\nkind = "echo"\n'
        peer = self.peer(self.front)
        for text, outcome, code in (
            ("[lambdas", "kept the old lambdas", pb.UNKNOWN_LAMBDA),
            (second, "offering work, real, new", pb.OK),
            (first + python("gone", "missing"), "missing", pb.OK),
            (first, "offering work, real\n", pb.UNKNOWN_LAMBDA),
        ):
            path.write_text(text)
            computer.signal(signal.SIGHUP)
            wait_until(lambda outcome=outcome: outcome in computer.log(), outcome)
            for stream in streams:
                self.wait_for_answers(stream, "a")
            self.assertEqual(peer.call("new").code, code)
        for stream in streams:
            self.assertAllSucceed(stream)


class Starting(FaultTestCase):
    """The first import, the daemon's trial, waits for one file, and later ones for another."""

    SLOW = """
import pathlib, time
tried = pathlib.Path("tried")
awaited = pathlib.Path("workers-may-load" if tried.exists() else "trial-may-end")
tried.touch()
while not awaited.exists():
    time.sleep(0.02)
def work(data):
    return data
"""

    def slow_computer(self, *flags, **how):
        (self.folder / "functions.py").write_text(self.SLOW)
        return self.computer("slow", python("work", "work", "workers = 1"), *flags, **how)

    def test_a_computer_gets_calls_before_it_is_warm_only_if_there_is_no_other(self):
        (self.folder / "trial-may-end").touch()
        slow, warm = self.slow_computer("--http", http := free_address()), self.computer("a", WORK)
        both = "--computer", slow.address, "--computer", warm.address
        self.front = self.dispatcher(*both, "--policy", "random")
        wait_until(lambda: self.view("a") and self.view("slow"))
        peer = self.peer(self.front)
        self.assertEqual({peer.call("work").responder for _ in range(20)}, {"a"})
        self.assertTrue(self.view("slow")["starting"])
        with closing(HTTPConnection(http)) as probe:
            probe.request("GET", "/readyz")
            answer = probe.getresponse()
            self.assertEqual((answer.status, answer.read()), (503, b"the workers are starting\n"))

        warm.stop()
        peer.request("work")
        wait_until(lambda: slow.status()["in_flight"])
        (self.folder / "workers-may-load").touch()
        self.assertEqual(peer.receive().response.code, pb.OK)
        self.front.wait_for_computers("slow")

    def test_sighup_during_the_start_is_a_reload_after_it(self):
        slow = self.slow_computer(wait=False)
        wait_until((self.folder / "tried").exists)
        (self.folder / "slow.toml").write_text(WORK)
        slow.signal(signal.SIGHUP)
        for name in ("trial-may-end", "workers-may-load"):
            (self.folder / name).touch()
        wait_until(lambda: "reloaded; offering work" in slow.log())

    def test_sighup_ends_no_daemon(self):
        for daemon in (self.controller(), self.dispatcher()):
            daemon.signal(signal.SIGHUP)
            wait_until(lambda daemon=daemon: "nothing to reload" in daemon.log())
            self.assertEqual(daemon.status()["in_flight"], 0)

    def test_sigterm_cuts_short_a_reload_that_hangs(self):
        (self.folder / "functions.py").write_text(self.SLOW)
        computer = self.computer("a", WORK)
        (self.folder / "a.toml").write_text(python("work", "work"))
        computer.signal(signal.SIGHUP)
        wait_until((self.folder / "tried").exists)
        trial = psutil.Process(computer.process.pid).children(recursive=True)
        computer.signal(signal.SIGTERM)
        computer.process.wait(START_TIMEOUT / 2)  # Left alone, the trial would take twice that.
        self.assertEqual({process.is_running() for process in trial}, {False})


class FailingLambdas(FaultTestCase):
    def setUp(self):
        super().setUp()
        (self.folder / "functions.py").write_text(FUNCTIONS)

    def test_a_computer_that_fails_fast_is_set_aside_and_tried_again(self):
        self.deploy(
            {
                "sound": python("work", "sound", "workers = 2"),
                "broken": python("work", "broken", "workers = 1"),
            }
        )
        traffic = self.traffic(self.front, rate=20)
        wait_until(lambda: self.view("broken")["set_aside"] == ["work"])
        (self.folder / "mended").touch()
        self.wait_for_answers(traffic, "broken")
        self.assertAllSucceed(traffic)

    def test_bad_input_and_poison_cost_only_their_own_calls(self):
        config = python("work", "fragile", "workers = 1")
        self.deploy({"a": config, "b": config})
        peer = self.peer(self.front)
        self.assertEqual({peer.call("work", b"bad").code for _ in range(20)}, {pb.BAD_INPUT})
        status = self.front.status()
        self.assertEqual(status["retries"], 0)
        self.assertEqual([c["set_aside"] for c in status["computers"]], [[], []])

        # Enough in a row to set both computers aside.
        self.assertEqual({peer.call("work", b"poison").code for _ in range(3)}, {pb.FAILED})
        self.assertEqual(peer.call("work", b"fine").output, b"fine")
        traffic = self.traffic(self.front, rate=20)
        self.assertEqual(peer.call("work", b"poison").code, pb.FAILED)
        self.wait_for_answers(traffic, "a", "b")
        self.assertAllSucceed(traffic)


class Floods(FaultTestCase):
    def test_a_client_that_floods_and_never_reads_costs_another_no_call(self):
        self.deploy({"a": simulated(0.05) + "[queue]\ncalls = 800\nwait = 600\n"})
        flooder = self.peer(self.front)
        for _ in range(1000):
            flooder.request("work", timeout_ms=600_000)
        computer = self.computers["a"]
        wait_until(lambda: computer.status()["calls"].get("OVERLOADED"))
        polite = self.peer(self.front)
        self.assertEqual([polite.call("work").code for _ in range(3)], [pb.OK] * 3)
        # They have passed the flood, which would have had to end first.
        self.assertGreater(computer.status()["in_flight"], 50)
        flooder.close()
        self.assertComesToRest(self.front, computer)


class Accounting(FaultTestCase):
    def test_expired_and_abandoned_calls_leave_the_queue_and_the_counts(self):
        self.deploy({"a": simulated(600, name="slow") + '[lambdas.echo]\nkind = "echo"\n'})
        computer = self.computers["a"]
        blocker = self.peer(computer)
        blocker.request("slow", timeout_ms=600_000)  # Whatever follows has to queue.
        self.assertEqual(blocker.status()["in_flight"], 1)

        staying, leaving = self.peer(self.front), self.peer(self.front)
        for _ in range(20):
            leaving.request("slow", timeout_ms=600_000)
        cancelled = staying.request("slow", timeout_ms=600_000)
        wait_until(lambda: computer.status()["in_flight"] == 22)
        leaving.close()
        staying.send(pb.Frame(id=cancelled, cancel=pb.Empty()))
        expected = {}
        for _ in range(20):
            expected[staying.request("slow", timeout_ms=100)] = pb.DEADLINE_EXCEEDED
            expected[staying.request("echo")] = pb.OK
            expected[staying.request("nothing")] = pb.UNKNOWN_LAMBDA
        frames = [staying.receive() for _ in expected]
        self.assertEqual({frame.id: frame.response.code for frame in frames}, expected)
        self.assertComesToRest(self.front)
        wait_until(lambda: computer.status()["in_flight"] == 1)
        self.assertEqual(staying.status()["in_flight"], 0)  # No second response came first.
        self.front.stop()
        codes = Counter(code for (code,) in self.front.query("SELECT code FROM dispatches"))
        self.assertEqual(codes, {"CANCELLED": 21, "DEADLINE_EXCEEDED": 20, "OK": 20})
