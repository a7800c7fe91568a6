"""Real workers with no daemon: requests, results, generators, async functions and batches."""

import json
import os
import subprocess
import sys
import venv
from unittest import mock

from twisted.internet.defer import gatherResults
from twisted.trial.unittest import TestCase

import edged
from edged.calls import Code, Http
from edged.calls.streams import FIRST_CREDIT
from tests.support.lambdas import call, eventually, made, saved, scratch_folder

FUNCTIONS = """
from __future__ import annotations
import asyncio, functools, hashlib, os, pathlib, sys, time
import edged
from edged import Request as Asked, Response

def note(word):
    with open(pathlib.Path(__file__).with_name("notes"), "a") as notes:
        print(word, file=notes)

def throw(error):
    raise error

def counting(pause=0.0, size=1000):
    try:
        while True:
            note("piece")
            yield bytes(size)
            time.sleep(pause)
    finally:
        note("closed")

def stuck(native):
    try:
        yield b"first"
        hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1) if native else time.sleep(99)
    finally:
        time.sleep(0.6)
        note("closed")

async def ticking(pause=0.0):
    try:
        while True:
            note("piece")
            yield bytes(1000)
            await asyncio.sleep(pause)
    finally:
        note("closed")

def plain(data):
    return eval(data[1:]) if data.startswith(b"=") else data

async def overlapping(data):
    result = plain(data)
    return await result if hasattr(result, "__await__") else result

def batched(inputs):
    note(len(inputs))
    return [plain(data) for data in inputs]

async def batched_requests(requests: list[edged.Request]):
    return [request.json()["a"] for request in requests]

def mirror(request: Asked):
    return {
        "line": [request.method, request.path, request.body.decode()],
        "query": [dict(request.query), request.query.get_all("a")],
        "headers": [request.headers.get("X-ONE"), "x-two" in request.headers],
    }

@functools.wraps(mirror)
def decorated(*arguments):
    return mirror(*arguments)

class Model:
    async def __call__(self, request: "edged.Request", scale=1):
        return request.path
model = Model()
"""
PID = b"=b'%d' % os.getpid()"


class Reader:
    """An outlet that grants nothing unless it is told to."""

    def __init__(self):
        self.chunks = []

    def open(self, head, source):
        self.head, self.source = head, source

    def write(self, chunk):
        self.chunks.append(bytes(chunk))

    def size(self):
        return sum(map(len, self.chunks))


class Case(TestCase):
    timeout = 60

    async def pool(self, function, settings="", workers=1, source=FUNCTIONS, **home):
        table = f'kind = "python"\ncallable = "mine:{function}"\nworkers = {workers}\n{settings}'
        path = saved(self, f"[lambdas.f]\n{table}", "computer.toml")
        path.with_name("mine.py").write_text(source)
        self.notes_path = path.with_name("notes")
        self.notes_path.touch()
        self.lines = []
        pool = made(self, path, on_line=self.lines.append, **home)
        await pool.start()
        return pool

    def notes(self):
        return self.notes_path.read_text().split()

    async def outcomes(self, pool, inputs, **fields):
        responses = await gatherResults([call(pool, data, **fields) for data in inputs])
        return [r.output if r.code is Code.OK else (r.code, r.final) for r in responses]


class Values(Case):
    async def test_results_of_each_type(self):
        pool = await self.pool("plain")
        self.assertFalse(pool.offer.http)
        binary = b"Content-Type: application/octet-stream\r\n"
        for expression, code, status, headers, body in [
            ("b'raw'", Code.OK, 0, b"", b"raw"),
            ("'é'", Code.OK, 200, b"Content-Type: text/plain; charset=utf-8\r\n", "é".encode()),
            ("{'a': [1]}", Code.OK, 200, b"Content-Type: application/json\r\n", b'{"a": [1]}'),
            ("Response(status=204)", Code.OK, 204, b"", b""),
            ("Response(b'no', 404)", Code.BAD_INPUT, 404, binary, b"no"),
            (
                "Response('<p>', 201, {'content-type': 'a/b', 'C': [1, 2], 'Content-Length': 9})",
                *(Code.OK, 201, b"content-type: a/b\r\nC: 1\r\nC: 2\r\n", b"<p>"),
            ),
            ("Response(headers={'A': 'b\\r\\nC: d'})", Code.FAILED, 0, b"", b""),
            ("Response(headers={'a b': 'c'})", Code.FAILED, 0, b"", b""),
            ("Response(status=101)", Code.FAILED, 0, b"", b""),
            ("[float('nan')]", Code.FAILED, 0, b"", b""),
            (
                "iter([{}, [1]])",
                Code.OK,
                200,
                b"Content-Type: application/x-ndjson\r\n",
                b"{}\n[1]\n",
            ),
            ("Response(iter([]), 202)", Code.OK, 202, binary, b""),
        ]:
            r = await call(pool, b"=" + expression.encode())
            self.assertEqual((r.code, r.status, r.headers, r.output), (code, status, headers, body))

    async def test_a_request_has_its_parts_and_a_wire_call_is_a_post(self):
        http = Http(b"PUT", b"/a%20b/%C3%A9?a=1&b=&a=x+y", b"x-one: 1\r\nX-One: 2\r\n")
        for function in ("mirror", "decorated"):
            pool = await self.pool(function)
            self.assertTrue(pool.offer.http)
            self.assertEqual(
                json.loads((await call(pool, b"in", http=http)).output),
                {
                    "line": ["PUT", "/a b/é", "in"],
                    "query": [{"a": "x y", "b": ""}, ["1", "x y"]],
                    "headers": ["1, 2", False],
                },
            )
        self.assertEqual(json.loads((await call(pool, b"x")).output)["line"], ["POST", "/", "x"])
        pool = await self.pool("model", "concurrency = 7")
        self.assertEqual((pool.offer.http, pool.offer.workers), (True, 7))

    def test_a_request_can_be_made_in_a_test(self):
        request = edged.Request(b'{"a": 1}', headers={"A": "b"})
        self.assertEqual((request.json(), request.headers["a"]), ({"a": 1}, "b"))
        self.assertRaises(edged.BadInput, edged.Request(b"\xff{").json)

    async def test_an_exceptions_text_reaches_the_log_and_the_caller_only_by_a_key(self):
        secret = saved(self, "sesame-from-a-file\n")
        env = f'env = {{ A = "plain", B = {{ file = "{secret}" }} }}\n'
        fail = b"=throw(ConnectionError(os.environ['A'] + ' ' + os.environ['B']))"
        for key, shown in (("", ""), ("error_text = true", ": plain [secret]")):
            response = await call(await self.pool("plain", env + key), fail, call_id=77)
            cause = f"the function raised ConnectionError{shown} (call 77)"
            self.assertEqual((response.message, response.final), (cause, False))
            self.assertIn("call 77: ConnectionError: plain [secret]", self.lines)

    async def test_another_environment_has_edged_and_none_of_our_packages(self):
        folder = scratch_folder(self)
        venv.create(folder / "venv", symlinks=True)
        (folder / "mine.py").write_text("import sys\ndef f(data): return eval(data)")
        python = folder / "venv/bin/python"
        with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
            pool = await self.pool("f", python=python, folder=folder, variables={"A": "b"})
        loaded = json.loads((await call(pool, b"list(sys.modules)")).output)
        self.assertIn("edged", loaded)
        self.assertFalse({"asyncio", "inspect", "json", "re", "typing"} & set(loaded))
        self.assertIn("ModuleNotFound", (await call(pool, b"__import__('twisted')")).message)
        where = await call(pool, b"[sys.modules['os'].getcwd(), sys.modules['os'].environ['A']]")
        self.assertEqual(json.loads(where.output), [str(folder), "b"])

    def test_importing_edged_needs_no_package(self):
        root = os.path.dirname(os.path.dirname(edged.__file__))
        subprocess.run(
            [sys.executable, "-S", "-c", "import edged; edged.Request()"], cwd=root, check=True
        )


class Faults(Case):
    async def test_a_forked_child_answers_nothing(self):
        for function in ("plain", "overlapping"):
            pool = await self.pool(function)
            for child in (b"sys.exit(0)", b"b'child'", b"1 / 0"):
                for number in range(3):
                    fork = b"=(os.wait(), b'%d')[1] if os.fork() else %b" % (number, child)
                    self.assertEqual((await call(pool, fork)).output, b"%d" % number)
            status = b"=b'%d' % (os.wait()[1] >> 8) if os.fork() else sys.exit(5)"
            self.assertEqual((await call(pool, status)).output, b"5")

    async def test_a_call_whose_worker_was_told_to_end_may_be_retried(self):
        pool = await self.pool("plain")
        outcomes = await self.outcomes(pool, [b"=os.kill(os.getpid(), 15)", b"next"])
        self.assertEqual(outcomes, [(Code.FAILED, False), b"next"])

    async def test_after_sys_exit_the_next_call_meets_a_fresh_worker(self):
        for function in ("plain", "overlapping", "batched"):
            pool = await self.pool(function, "batch = 4" * (function == "batched"))
            [before] = await self.outcomes(pool, [PID])
            self.assertEqual(await self.outcomes(pool, [b"=sys.exit('no')"]), [(Code.FAILED, True)])
            self.assertNotEqual(int((await call(pool, PID)).output), int(before))

    async def test_short_calls_that_share_a_write_run_once_and_a_fault_costs_only_its_own(self):
        pool = await self.pool("plain", "timeout = 2\nretry = false", workers=2)
        for fault in (b"=os._exit(1)", b"=time.sleep(99)"):
            await self.outcomes(pool, [b"warm"] * 500)
            self.notes_path.write_text("")
            inputs = [b"=note(%d) or b'fine'" % number for number in range(40)]
            answers = [call(pool, data) for data in [*inputs[:5], fault, *inputs[5:]]]
            faulty = answers.pop(5)
            self.assertEqual({each.output for each in await gatherResults(answers)}, {b"fine"})
            if b"sleep" in fault:
                self.assertNoResult(faulty)  # The others did not wait for its timeout.
            self.assertTrue((await faulty).final)
            self.assertEqual(sorted(map(int, self.notes())), list(range(40)))
            await eventually(lambda: sum(each.is_ready for each in pool.instances) == 2)


class Generators(Case):
    function, endless = "plain", b"=counting(%r)"

    async def test_a_reader_that_stalls_stalls_the_generator_but_not_its_timeout(self):
        pool, reader = await self.pool(self.function, "timeout = 1"), Reader()
        answer = call(pool, self.endless % 0, outlet=reader)
        await eventually(lambda: reader.size() == FIRST_CREDIT)
        until = pool.clock.seconds() + 1.2
        await eventually(lambda: pool.clock.seconds() > until)
        self.assertLess(len(self.notes()), 100)
        reader.source.grant(500_000)
        await eventually(lambda: reader.size() == FIRST_CREDIT + 500_000)
        answer.ticket.cancel()
        self.assertEqual((await answer).code, Code.CANCELLED)
        self.assertEqual(self.notes()[-1], "closed")

    async def test_one_that_is_slow_to_yield_is_stopped_and_its_worker_kept(self):
        pool, reader = await self.pool(self.function), Reader()
        before = await self.outcomes(pool, [PID])
        answer = call(pool, self.endless % 99, outlet=reader)
        await eventually(reader.size)
        answer.ticket.cancel()
        await answer
        self.assertEqual(self.notes(), ["piece", "closed"])
        self.assertEqual(await self.outcomes(pool, [PID]), before)

    async def test_faults_break_the_stream_and_silence_times_out(self):
        pool = await self.pool(self.function, "timeout = 1")
        for expression, code, size in [
            (b"=(throw(edged.BadInput()) for _ in 'a')", Code.BAD_INPUT, 0),
            (b"=(b'a' * (1 // n) for n in (1, 0))", Code.FAILED, 1),
            (b"=(b'a' if n else os._exit(0) for n in (1, 0))", Code.FAILED, 1),
            (self.endless % 99, Code.FAILED, 1000),
        ]:
            response = await call(pool, expression, outlet=(reader := Reader()))
            self.assertEqual((response.code, reader.size()), (code, size))

    async def test_with_no_stream_the_output_is_gathered_up_to_the_limit(self):
        pool = await self.pool(self.function)
        response = await call(pool, b"=(bytes([n]) * 100_000 for n in range(3))")
        self.assertEqual(response.output, b"".join(bytes([n]) * 100_000 for n in range(3)))
        self.assertIn("ask for a stream", (await call(pool, b"=counting(0, 10**6)")).message)


class AsyncGenerators(Generators):
    function, endless = "overlapping", b"=ticking(%r)"


class AsyncGeneratorsFromPlainFunctions(Case):
    function, endless = "plain", b"=ticking(%r)"
    test_stopping = Generators.test_one_that_is_slow_to_yield_is_stopped_and_its_worker_kept


class OddGenerators(Case):
    async def test_one_in_native_code_is_killed_and_one_that_cleans_up_is_not(self):
        pool = await self.pool("plain")
        for native, code, notes in [(1, Code.FAILED, []), (0, Code.CANCELLED, ["closed"])]:
            answer = call(pool, b"=stuck(%d)" % native, outlet=(reader := Reader()))
            await eventually(reader.size)
            until = pool.clock.seconds() + 0.1
            await eventually(lambda until=until: pool.clock.seconds() > until)
            with mock.patch("edged.computer.workers.worker.CLEAN_UP", 999):
                answer.ticket.cancel()
                self.assertEqual(((await answer).code, self.notes()), (code, notes))

    async def test_a_status_that_has_no_body_opens_no_stream(self):
        pool, reader = await self.pool("plain"), Reader()
        for status in (204, 304):
            response = await call(pool, b"=Response(iter('ab'), %d)" % status, outlet=reader)
            self.assertEqual((response.status, vars(reader)), (status, {"chunks": []}))

    async def test_a_function_that_cancels_itself_has_failed(self):
        for function, expression in [
            ("plain", b"=(throw(GeneratorExit) for _ in 'a')"),
            ("overlapping", b"=str(asyncio.current_task().cancel())"),
        ]:
            response = await call(await self.pool(function), expression)
            self.assertEqual((response.code, "cancelled" in response.message), (Code.FAILED, True))


class Async(Case):
    async def test_calls_overlap_and_a_hang_costs_no_worker(self):
        pool = await self.pool("overlapping", "timeout = 1\nconcurrency = 50")
        before = await self.outcomes(pool, [PID])
        hung = call(pool, b"=asyncio.sleep(99)")
        naps = [b"=asyncio.sleep(0.2, b'%d')" % number for number in range(40)]
        self.assertEqual(await self.outcomes(pool, naps), [b"%d" % number for number in range(40)])
        response = await hung
        self.assertEqual((response.code, response.final), (Code.FAILED, True))
        self.assertEqual(await self.outcomes(pool, [PID]), before)
        self.assertGreater(pool.offer.cores, 10)

    async def test_only_the_call_that_ends_or_blocks_the_worker_fails(self):
        pool = await self.pool("overlapping", "timeout = 1")
        nap = b"=asyncio.sleep(0.1, b'fine')"
        for fault in (b"=os._exit(1)", b"=time.sleep(99)"):
            outcomes = await self.outcomes(pool, [nap, fault, nap])
            self.assertEqual(outcomes, [b"fine", (Code.FAILED, True), b"fine"])
        outcomes = await self.outcomes(pool, [nap, b"=os._exit(1)", nap], no_retry=True)
        self.assertEqual(outcomes, [(Code.FAILED, False), (Code.FAILED, True), b"fine"])


class Batches(Case):
    async def test_a_batch_is_what_waits_and_a_lone_call_goes_at_once(self):
        pool = await self.pool("batched", "batch = 8")
        inputs = [b"%d" % number for number in range(12)]
        self.assertEqual(await self.outcomes(pool, [b"lone"]), [b"lone"])
        self.assertEqual(await self.outcomes(pool, inputs), inputs)
        self.assertEqual((self.notes(), pool.offer.workers), (["1", "8", "4"], 8))

    async def test_one_bad_input_fails_only_its_own_call(self):
        pool = await self.pool("batched", "batch = 8\ntimeout = 1")
        for bad, outcome in [
            (b"=throw(edged.BadInput())", (Code.BAD_INPUT, False)),
            (b"=edged.BadInput('returned')", (Code.BAD_INPUT, False)),
            (b"=1 / 0", (Code.FAILED, False)),
            (b"=None", (Code.FAILED, False)),
            (b"=os._exit(1)", (Code.FAILED, True)),
            (b"=time.sleep(99)", (Code.FAILED, True)),
        ]:
            outcomes = await self.outcomes(pool, [b"a", b"b", b"c", bad, b"d", b"e"])
            self.assertEqual(outcomes, [b"a", b"b", b"c", outcome, b"d", b"e"])

    async def test_what_may_not_run_twice_does_not(self):
        pool = await self.pool("batched", "batch = 8\nretry = false")
        outcomes = await self.outcomes(pool, [b"a", b"b", b"=1 / 0"])
        self.assertEqual(outcomes, [(Code.FAILED, False)] * 3)
        self.assertEqual(self.notes(), ["3"])

    async def test_results_that_cannot_be_matched_to_inputs_go_to_nobody(self):
        source = "def f(inputs): return [data for data in inputs if data]"
        pool = await self.pool("f", "batch = 8", source=source)
        outcomes = await self.outcomes(pool, [b"a", b"", b"b", b"c"])
        self.assertEqual(outcomes, [b"a", (Code.FAILED, False), b"b", b"c"])

    async def test_an_async_function_of_requests(self):
        pool = await self.pool("batched_requests", "batch = 8")
        outcomes = await self.outcomes(pool, [b'{"a": "1"}', b'{"a": "2"}', b"{"])
        self.assertEqual(outcomes, [b"1", b"2", (Code.BAD_INPUT, False)])
