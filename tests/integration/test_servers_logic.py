"""The parts of `server` lambdas that need no daemon."""

import os
from urllib.parse import quote

import psutil
from hypothesis import given
from hypothesis import strategies as st
from twisted.internet import reactor
from twisted.internet.defer import gatherResults
from twisted.internet.task import deferLater
from twisted.trial.unittest import SynchronousTestCase, TestCase

from edged.calls import Code
from edged.computer.config import load_config
from edged.computer.instances import pool as pools
from edged.computer.real import take_snapshot
from edged.computer.servers import command
from edged.computer.servers.answers import MAX_FRAMING, Answer, Broken
from edged.errors import EdgedError
from edged.net.http.url import may_climb, parse_url
from tests.support.lambdas import call, eventually, made, saved
from tests.support.logic import quick
from tests.support.servers import COMMAND

HEAD = b"HTTP/1.1 200 OK\r\n"
CHUNKED = HEAD + b"Transfer-Encoding: chunked\r\n\r\n"


def read(*reads, to_head=False):
    answer = Answer(to_head)
    for data in reads:
        answer.feed(data)
    return answer


def settings_of(case, table):
    return load_config(saved(case, f"[lambdas.f]\n{table}")).lambdas["f"]


class Answers(SynchronousTestCase):
    @quick
    @given(st.lists(st.binary(min_size=1), max_size=4), st.integers(0, 2), st.integers(1, 80))
    def test_however_it_is_framed_and_cut_it_is_complete_only_at_its_end(self, chunks, way, step):
        body = b"".join(chunks)
        chunks = b"".join(b"%x;x=y\r\n%b\r\n" % (len(chunk), chunk) for chunk in chunks)
        rest = [
            b"Content-Length: %d\r\n\r\n%b" % (len(body), body),
            b"Transfer-Encoding: chunked\r\n\r\n%b0\r\nTrailer: t\r\n\r\n" % chunks,
            b"\r\n" + body,
        ][way]
        stream = b"HTTP/1.1 100 Continue\r\nB: 0\r\n\r\n" + HEAD + b"A: 1\r\nE:\r\na: 2\r\n" + rest
        answer = Answer()
        for start in range(0, len(stream), step):
            self.assertFalse(answer.complete)
            self.assertRaises(Broken, answer.closed, cleanly=way < 2)
            answer.feed(stream[start : start + step])
        if way == 2:
            answer.closed(cleanly=True)
        self.assertEqual((answer.complete, answer.reusable), (True, way < 2))
        self.assertEqual((answer.headers, answer.body), (b"A: 1\r\nE: \r\na: 2\r\n", body))

    def test_a_connection_is_not_kept_if_more_could_come_on_it(self):
        empty, short = HEAD + b"Content-Length: 0\r\n\r\n", HEAD + b"Content-Length: 2\r\n\r\n"
        for answer in (
            read(short, to_head=True),
            read(short + b"ab", to_head=True),
            read(empty + short + b"ab"),
            read(empty + b"stray"),
            read(empty.replace(b"1.1", b"1.0")),
            read(empty.replace(b"OK", b"OK\r\nConnection: close")),
        ):
            self.assertEqual((answer.complete, answer.reusable, answer.body), (True, False, b""))

    def test_lines_may_end_without_a_carriage_return(self):
        answer = read(b"HTTP/1.1 200 OK\nA: 1\nContent-Length: 1\n\nx")
        self.assertEqual((answer.complete, answer.headers), (True, b"A: 1\r\n"))

    def test_what_cannot_be_trusted_is_broken(self):
        endless = [b"x" * 1024] * (MAX_FRAMING // 1024 + 1)
        for reads in (
            [HEAD + b"A: ", *endless],
            [CHUNKED + b"1;", *endless],
            [CHUNKED + b"0\r\nA: ", *endless],
            [b"HTTP/1.1 102 Wait\r\n\r\n"] * MAX_FRAMING,
            [HEAD + b"A: %b\r\n\r\n" % (b"x" * 40_000)],
            [HEAD + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n"],
            [HEAD + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"],
            [HEAD + b"Transfer-Encoding: gzip, chunked\r\n\r\n"],
            [b"HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"],
            [b"HTTP/1.1 000 X\r\n\r\n"],
            [CHUNKED + b"z\r\n"],
        ):
            self.assertRaises(Broken, read, *reads)


class Paths(SynchronousTestCase):
    def test_a_callers_target_goes_after_the_urls_own(self):
        for url, rest, target in [
            ("", b"", b"/"),
            ("", b"?q", b"/?q"),
            ("/v1", b"", b"/v1"),
            ("/v1", b"/", b"/v1/"),
            ("/v1/", b"/a?", b"/v1/a?"),
            ("/v1?key=1", b"/a?b=2", b"/v1/a?key=1&b=2"),
        ]:
            self.assertEqual(parse_url(f"http://h{url}").target(rest), target)

    @quick
    @given(
        st.sampled_from(
            ["/..", "/a/../b", "/a\\..\\b", "/..;/", "/..\0", "/.. /", "/\uff0e\uff0e/"]
        ),
        st.lists(st.randoms(use_true_random=False), max_size=6),
    )
    def test_no_encoding_hides_a_climb(self, path, encodings):
        target = quote(path, safe="/\\;").encode()
        for random in encodings:
            forms = [[b"%c" % byte, b"%%%02x" % byte, b"%%%02X" % byte] for byte in target[1:]]
            target = b"/" + b"".join(map(random.choice, forms))
        self.assertTrue(may_climb(target + b"?a"))

    def test_old_tricks_are_climbs_and_names_with_dots_are_not(self):
        for target in (b"/%c0%ae%c0%ae/", b"/..%c0%afa", b"/..%c1%9ca", b"/%u002e%U002E", b"/..#"):
            self.assertTrue(may_climb(target), target)
        for target in (b"", b"/a..b/..c/d../.", b"/a%2Fb%25", b"/a?/../", b"/%E2%82%AC\xff"):
            self.assertFalse(may_climb(target), target)


class Settings(SynchronousTestCase):
    def test_only_a_named_host_is_sent_its_own_name(self):
        for table, callers in {
            'command = "run --port {port}"': True,
            'url = "http://[::1]:80"': True,
            'url = "http://localhost"': True,
            'url = "http://my_app:8000"': False,
            'url = "http://my_app:8000"\nhost = "caller"': True,
        }.items():
            self.assertEqual(settings_of(self, f'kind = "server"\n{table}').callers_host, callers)

    def test_faults_are_named(self):
        for table, cause in {
            "": "either command",
            'url = "http://h"\ncommand = ["a"]': "either command",
            'url = "http://h"\nready = "/"': "f.ready: it is for a server that is started",
            'url = "http://me:hunter2/"': "host or port",
            "command = []": "a list of words",
            'command = "a \'b"': "no closing quotation",
            'command = ["a"]\nready = "health"': "expected a path",
            'comand = ["a"]': "did you mean 'command'",
        }.items():
            error = self.assertRaises(EdgedError, settings_of, self, f'kind = "server"\n{table}')
            self.assertIn(cause, str(error))
            self.assertNotIn("hunter2", str(error))

    def test_its_fingerprint_follows_its_code_and_secrets_and_nothing_else(self):
        table = 'kind = "server"\ncommand = ["uvicorn", "app:app"]\nenv.KEY.file = "key"'
        settings = settings_of(self, table)
        folder = settings.server.folder
        (folder / "parts").mkdir()
        files = {"app.py": "import os, helper\n", "helper.py": "from parts.a import b\n"}
        files |= {"parts/a.py": "", "key": "", "other.py": ""}
        for name, text in files.items():
            (folder / name).write_text(text)
        for name, text in files.items():
            before = take_snapshot(settings)
            (folder / name).write_text(text + "#")
            self.assertEqual(take_snapshot(settings) == before, name == "other.py", name)


class Supervising(TestCase):
    def supervised(self, table):
        self.lines = []
        self.addCleanup(deferLater, reactor, 0)
        return made(self, saved(self, f"[lambdas.f]\n{table}"), on_line=self.lines.append)

    async def test_a_failed_start_gives_its_cause_and_last_lines(self):
        self.patch(command, "STOP_GRACE", 0.1)
        for rest, cause in {
            'command = ["no-such-server"]': "(?s)status 127.*cannot run no-such-server",
            "command = \"sh -c 'printf oops'\"": "(?s)stay in the foreground.*oops",
            'command = ["sh", "-c", "trap \'\' TERM; sleep 99"]\nstart_timeout = 0.3': (
                "not ready within 0.3 s: nothing listens"
            ),
        }.items():
            executor = self.supervised(f'kind = "server"\n{rest}')
            started, waiting = executor.start(), call(executor)
            with self.assertRaisesRegex(EdgedError, cause):
                await started
            response = await waiting
            self.assertEqual((response.code, response.not_run), (Code.UNAVAILABLE, True))
            await executor.end()
            self.assertEqual(executor.pids, [])

    async def test_restarts_back_off(self):
        self.patch(pools, "FIRST_PAUSE", 0.05)
        executor, ends = self.supervised('kind = "server"\ncommand = ["false"]'), []
        executor._scaler.adding = lambda *_: ends.append(reactor.seconds())
        await self.assertFailure(executor.start(), EdgedError)
        await eventually(lambda: len(ends) >= 5)
        self.assertGreaterEqual(ends[4] - ends[3], 0.4)

    async def test_a_server_that_stops_listening_is_replaced(self):
        executor = self.supervised(COMMAND)
        await executor.start()
        executor.instances[0]._command = settings_of(self, COMMAND + "start_timeout = 0.1").server
        (first,) = executor.pids
        await call(executor, b"deaf")
        while (await call(executor)).code is not Code.OK or executor.pids == [first]:
            await deferLater(reactor, 0.05)
        self.assertRaises(ProcessLookupError, os.kill, first, 0)

    async def test_a_server_that_hangs_is_replaced_even_if_its_callers_left_early(self):
        pool = self.supervised(COMMAND + "timeout = 0.5")
        await pool.start()
        (first,) = pool.pids
        psutil.Process(first).children()[0].suspend()
        answer = call(pool)
        await deferLater(reactor, 0.1)
        answer.ticket.cancel()
        await eventually(lambda: pool.warm and first not in pool.pids)
        self.assertEqual((await call(pool)).code, Code.OK)
        self.assertIn("edged: the server hung: it answered nothing for 0.5 s", " ".join(self.lines))

    async def test_one_hanging_call_keeps_a_server_and_several_in_a_row_do_not(self):
        pool = self.supervised(COMMAND + "timeout = 0.5")
        await pool.start()
        (first,) = pool.pids
        for _ in range(2):
            await call(pool, b"hang")
        self.assertEqual(((await call(pool)).code, pool.pids), (Code.OK, [first]))
        await gatherResults([call(pool, b"hang") for _ in range(3)])
        await eventually(lambda: pool.warm and first not in pool.pids)

    async def test_neither_silence_nor_a_death_ends_an_answer(self):
        executor = self.supervised(COMMAND + "timeout = 0.5")
        await executor.start()
        for action, cause in {b"hang": "timeout of 0.5 s", b"crash": "no complete answer"}.items():
            response = await call(executor, action)
            self.assertEqual(response.code, Code.FAILED)
            self.assertIn(cause, response.message)

    async def test_a_call_that_leaves_before_the_start_is_answered_and_never_sent(self):
        executor = self.supervised(COMMAND)
        executor.start()
        answer = call(executor, b"exit")
        answer.ticket.cancel()
        self.assertEqual((await answer).code, Code.CANCELLED)
        self.assertEqual((await call(executor)).code, Code.OK)
        self.assertEqual(self.lines, ["the key is None"])
