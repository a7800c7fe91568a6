"""The HTTP front of lambdas that take whole requests, pages of other origins, and slow readers."""

import os
import re
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor

from edged.calls import OK, Code, Response, http_headers
from edged.errors import EdgedError
from edged.net.http.admission import parse_origin
from tests.integration.test_web import Browser, SiteCase, get, post
from tests.support.daemons import ECHO, PATIENCE, DaemonTestCase, free_address
from tests.support.remotes import certificates

PAGE = "Origin: https://page.example"


class WholeRequests(SiteCase):
    def passed(self, data):
        self.ask(data)
        return self.requests[-1]

    def test_the_longest_name_takes_the_rest_of_the_url_as_it_was_written(self):
        for data, expected in [
            (get("/function/app"), ("app", b"GET", b"", 0)),
            (get("/function/app/"), ("app", b"GET", b"/", 0)),
            (get("/function/app?timeout=x&dry"), ("app", b"GET", b"?timeout=x&dry", 0)),
            (get("/function/%61pp/a%2Fb//%C3%A9?"), ("app", b"GET", b"/a%2Fb//%C3%A9?", 0)),
            (get("http://h/function/v1/app/x"), ("v1/app", b"GET", b"/x", 0)),
            (get("/function/app/plain/x"), ("app", b"GET", b"/plain/x", 0)),
            (post(b"", "/function/app/plain"), ("app/plain", b"POST", b"", 0)),
            (post(b"", "/function/app/plain/?timeout=2"), ("app/plain", b"POST", b"", 2)),
            (post(b"", "/function/app?a=%20&timeout=2&b"), ("app", b"POST", b"?a=%20&b", 2)),
            (post(b"", "/function/app/?timeout=2"), ("app", b"POST", b"/?timeout=2", 0)),
            (get("/function/app/x", "X-Edged-Timeout: 3"), ("app", b"GET", b"/x", 3)),
        ]:
            call = self.passed(data)
            self.assertEqual((call.name, *call.http[:2], call.timeout), expected)
            self.assertEqual((call.soft, call.dry), (not call.timeout, False))

    def test_headers_pass_but_for_those_of_the_hop_and_edgeds_token(self):
        self.setUp("secret")
        given = ["a: 1", "B: é", "a: 2", "Connection: x-hop", "X-Hop: 1", "X-Forwarded-For: far"]
        kept = (
            "Host: h\r\na: 1\r\nB: é\r\na: 2\r\n%sX-Forwarded-Prefix: /function/app\r\n"
            "X-Forwarded-For: far, 192.168.1.1\r\n"
            "X-Forwarded-Proto: http\r\nX-Forwarded-Host: h\r\n"
        )
        for tokens, theirs in [
            (["Authorization: Bearer secret"], ""),
            (["X-Edged-Token: secret", "Authorization: Bearer secret"], ""),
            (
                ["X-Edged-Token: secret", "Authorization: Basic eA=="],
                "Authorization: Basic eA==\r\n",
            ),
        ]:
            call = self.passed(post(b"x", "/function/app/x", *given, *tokens))
            self.assertEqual(call.http.headers.decode(), kept % theirs)

    def test_another_lambda_gets_only_what_describes_the_body(self):
        call = self.passed(post(b"x", "/function/a", "Cookie: c", "content-encoding: gzip"))
        self.assertEqual(call.http, (b"POST", b"", b"Content-Encoding: gzip\r\n"))

    def test_a_lambdas_own_answer_is_passed_on_with_the_right_length(self):
        lines = b"Date: then\r\nSet-Cookie: a\r\nSet-Cookie: b\r\n"
        for method, status, body, length, stated in [
            (b"GET", 404, b"gone", None, b"4"),
            (b"GET", 599, b"", None, b"0"),
            (b"GET", 204, b"never", 5, None),
            (b"GET", 304, b"", None, None),
            (b"HEAD", 200, b"", 70, b"70"),
            (b"HEAD", 200, b"", None, None),
            (b"HEAD", 200, b"abc", None, b"3"),
        ]:
            code = OK if status < 400 else Code.FAILED
            self.response = Response(code, body, status=status, headers=lines, length=length)
            browser = Browser(self.site)
            browser.send(get("/function/app/").replace(b"GET", method))
            head, _, rest = browser.transport.value().partition(b"\r\n\r\n")
            found = dict(http_headers.pairs(head + b"\r\n"))
            self.assertEqual((int(head[9:12]), found.get(b"Content-Length")), (status, stated))
            self.assertEqual((lines in head, head.count(b"Date:")), (True, 1))
            self.assertEqual(rest, body if status == 404 else b"")

    def test_a_lambda_cannot_speak_for_edged(self):
        lines = b"x-edged-code: FAILED\r\nX-Edged-Mine: 1\r\nX-Edged-Load: 9\r\n"
        self.response = Response(OK, status=200, headers=lines)
        browser = Browser(self.site)
        browser.send(get("/function/app/"))
        said = re.findall(rb"(?i)x-edged-(?:code|load|mine): (.*)\r", browser.transport.value())
        self.assertEqual(said, [b"1", b"OK", b"0.000"])

    def test_foreign_heads_cannot_frame_another_message(self):
        self.assertTrue(http_headers.are_sound(b"A: b\r\nEmpty:\r\nContent-Lengths: 1\r\n"))
        for lines in (
            b"A: b",
            b"A: b\r\n\r\n",
            b"A: b\nC: d\r\n",
            b"content-LENGTH: 1\r\n",
            b" A: b\r\n",
        ):
            self.assertFalse(http_headers.are_sound(lines), lines)


class Pages(SiteCase):
    def test_a_listed_origin_may_ask_first_and_read_every_answer(self):
        self.setUp("secret", ["HTTPS://page.example:443/"])
        asking = (
            "Access-Control-Request-Method: PUT",
            "Access-Control-Request-Headers: authorization",
        )
        preflight = get("/function/app/x", PAGE, *asking).replace(b"GET", b"OPTIONS")
        self.response = Response(OK, status=200, headers=b"Access-Control-Allow-Origin: *\r\n")
        for data, status in [
            (post(b"x", "/function/a", PAGE), 401),
            (post(b"x", "/function/a", PAGE, "Authorization: Bearer secret"), 200),
            (preflight, 204),
        ]:
            browser = Browser(self.site)
            browser.send(data)
            self.assertEqual(browser.transport.value().count(b"Allow-Origin"), 1)
            [answer] = browser.answers()
            allowed = answer.headers["Access-Control-Allow-Origin"]
            self.assertEqual((answer.status, allowed), (status, "https://page.example"))
        self.assertEqual(answer.headers["Access-Control-Allow-Headers"], "authorization")
        other = self.ask(preflight.replace(b"page.", b"other."))
        self.assertEqual(
            (other.status, "Access-Control-Allow-Origin" in other.headers), (401, False)
        )

    def test_with_no_token_only_listed_origins_and_the_daemons_own_pages_may_call(self):
        self.setUp("", ["https://page.example"])
        for origin, host, status in [
            ("https://page.example", "h", 200),
            ("https://other.example", "127.0.0.1:80", 403),
            ("http://localhost:8080", "localhost:8080", 200),
            ("http://rebound.example", "rebound.example", 403),
        ]:
            data = post(b"x", "/function/a", f"Origin: {origin}")
            answer = self.ask(data.replace(b"Host: h", b"Host: " + host.encode()))
            self.assertEqual(answer.status, status, origin)

    def test_what_is_no_origin_is_refused(self):
        for text in ("page.example", "https://page.example/app", "https://*.example", ""):
            self.assertRaises(EdgedError, parse_origin, text)


class SlowReaders(DaemonTestCase):
    def test_they_get_the_whole_answer_with_and_without_tls(self):
        """For longer than a peer may stall, each reads 50 kB a second, and then the rest."""
        (ca, pair), plain, secure = (
            certificates(self.folder, "ours"),
            free_address(),
            free_address(),
        )
        starting = self.computer("plain", ECHO, "--http", plain, wait=False)
        self.computer("secure", ECHO, "--http", secure, "--tls-cert", pair)
        starting.wait_started()

        def read(address, size):
            body, got = os.urandom(size), bytearray()
            connection = socket.create_connection(address.split(":"), PATIENCE)
            if address == secure:
                context = ssl.create_default_context(cafile=ca)
                connection = context.wrap_socket(connection, server_hostname="127.0.0.1")
            with connection:
                connection.sendall(post(body, "/function/echo", "Connection: close"))
                slow_until = time.monotonic() + 12
                while data := connection.recv(5000):
                    got += data
                    time.sleep(len(data) / 50_000 if time.monotonic() < slow_until else 0)
            return got.endswith(body)

        with ThreadPoolExecutor(4) as threads:
            results = threads.map(read, [plain, secure] * 2, [2_000_000] * 2 + [12_000_000] * 2)
            self.assertEqual(list(results), [True] * 4)
