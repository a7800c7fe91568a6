import http.client
import os
import signal
import socket
import ssl
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Response
from edged.calls.metrics import MAX_LABELS, CallMetrics
from edged.net.flow.quota import GREEDY
from edged.net.http.admission import Admission, parse_origin
from edged.net.http.routes import Routes
from edged.net.http.site import Site
from edged.net.wire.access import Tokens
from edged.net.wire.connection import Wire
from edged.net.wire.server import Server
from tests.support.daemons import (
    ECHO,
    PATIENCE,
    DaemonTestCase,
    free_address,
    simulated,
    wait_until,
)
from tests.support.logic import quick, run_until
from tests.support.remotes import certificates

LIMIT = 100_000
CHUNKED = b"POST /function/echo HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"


def post(body=b"", target="/function/echo", *headers, length=None):
    lines = [f"POST {target} HTTP/1.1", "Host: h", f"Content-Length: {length or len(body)}"]
    return "\r\n".join([*lines, *headers, "", ""]).encode() + body


def get(target, *headers):
    return "\r\n".join([f"GET {target} HTTP/1.1", "Host: h", *headers, "", ""]).encode()


def takes_requests(name):
    known = {"app": True, "v1/app": True, "app/plain": False, "made-up": None}
    return known.get(name, None if "/" in name else False)


def samples(text):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text.decode())
        for sample in family.samples
    }


class Browser:
    def __init__(self, site):
        self.transport = StringTransport()
        self.session = site.buildProtocol(None)
        self.session.makeConnection(self.transport)
        self.send = self.session.dataReceived

    @property
    def closed(self):
        return self.transport.disconnecting

    def answers(self):
        found, stream = [], self.transport.value()
        self.transport.clear()
        while stream:
            head, _, stream = stream.partition(b"\r\n\r\n")
            first, *lines = head.decode("ascii").split("\r\n")
            headers = dict(line.split(": ", 1) for line in lines)
            size = int(headers.get("Content-Length", 0))
            status = int(first.split()[1])
            found.append(SimpleNamespace(status=status, headers=headers, body=stream[:size]))
            stream = stream[size:]
        return found

    def statuses(self):
        return [answer.status for answer in self.answers()]


class SiteCase(SynchronousTestCase):
    def setUp(self, token="", origins=()):
        self.clock, self.requests, self.cancelled = Clock(), [], 0
        self.response = None
        self.facts = {"role": "dispatcher", **CallMetrics().counters()}
        wire, tokens = Wire(self.clock, max_frame=LIMIT), Tokens(token)
        server = Server("dispatcher", wire, tokens, self, dict)
        self.buffers = wire.buffers
        self.buffers.budget = 3 * LIMIT
        self.daemon = SimpleNamespace(server=server, problem="", takes_requests=takes_requests)
        admission = Admission(tokens, False, [parse_origin(origin) for origin in origins])
        self.site = Site(server, Routes(self.daemon, admission, lambda: self.facts))

    def handle(self, request, reply):
        self.requests.append(request)
        self.reply = reply
        if request.name == "slow":
            return self
        return reply(self.response or Response(OK, request.input, responder="box", estimate=0.25))

    def cancel(self):
        self.cancelled += 1

    def wait(self, seconds):
        run_until(self.clock, self.clock.seconds() + seconds)

    def ask(self, data):
        browser = Browser(self.site)
        browser.send(data)
        [answer] = browser.answers()
        return answer


class Meaning(SiteCase):
    def test_each_code_has_its_status_and_names_stay_text(self):
        statuses = {}
        for code in list(Code)[:-1]:
            self.response = Response(code, responder="é\r\nSet-Cookie: 1", message="why")
            answer = self.ask(post())
            statuses[answer.headers["X-Edged-Code"]] = answer.status
            self.assertEqual(answer.headers["X-Edged-Responder"], "%C3%A9%0D%0ASet-Cookie:%201")
            self.assertEqual(answer.headers["X-Edged-Call-Id"], str(self.requests[-1].call_id))
            self.assertEqual(answer.body, b"" if code is OK else b"why\n")
        self.assertEqual(list(statuses.values()), [200, 404, 400, 429, 504, 503, 500, 401])

    def test_timeout_and_dry_come_from_headers_or_the_query(self):
        self.ask(post(b"", "/function/caf%C3%A9", "x-edged-timeout: 250ms"))
        self.assertEqual(self.ask(post(b"", "/function/a?dry&timeout=2")).body, b"0.250000\n")
        self.ask(post(b"", "http://host/function/a", "X-Edged-Dry: True"))
        self.assertEqual(
            [(r.name, r.timeout, r.dry) for r in self.requests],
            [("café", 0.25, False), ("a", 2, True), ("a", 0, True)],
        )

    def test_mistakes_run_nothing_and_are_named(self):
        for data, status, cause in [
            (post(b"", "/function/a?dryy=1"), 400, b"'dryy'"),
            (post(b"", "/function/a?dry=perhaps"), 400, b"'perhaps'"),
            (post(b"", "/function/a?timeout=-1"), 400, b"timeout"),
            (post(b"", "/function/a?timeout=nan"), 400, b"timeout"),
            (post(b"", "function/a"), 400, b"well-formed"),
            (post(b"", "/function/"), 404, b"/function/NAME"),
            (get("/function/a"), 405, b"POST"),
            (post(b"", "/metrics"), 405, b"GET"),
            (post(b"x", "/function/a", "Origin: http://page"), 403, b"web page"),
            (post(b"x", "/function/a", "Transfer-Encoding: chunked"), 400, b"well-formed"),
            (CHUNKED.replace(b"chunked", b"identity"), 400, b"Transfer-Encoding"),
            (CHUNKED.replace(b"chunked", b"gzip, chunked"), 400, b"Transfer-Encoding"),
            (CHUNKED.replace(b"1.1", b"1.0"), 400, b"Transfer-Encoding"),
            (post().replace(b"Host: h\r\n", b""), 400, b"one Host"),
            (post(b"", "/function/a", "host: other"), 400, b"one Host"),
            (post(b"", "/function/a", "Content-Length: 0"), 400, b"well-formed"),
            (post(b"", "//x/function/echo"), 404, b"/function/NAME"),
            (post().replace(b"1.1", b"2.0"), 400, b"version"),
            (get("/function/a", "Connection: Upgrade", "Upgrade: WebSocket"), 400, b"WebSocket"),
            (get("/healthz", "A: " + "b" * 17_000), 400, b"16384 bytes"),
            (get("/healthz", "A: " + "b" * 20_000)[:-4], 400, b"16384 bytes"),
            (CHUNKED + b"0\r\n" + b"a: b\r\n" * 1000, 400, b"trailers"),
            (CHUNKED + b"1;" + b"a" * 30_000, 400, b"well-formed"),
            (post(length="9" * 5000), 400, b"well-formed"),
            (get("/healthz", *["A: b"] * 102), 400, b"100 headers"),
            (b"\0\0\0\2B\0", 400, b"plain HTTP"),
            (b"x" * 20_000, 400, b"well-formed"),
            (CHUNKED + b"zz\r\n", 400, b"well-formed"),
            (CHUNKED + b"0\r\n" + b"a\r\n" * 1000, 400, b"well-formed"),
        ]:
            answer = self.ask(data)
            self.assertEqual((answer.status, cause in answer.body), (status, True), data[:50])
        self.assertEqual(self.requests, [])

    def test_the_token_guards_all_but_the_probes_before_any_body_is_read(self):
        self.setUp("secret")
        good, bad = "Authorization: bearer secret", "Authorization: Bearer secreté"
        for data, status in [
            (get("/healthz"), 200),
            (get("/readyz"), 200),
            (get("/metrics"), 401),
            (get("/metrics", good), 200),
            (post(), 401),
            (post(b"x", "/function/a", bad), 401),
            (post(b"", "/function/a", "Expect: 100-continue", length=9), 401),
            (CHUNKED, 401),
            (post(b"x", "/function/a", good, "Origin: http://page"), 200),
        ]:
            self.assertEqual(self.ask(data).status, status, data)
        self.assertEqual(len(self.requests), 1)

    def test_labels_are_escaped_and_bounded(self):
        rude = 'a"}\\\n'
        self.facts["computers"] = [{"name": rude, "load": 0.5}]
        outcomes = CallMetrics()
        for number in range(MAX_LABELS + 20):
            outcomes.succeeded(f"f{number}", 0.1)
        outcomes.failed("one more", Code.OVERLOADED)
        self.facts |= outcomes.counters()
        found = samples(self.ask(get("/metrics")).body)
        counts = {k[1]: n for k, n in found.items() if k[0] == "edged_call_duration_seconds_count"}
        self.assertEqual((len(counts), counts["f0"], counts["(others)"]), (MAX_LABELS + 1, 1, 20))
        self.assertEqual(found["edged_lambda_errors_total", "OVERLOADED", "(others)"], 1)
        self.assertEqual(found["edged_computer_load", rude], 0.5)
        self.assertEqual(found["edged_calls_total", "FAILED"], 0)


class Streams(SiteCase):
    @quick
    @given(
        st.lists(
            st.tuples(
                st.sampled_from([b"", b"x", b"0123456789", b"\r\n\r\n", post(b"inner")]),
                st.sampled_from(["echo", "echo", "echo?dry", "app", "app/a", "made-up"]),
                st.sampled_from([[], [], ["X-Edged-Timeout: 2s"], ["Content-Type: a/b"]]),
                st.sampled_from([999, 999, 1, 50]),
            ),
            max_size=12,
        )
    )
    def test_a_request_means_the_same_after_others_as_on_a_new_connection(self, requests):
        def meaning(call):
            return call.name, bytes(call.input), call.timeout, call.soft, call.dry, call.http

        self.setUp()
        browser = Browser(self.site)
        for body, target, headers, cut in requests:
            for each in (body, body + b"more", body):
                data = post(each, f"/function/{target}", *headers)
                for part in filter(None, (data[:cut], data[cut:])):
                    browser.send(part)
                self.assertEqual([a.body for a in browser.answers()], [self.ask(data).body])
                self.assertEqual(*map(meaning, self.requests[-2:]))
        self.assertEqual(len({call.call_id for call in self.requests}), 6 * len(requests))

    def test_a_repeated_head_keeps_the_limit_and_the_framing(self):
        browser = Browser(self.site)
        for data in (post(b"a"), post(b"b") + post(b"c"), post(b"d", length=2), b"e"):
            browser.send(data)
            self.wait(0)
        self.assertEqual([a.body for a in browser.answers()], [b"a", b"b", b"c", b"de"])
        browser.send(post(bytes(LIMIT + 1)))
        self.assertEqual(browser.statuses(), [413])

    @quick
    @given(
        st.lists(st.tuples(st.binary(max_size=30), st.booleans()), min_size=1, max_size=5),
        st.lists(st.tuples(st.integers(1, 300), st.booleans()), min_size=1),
    )
    def test_any_cutting_of_pipelined_requests_gives_their_answers_in_order(self, bodies, cuts):
        def chunked(body):
            return CHUNKED + b"".join(b"1\r\n%c\r\n" % byte for byte in body) + b"0\r\n\r\n"

        self.setUp()
        browser = Browser(self.site)
        stream = b"".join(chunked(body) if chunks else post(body) for body, chunks in bodies)
        while stream:
            cuts.append(cuts.pop(0))
            size, pause = cuts[-1]
            browser.send(stream[:size])
            stream = stream[size:]
            if pause:
                self.wait(0)
        self.wait(0)
        self.assertEqual([a.body for a in browser.answers()], [body for body, _ in bodies])
        self.assertEqual((self.buffers.held, self.buffers.unsent, browser.closed), (0, 0, False))

    @quick
    @given(st.integers(0, 90), st.integers(0, 9), st.binary(max_size=9))
    def test_a_damaged_request_raises_nothing_and_leaves_nothing(self, at, cut, noise):
        self.setUp()
        for data in (post(b"abc", "/function/a?timeout=1&dry=0"), CHUNKED + b"1\r\na\r\n0\r\n\r\n"):
            browser = Browser(self.site)
            browser.send((data[:at] + noise + data[at + cut :]) * 2)
            self.wait(0)
            browser.session.connectionLost()
        self.assertEqual((self.buffers.held, self.site.sessions), (0, {}))

    def test_a_request_that_offers_http_2_keeps_its_body(self):
        browser = Browser(self.site)
        browser.send(post(b"body", "/function/a", "Connection: Upgrade", "Upgrade: h2c") * 2)
        self.wait(0)
        self.assertEqual([answer.body for answer in browser.answers()], [b"body"] * 2)

    def test_pipelined_requests_are_served_one_a_turn(self):
        Browser(self.site).send(post() * 50)
        self.assertEqual(len(self.requests), 1)

    def test_a_long_body_is_refused_before_it_is_sent(self):
        for length, status in ((LIMIT, 100), (LIMIT + 1, 413)):
            data = post(b"", "/function/a", "Expect: 100-continue", length=length)
            self.assertEqual(self.ask(data).status, status)
        self.assertEqual(self.ask(CHUNKED + b"fffff\r\n" + bytes(LIMIT + 1)).status, 413)

    def test_a_refused_body_is_read_and_dropped_so_that_the_cause_arrives(self):
        browser = Browser(self.site)
        browser.send(post(length=10**9))
        for _ in range(3):
            browser.send(post())
            self.wait(1)
        self.assertEqual((browser.statuses(), browser.closed, self.buffers.held), ([413], False, 0))
        self.wait(1)
        self.assertTrue(browser.closed)

    def test_closing_is_honoured_and_head_has_no_body(self):
        for data in (
            b"HEAD /healthz HTTP/1.0\r\n\r\n",
            post(b"", "/function/a", "Connection: Close"),
        ):
            browser = Browser(self.site)
            browser.send(data + post())
            self.wait(0)
            [answer] = browser.answers()
            self.assertEqual((answer.status, answer.body, browser.closed), (200, b"", True))

    def test_draining_closes_the_idle_and_lets_a_call_finish(self):
        idle, busy = Browser(self.site), Browser(self.site)
        busy.send(post(b"", "/function/slow"))
        self.site.close_idle()
        self.assertEqual((idle.closed, busy.closed), (True, False))
        self.reply(Response(OK))
        self.assertEqual((busy.answers()[0].headers["Connection"], busy.closed), ("close", True))


class Bounds(SiteCase):
    def test_slow_clients_are_dropped_but_not_slow_links_or_long_calls(self):
        silent, headers, body, link, caller, kept = (Browser(self.site) for _ in range(6))
        headers.send(b"GET /healthz HTTP/1.1\r\n")
        body.send(post(length=LIMIT))
        link.send(post(length=30 * 200))
        caller.send(post(b"", "/function/slow"))
        kept.send(get("/healthz"))
        for _ in range(30):
            headers.send(b"A: " + b"b" * 200 + b"\r\n")
            body.send(b"x")
            link.send(bytes(200))
            self.wait(1)
        self.assertEqual([b.statuses() for b in (headers, body, link)], [[408], [408], [200]])
        self.assertEqual([b.closed for b in (silent, headers, body, kept)], [1, 1, 1, 0])
        self.wait(50)
        self.assertEqual((kept.closed, caller.closed, self.buffers.held), (True, False, 0))

    def test_the_connections_of_a_host_have_one_share_which_ended_calls_leave(self):
        asked = []

        def check_quota(calls, held, request):
            asked.append((calls, held, request.size))
            return Response(Code.OVERLOADED) if calls == 2 else None

        self.daemon.server.check_quota = check_quota
        leaving, staying = Browser(self.site), Browser(self.site)
        leaving.send(post(b"1", "/function/slow"))
        staying.send(post(b"22", "/function/slow"))
        self.assertEqual(self.ask(post(b"333")).status, 429)
        leaving.session.connectionLost()
        self.assertEqual(self.ask(post(b"4444")).status, 200)
        self.assertEqual(asked, [(1, 1, 2), (2, 3, 3), (1, 2, 4)])
        first, second, after_the_refusal = (request.client for request in self.requests)
        self.assertEqual((first, after_the_refusal), (second, GREEDY))

    def test_the_largest_upload_gives_way(self):
        browsers = [Browser(self.site) for _ in range(4)]
        for browser, size in zip(browsers, (80_000, 90_000, 80_000, 80_000), strict=True):
            browser.send(post(bytes(size), length=LIMIT))
        self.assertEqual([browser.statuses() for browser in browsers], [[], [429], [], []])
        self.assertLess(self.buffers.held, self.buffers.budget)

    def test_the_wire_and_http_share_one_budget_in_which_hoarders_give_way(self):
        hoarders = [self.daemon.server.buildProtocol(None) for _ in range(3)]
        for hoarder in hoarders:
            hoarder.makeConnection(StringTransport())
            hoarder.dataReceived(LIMIT.to_bytes(4) + bytes(LIMIT - 1000))
        self.wait(1)
        browser = Browser(self.site)
        browser.send(post(bytes(LIMIT - 1000), length=LIMIT))
        browser.send(bytes(1000))
        self.assertEqual(browser.statuses(), [200])
        self.assertEqual(sum(hoarder.closing for hoarder in hoarders), 1)

    def test_a_client_that_does_not_read_is_held_back_and_then_dropped(self):
        browsers = [Browser(self.site) for _ in range(4)]
        for browser in browsers:
            browser.session.pauseProducing()
            browser.send(post(bytes(90_000)))
            browser.send(post() * 1000)
        self.wait(1)
        self.assertEqual((len(self.requests), sum(b.closed for b in browsers)), (4, 1))
        self.assertEqual(browsers[-1].transport.producerState, "paused")
        browsers[-1].session.resumeProducing()
        self.wait(12)
        self.assertEqual([browser.closed for browser in browsers], [True, True, True, False])
        self.assertEqual((browsers[-1].statuses(), self.buffers.unsent), ([200] * 1001, 0))

    def test_a_newcomer_displaces_the_idlest_and_never_a_call(self):
        self.site.max_connections = 2
        caller, idle = Browser(self.site), Browser(self.site)
        caller.send(post(b"", "/function/slow"))
        self.wait(2)
        self.assertEqual(self.ask(post()).status, 200)
        self.assertEqual((caller.closed, idle.closed, self.cancelled), (False, True, 0))


class OnDaemons(DaemonTestCase):
    def connect(self, address, **tls):
        kind = http.client.HTTPSConnection if tls else http.client.HTTPConnection
        connection = kind(address, timeout=PATIENCE, **tls)
        self.addCleanup(connection.close)
        return connection

    def fetch(self, connection, path, body=None, **headers):
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read(), response.headers

    def test_all_three(self):
        ports = [free_address() for _ in range(3)]
        controller = self.controller("--http", ports[0], wait=False)
        joined = "--controller", controller.address
        dispatcher = self.dispatcher(*joined, "--http", ports[1])
        front = self.connect(ports[1])
        self.assertEqual([self.fetch(front, p)[0] for p in ("/healthz", "/readyz")], [200, 503])
        computer = self.computer("box", simulated(600) + ECHO, *joined, "--http", ports[2])
        dispatcher.wait_for_computers("box")
        top, back = self.connect(ports[0]), self.connect(ports[2])

        long = os.urandom(15_000_000)
        form = {"Content-Type": "application/x-www-form-urlencoded"}
        for connection in (front, back):
            status, body, headers = self.fetch(connection, "/function/echo", long, **form)
            self.assertTrue((status, body, headers["X-Edged-Responder"]) == (200, long, "box"))
            self.assertEqual(self.fetch(connection, "/function/echo", iter([b"a", b"b"]))[1], b"ab")
            self.assertEqual(self.fetch(connection, "/function/echo", bytes(2**25))[0], 413)
        self.assertEqual(self.fetch(top, "/function/echo", b"")[0], 404)
        call_id = int(headers["X-Edged-Call-Id"])
        wait_until(lambda: computer.query("SELECT 1 FROM executions WHERE call_id = ?", call_id))

        leaver = self.connect(ports[1])
        leaver.request("POST", "/function/work", b"")
        wait_until(lambda: dispatcher.status()["in_flight"])
        leaver.close()
        wait_until(lambda: computer.status()["calls"].get("CANCELLED"))

        scraped = [samples(self.fetch(c, "/metrics")[1]) for c in (top, front, back)]
        self.assertEqual([found["edged_ready",] for found in scraped], [1, 1, 1])
        self.assertEqual([found["edged_computers",] for found in scraped[:2]], [1, 1])
        self.assertEqual(scraped[1]["edged_calls_total", "CANCELLED"], 1)
        self.assertEqual(scraped[2]["edged_call_duration_seconds_count", "echo"], 4)
        self.assertEqual(scraped[2]["edged_lambda_calls_in_flight", "work"], 1)

        # An answer too long for the kernel's buffers is still delivered by a stopping daemon.
        front.request("POST", "/function/echo", long)
        front.sock.recv(1, socket.MSG_PEEK)
        dispatcher.signal(signal.SIGTERM)
        wait_until(lambda: "SIGTERM" in dispatcher.log())
        self.assertTrue(front.getresponse().read() == long)
        dispatcher.process.wait(PATIENCE)

    def test_with_tls_and_a_token(self):
        (ca, pair), address = certificates(self.folder, "ours"), free_address()
        self.computer("box", ECHO, "--http", address, "--tls-cert", pair, env={"EDGED_TOKEN": "t"})
        connection = self.connect(address, context=ssl.create_default_context(cafile=ca))
        long = os.urandom(8_000_000)
        self.assertEqual(self.fetch(connection, "/function/echo", long)[0], 401)
        for _ in range(2):
            answer = self.fetch(connection, "/function/echo", long, Authorization="Bearer t")
            self.assertTrue(answer[:2] == (200, long))
