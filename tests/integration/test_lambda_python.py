import os
import subprocess
import sys
import tempfile
import threading
from contextlib import chdir
from itertools import pairwise
from pathlib import Path
from unittest import mock

import psutil
from twisted.internet.defer import gatherResults
from twisted.internet.task import Clock
from twisted.logger import capturedLogs, formatEvent
from twisted.trial.unittest import SynchronousTestCase, TestCase

from edged.calls import MAX_OUTPUT, Code, Http
from edged.computer.config import load_config
from edged.computer.real import real_spec, take_snapshot
from edged.computer.workers.context import ProcessContext
from edged.computer.workers.cores import Cores
from edged.computer.workers.output_log import LINES
from edged.errors import EdgedError
from edged.net.wire.codec import ENVELOPE
from edged.net.wire.framing import DEFAULT_MAX_FRAME
from tests.support.lambdas import Pool, call, check, eventually, made, saved, started

EVALUATOR = """
import os, subprocess, sys, time
import edged

print("noise while importing")
if os.path.exists(__file__ + ".broken"):
    raise RuntimeError("no licence")

def throw(error):
    raise error

def handler(data):
    return eval(data[1:]) if data.startswith(b"=") else data[::-1]
"""
TAKER = "import edged\ndef handler(request: edged.Request): return request.method"
PID = b"=b'%d' % os.getpid()"


def configured(case, source=EVALUATOR, target="mine:handler", top="", settings="workers = 1"):
    text = f'{top}\n[lambdas.f]\nkind = "python"\ncallable = "{target}"\n{settings}'
    path = saved(case, text, "computer.toml")
    path.with_name("mine.py").write_text(source)
    return path


def gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Calls(TestCase):
    async def test_one_warm_worker_carries_inputs_of_every_size(self):
        executor = started(self, configured(self))
        first = await call(executor, PID)
        for data in (b"", b"abc", memoryview(b"ab" * 500_000)):
            response = await call(executor, data)
            self.assertEqual((response.code, response.output), (Code.OK, bytes(data)[::-1]))
        self.assertEqual((await call(executor, PID)).output, first.output)
        self.assertNotEqual(int(first.output), os.getpid())

    async def test_a_fault_costs_that_call_alone(self):
        executor = started(self, configured(self))
        for expression, code, cause in [
            ("1 / 0", Code.FAILED, "raised ZeroDivisionError (call 0)"),
            ("throw(edged.BadInput('no \\x1b\\ud800header'))", Code.BAD_INPUT, "no ?header"),
            ("None", Code.FAILED, "returned NoneType, not bytes"),
            (f"bytes({MAX_OUTPUT + 1})", Code.FAILED, "the limit is"),
            ("sys.exit(2)", Code.FAILED, "SystemExit"),
            ("os._exit(3)", Code.FAILED, "exited with status 3"),
            ("os.kill(os.getpid(), 9)", Code.FAILED, "signal 9"),
            ("os.write(4, b'not an answer') and time.sleep(99)", Code.FAILED, "not an answer"),
        ]:
            response = await call(executor, b"=" + expression.encode())
            self.assertEqual(response.code, code, expression)
            self.assertIn(cause, response.message)
            self.assertEqual((await call(executor, b"abc")).output, b"cba")

    def test_the_longest_output_fits_a_frame(self):
        self.assertLessEqual(MAX_OUTPUT + ENVELOPE, DEFAULT_MAX_FRAME)

    async def test_a_hang_ends_the_worker_and_what_it_started(self):
        executor = started(self, configured(self, settings="workers = 1\ntimeout = '2 s'"))
        child = await call(executor, b"=b'%d' % subprocess.Popen(['sleep', '99']).pid")
        response = await call(executor, b"=time.sleep(99)")
        self.assertEqual(response.code, Code.FAILED)
        self.assertIn("timeout of 2 s", response.message)
        self.assertEqual((await call(executor, b"abc")).output, b"cba")
        await eventually(lambda: gone(child.output))

    async def test_a_stuck_call_delays_no_other_and_stop_ends_it(self):
        executor = started(self, configured(self, settings="workers = 2"))
        begun = Path(self.enterContext(tempfile.TemporaryDirectory()), "begun")
        stuck = call(executor, b"=open(%a, 'w').close(), time.sleep(99)" % str(begun))
        await eventually(begun.exists)
        other = await call(executor, PID)
        self.assertNoResult(stuck)
        await executor.end()
        self.assertEqual(self.successResultOf(stuck).code, Code.FAILED)
        self.assertTrue(gone(other.output))
        self.assertEqual(self.successResultOf(call(executor)).code, Code.UNAVAILABLE)

    async def test_printing_is_logged_within_a_bound(self):
        executor = started(self, configured(self))
        with capturedLogs() as events:
            flood = b"=(print('{hello}'), os.write(1, b'x\\n' * 99999), sys.stdin.read(), b'ok')[3]"
            self.assertEqual((await call(executor, flood)).output, b"ok")
        lines = [formatEvent(event) for event in events]
        self.assertIn("f: {hello}", lines)
        self.assertLess(len(lines), LINES + 10)

    async def test_workers_get_no_tokens_and_keep_to_the_cores(self):
        variables = {"EDGED_TOKEN": "a", "EDGED_NODE_TOKEN": "b", "EDGED_MINE": "c"}
        with mock.patch.dict(os.environ, variables):
            executor = started(self, configured(self, top="cores = 1"))
        names = (await call(executor, b"=' '.join(os.environ).encode()")).output.decode().split()
        self.assertEqual(variables.keys() & names, {"EDGED_MINE"})
        cpus = await call(executor, b"=bytes([len(os.sched_getaffinity(0))])")
        self.assertEqual(cpus.output, b"\1")

    async def test_a_worker_that_cannot_start_is_tried_again(self):
        path = configured(self)
        marker = path.with_name("mine.py.broken")
        marker.touch()
        lines = []
        pool = made(self, path, on_line=lines.append)
        waiting = call(pool, b"abc")
        error = await self.assertFailure(pool.start(), EdgedError)
        self.assertIn("RuntimeError: no licence", str(error))
        self.assertLessEqual({"noise while importing", "RuntimeError: no licence"}, set(lines))
        for response in (await waiting, await call(pool, b"abc")):
            self.assertEqual(response.code, Code.UNAVAILABLE)
            self.assertNotIn("licence", response.message)
        self.assertFalse(pool.offer.ready)
        marker.unlink()
        await eventually(lambda: pool.offer.ready)
        self.assertEqual((await call(pool, b"abc")).output, b"cba")

    async def test_a_worker_killed_while_idle_costs_no_call(self):
        executor = started(self, configured(self))
        pid = int((await call(executor, PID)).output)
        os.kill(pid, 9)
        self.assertEqual((await call(executor, b"abc", no_retry=True)).output, b"cba")

    async def test_a_pool_keeps_its_size_and_retires_once_its_calls_have_ended(self):
        pool, gone_now = made(self, configured(self, settings="workers = 2")), []
        await pool.start()
        slow = b"=time.sleep(0.05) or " + PID[1:]
        pids = {each.output for each in await gatherResults([call(pool, slow) for _ in "ab"])}
        self.assertEqual((len(pids), len(pool.pids)), (2, 2))
        last = call(pool, slow)
        pool.retire("it was replaced", lambda: gone_now.append(True))
        self.assertIn((await last).output, pids)
        await eventually(lambda: gone_now)
        self.assertTrue(all(map(gone, pids)))
        self.assertFalse(pool.offer.ready)

    async def test_a_request_that_was_cut_down_before_its_function_had_loaded_is_refused(self):
        pool = started(self, configured(self, TAKER))
        by_http, by_wire = call(pool, http=Http()), call(pool)
        whole = call(pool, http=Http(headers=b"X-Forwarded-Prefix: /function/f\r\n"))
        self.assertEqual(((await by_http).code, (await whole).code), (Code.UNAVAILABLE, Code.OK))
        self.assertEqual((await by_wire).output, b"POST")

    async def test_an_endless_import_is_cut_short(self):
        path = configured(self, "import time; time.sleep(99)", settings="start_timeout = 0.2")
        error = await self.assertFailure(made(self, path).start(), EdgedError)
        self.assertIn("did not load within its start_timeout of 0.2 s", str(error))

    async def test_a_busy_worker_dies_with_a_killed_daemon(self):
        script = (
            "import sys; from twisted.internet import reactor; from unittest import TestCase;"
            "from tests.support.lambdas import Pool, call, started;"
            "call(started(TestCase(), sys.argv[1]), sys.argv[2].encode()); reactor.run()"
        )
        path = configured(self)
        note = path.with_name("pid")
        work = f"=os.symlink(str(os.getpid()), {str(note)!r}) or time.sleep(99)"
        root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
        daemon = subprocess.Popen([sys.executable, "-c", script, path, work], cwd=root)
        self.addCleanup(daemon.wait)
        self.addCleanup(daemon.kill)
        await eventually(note.is_symlink)
        self.assertFalse(gone(os.readlink(note)))
        daemon.kill()
        await eventually(lambda: gone(os.readlink(note)))


class Backoff(SynchronousTestCase):
    def test_failed_starts_are_spaced_out(self):
        clock, times = Clock(), []

        def refuse(*arguments, **more):
            times.append(clock.seconds())
            raise BlockingIOError(11, "no more processes")

        clock.spawnProcess = refuse
        snapshot = take_snapshot(load_config(configured(self)).lambdas["f"])
        pool = Pool(real_spec("f", snapshot, ProcessContext(Cores(clock)), clock, clock), clock)
        self.failureResultOf(pool.start(), EdgedError)
        for _ in range(9):
            clock.advance(clock.getDelayedCalls()[0].getTime() - clock.seconds())
        gaps = [round(later - earlier, 3) for earlier, later in pairwise(times)]
        self.assertEqual(gaps, [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6])
        self.assertIn("no more processes", self.successResultOf(call(pool)).message)
        self.successResultOf(pool.end())
        self.assertEqual(clock.getDelayedCalls(), [])


class Check(SynchronousTestCase):
    def test_a_good_function_is_not_imported_here(self):
        threads = set(threading.enumerate())
        check(load_config(configured(self)))
        self.assertNotIn("mine", sys.modules)
        self.assertLessEqual(set(threading.enumerate()), threads)

    def test_the_trial_tells_which_functions_take_requests(self):
        self.assertEqual(check(load_config(configured(self))), set())
        self.assertEqual(check(load_config(configured(self, TAKER))), {"f"})

    def test_modules_are_found_in_the_working_directory(self):
        path = configured(self, target="elsewhere:Thing.run")
        with self.assertRaisesRegex(EdgedError, "lambdas.f: .*No module named 'elsewhere'"):
            check(load_config(path))
        with chdir(saved(self, "class Thing:\n run = bytes", "elsewhere.py").parent):
            config = load_config(path)
        check(config)

    def test_bad_functions_are_named(self):
        for source, cause in [
            ("", "has no attribute 'handler'"),
            ("handler = 3", "not callable"),
            ("def handler(event, context): pass", "just the input: .*'context'"),
            ("def handler(:", "SyntaxError"),
            ("import os; os._exit(4)", "exited with status 4"),
        ]:
            with self.assertRaisesRegex(EdgedError, cause):
                check(load_config(configured(self, source)))
