import contextlib
import os
import socket
import ssl
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import trustme
from twisted.internet import reactor
from twisted.internet.defer import gatherResults
from twisted.internet.task import deferLater
from twisted.trial.unittest import TestCase

from edged.calls import Code, Http
from edged.computer.config import load_config
from edged.errors import EdgedError
from tests.support.lambdas import call, eventually, saved, started


class Function(BaseHTTPRequestHandler):
    """Reverses its input, unless the input asks for a fault."""

    protocol_version = "HTTP/1.1"
    served = 0

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.seen.append((self.client_address, self.path, self.headers))
        self.served += 1
        if body == b"typed":
            lines = b"Content-Encoding: gzip\r\nX-Other: 1\r\ncontent-type: text/csv\r\n"
            self.wfile.write(b"HTTP/1.1 201 X\r\n%bContent-Length: 0\r\n\r\n" % lines)
        elif body in (b"1.0", b"1.1"):
            self.wfile.write(b"HTTP/%b 200 OK\r\nContent-Length: 0\r\n\r\n" % body)
            self.close_connection = True
        elif body.isdigit():
            self.answer(int(body), b"because\r\n\x1b" + b"x" * 5000)
        elif (body == b"stale" and self.served > 1) or body == b"drop":
            self.close_connection = True
        elif body in (b"hang", b"stall", b"cut", b"endless", b"unframed", b"reset", b"notified"):
            with contextlib.suppress(OSError):
                self.misbehave(body)
            self.close_connection = True
        else:
            self.answer(200, body[::-1])

    def misbehave(self, how):
        if how != b"hang":
            length = b"Content-Length: 99\r\n" if how in (b"stall", b"cut") else b""
            self.wfile.write(b"HTTP/1.1 200 OK\r\n" + length + b"\r\npart")
        if how in (b"hang", b"stall"):
            self.rfile.read(1)
        if how == b"reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            os.close(self.connection.detach())
        if how == b"notified":
            self.connection.unwrap()
        if how == b"endless":
            for _ in range(64):
                self.wfile.write(bytes(2**20))

    def answer(self, status, body):
        self.wfile.write(
            b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n" % (status, len(body)) + body
        )

    def log_message(self, *arguments):
        pass


class Forwarding(TestCase):
    def setUp(self):
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Function)
        self.server.seen = []
        self.address = f"127.0.0.1:{self.server.server_port}"
        self.addCleanup(self.server.server_close)
        self.addCleanup(deferLater, reactor, 0)  # Aborted connections close on the next turn.

    def executor(self, settings="", url="http://{}/function/f"):
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()
        self.addCleanup(self.server.shutdown)
        return started(self, self.configured(url.format(self.address), settings))

    def configured(self, url, settings=""):
        return saved(self, f'[lambdas.f]\nkind = "http"\nurl = "{url}"\n{settings}')

    async def test_calls_share_a_kept_connection(self):
        executor = self.executor(url="http://me:p%40ss@{}/caf\u00e9?a=b c")
        for data in (b"", b"abc", memoryview(b"ab" * 500_000)):
            response = await call(executor, data)
            self.assertEqual((response.code, response.output), (Code.OK, bytes(data)[::-1]))
        self.assertEqual(len({client for client, _, _ in self.server.seen}), 1)
        _, path, headers = self.server.seen[0]
        self.assertEqual(path, "/caf%C3%A9?a=b%20c")
        self.assertEqual(headers["Authorization"], "Basic bWU6cEBzcw==")

    async def test_each_worker_keeps_its_connection(self):
        executor = self.executor("workers = 4")
        for _ in range(3):
            await gatherResults([call(executor, b"abc") for _ in range(4)])
        self.assertEqual(len({client for client, _, _ in self.server.seen}), 4)

    async def test_statuses_become_fitting_codes(self):
        executor = self.executor()
        for code, statuses in {
            Code.BAD_INPUT: [400, 413, 415, 422],
            Code.OVERLOADED: [429],
            Code.FAILED: [302, 401, 404, 500, 503],
        }.items():
            for status in statuses:
                response = await call(executor, b"%d" % status)
                self.assertEqual(response.code, code)
                self.assertIn(f"answered {status}: because xx", response.message)
                self.assertLessEqual(len(response.message), 1000)

    async def test_broken_answers_cost_that_call_alone(self):
        executor = self.executor()
        for fault, cause in [
            (b"drop", "no complete"),
            (b"cut", "no complete"),
            (b"reset", "lost"),
            (b"endless", "limit"),
        ]:
            response = await call(executor, fault)
            self.assertEqual(response.code, Code.FAILED)
            self.assertIn(cause, response.message)
            self.assertEqual((await call(executor, b"abc")).output, b"cba")
        self.assertEqual((await call(executor, b"unframed")).output, b"part")

    async def test_the_timeout_covers_headers_and_body(self):
        executor = self.executor("timeout = 0.5")
        for response in await gatherResults([call(executor, b"hang"), call(executor, b"stall")]):
            self.assertEqual(response.code, Code.FAILED)
            self.assertIn("timeout of 0.5 s", response.message)

    async def test_stop_ends_a_call_and_does_not_repeat_it(self):
        executor = self.executor()
        await call(executor, b"abc")
        hung = call(executor, b"hang")
        await eventually(lambda: len(self.server.seen) == 2)
        executor.end()
        self.assertIn("stopped", (await hung).message)
        self.assertEqual(len(self.server.seen), 2)

    async def test_a_stale_connection_is_replaced(self):
        executor = self.executor()
        await gatherResults([call(executor, b"abc"), call(executor, b"abc")])
        self.assertEqual((await call(executor, b"stale")).output, b"elats")

    async def test_a_lambda_that_opted_out_is_never_sent_twice(self):
        executor = self.executor("retry = false")
        await call(executor, b"abc")
        self.assertEqual((await call(executor, b"drop")).code, Code.FAILED)
        self.assertEqual(len(self.server.seen), 2)

    async def test_a_call_that_opted_out_is_never_sent_twice(self):
        executor = self.executor()
        await call(executor, b"abc")
        answer = call(executor, b"drop", no_retry=True)
        self.assertEqual(((await answer).code, len(self.server.seen)), (Code.FAILED, 2))

    async def test_without_retries_a_server_that_closes_fails_no_call(self):
        executor = self.executor("retry = false")
        for _ in range(20):
            self.assertEqual((await call(executor, b"1.0")).code, Code.OK)
        # One that closes without saying so can win one race, and is then known for it.
        codes = [(await call(executor, b"1.1")).code for _ in range(20)]
        self.assertGreaterEqual(codes.count(Code.OK), 19)

    async def test_what_a_body_is_passes_both_ways(self):
        executor = self.executor()
        http = Http(headers=b"Content-Type: a/b\r\nContent-Encoding: br\r\nCookie: c\r\n")
        response = await call(executor, b"typed", http=http)
        self.assertEqual(response.status, 200)
        self.assertIn(b"Content-Encoding: gzip\r\ncontent-type: text/csv\r\n", response.headers)
        self.assertIn(b"application/octet-stream", (await call(executor)).headers)
        names = ("Content-Type", "Content-Encoding", "Cookie")
        self.assertEqual(
            [[headers[name] for name in names] for _, _, headers in self.server.seen],
            [["a/b", "br", None], ["application/octet-stream", None, None]],
        )

    async def test_a_refused_connection_is_unavailable(self):
        unheard = self.enterContext(socket.socket())
        unheard.bind(("127.0.0.1", 0))
        url = f"http://me:secret@127.0.0.1:{unheard.getsockname()[1]}"
        response = await call(started(self, self.configured(url)))
        self.assertEqual(response.code, Code.UNAVAILABLE)
        self.assertIn("refused", response.message)
        self.assertNotIn("secret", response.message)

    async def test_a_name_may_have_an_underscore(self):
        look_up = socket.getaddrinfo

        def compose(host, *rest, **options):
            self.assertEqual(host, "my_app")
            return look_up("127.0.0.1", *rest, **options)

        self.patch(socket, "getaddrinfo", compose)
        authority = f"my_app:{self.server.server_port}"
        self.assertEqual(
            (await call(self.executor(url=f"http://{authority}"), b"ab")).output, b"ba"
        )
        self.assertEqual(self.server.seen[0][2]["Host"], authority)

    async def test_https_verifies_the_server(self):
        authority = trustme.CA()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(context)
        self.server.socket = context.wrap_socket(self.server.socket, server_side=True)
        response = await call(self.executor(url="https://{}"), b"abc")
        self.assertIn("certificate verify failed", response.message)
        self.assertEqual((response.code, response.not_run), (Code.UNAVAILABLE, True))
        self.assertEqual(self.server.seen, [])
        trusted = str(saved(self, authority.cert_pem.bytes()))
        self.enterContext(mock.patch.dict(os.environ, SSL_CERT_FILE=trusted))
        executor = started(self, self.configured(f"https://{self.address}"))
        self.assertEqual((await call(executor, b"abc")).output, b"cba")
        # Only TLS's own farewell ends a body that has no length.
        self.assertEqual((await call(executor, b"notified")).output, b"part")
        self.assertEqual((await call(executor, b"unframed")).code, Code.FAILED)
        once = started(self, self.configured(f"https://{self.address}", "retry = false"))
        for _ in range(2):
            self.assertEqual((await call(once, b"ab" * 99_000)).output, b"ba" * 99_000)
        misnamed = self.configured(f"https://localhost:{self.server.server_port}")
        self.assertEqual((await call(started(self, misnamed))).code, Code.UNAVAILABLE)

    def test_bad_urls_are_refused_at_the_start(self):
        for url in (
            "127.0.0.1:80/f",
            "ftp://a/f",
            "http:///f",
            "http://a:x/",
            "http://a b/",
            "http://[::1/",
            "http://a..b/",
        ):
            with self.assertRaisesRegex(EdgedError, "lambdas.f.url: "):
                load_config(self.configured(url))
