"""On a fake clock: streams from a computer through a dispatcher, to HTTP and to the wire."""

import http.client
import io
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.defer import Deferred
from twisted.internet.protocol import Protocol

from edged.calls import DEFAULT_TIMEOUT, MAX_OUTPUT, OK, Code, Http, Offer, Request, Response
from edged.calls.streams import FIRST_CREDIT, MAX_CREDIT, Output
from edged.client.chunks import chunks
from edged.client.core import Core
from edged.client.settings import Settings
from edged.computer.config import QueueConfig
from edged.computer.core import Computer
from edged.computer.runner import Runner
from edged.net.flow.stream_writer import END_GRACE
from edged.net.http.admission import Admission
from edged.net.http.routes import Routes
from edged.net.http.site import Site
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.worker.results import DeadlineExceeded, Unavailable
from tests.support.logic import quick
from tests.support.virtual import Host, Stranger, VirtualTestCase

MB = 10**6


class Maker:
    """Makes a job's pieces, one after each gap, unless it is paused."""

    def __init__(self, runner, job):
        self.runner, self.chunks = runner, iter(runner.script)
        self.made, self.paused, self.ended = 0, False, False
        self.output = Output(job.request, job.finish, self.pause)
        self.timer = runner.clock.callLater(0, self.begin)

    def begin(self):
        self.output.open(Response(OK, **self.runner.head))
        self.step()

    def pause(self, paused):
        self.paused = paused
        if not (paused or self.timer):
            self.timer = self.runner.clock.callLater(0, self.step)

    def step(self):
        self.timer = None
        chunk = next(self.chunks, None)
        if not isinstance(chunk, bytes) or not self.output.write(chunk):
            self.end(chunk if isinstance(chunk, Response) else None)
            return
        self.made += len(chunk)
        if not (self.paused or self.timer or self.ended):
            self.timer = self.runner.clock.callLater(self.runner.gap, self.step)

    def cancel(self):
        if self.timer:
            self.timer.cancel()
        self.end(Response(Code.CANCELLED))

    def end(self, failure):
        self.ended = True
        self.output.end(failure)


class Streaming(Runner):
    def __init__(self, clock):
        self.clock, self.offer = clock, Offer("work", 2000, 2000)
        self.script, self.gap, self.head, self.makers = [], 0.001, {}, []

    def submit(self, job):
        job.started = True
        job.work = Maker(self, job)
        self.makers.append(job.work)


class Reader(Protocol):
    def __init__(self):
        self.data, self.closed = bytearray(), False

    def dataReceived(self, data):
        self.data += data

    def connectionLost(self, reason=None):
        self.closed = True

    def makefile(self, mode):
        return io.BytesIO(self.data)

    def body(self):
        response = http.client.HTTPResponse(self)
        response.begin()
        return response.read()


def begin(awaitable):
    async def wait():
        return await awaitable

    return Deferred.fromCoroutine(wait())


def signal():
    woken = Deferred()
    return woken, lambda: woken.callback(None)


class Streams(VirtualTestCase):
    def setUp(self):
        super().setUp()
        self.lambda_ = Streaming(self.clock)
        for name in "ab":
            computer = Computer(name, self.clock, self.recorder)
            computer.install({"work": self.lambda_}, [], QueueConfig())
            self.serve(name, computer, offers=computer.offers)
        self.dispatch("least-outstanding")
        self.front = self.serve("front", self.dispatcher, "dispatcher")
        server = self.front.server
        daemon = SimpleNamespace(server=server, takes_requests=lambda name: False)
        self.site = Host(Site(server, Routes(daemon, Admission(server.tokens, False, ()), None)))
        self.core = Core(Settings("front:1"), self.clock, lambda _: self.connector("front"))

    def post(self, query=b"", version=b"1.1"):
        reader = self.plug(Reader(), self.site)
        reader.transport.write(
            b"POST /function/work%b HTTP/%b\r\nHost: h\r\n\r\n" % (query, version)
        )
        return reader

    def stream(self, timeout=0.0):
        return chunks(self.core, Request("work", b"", 0, timeout=timeout), True, signal)

    def read(self, stream):
        """The list fills as the clock advances, and ends with None or the error."""

        async def read():
            async for chunk in stream:
                got.append(chunk)

        got = []
        Deferred.fromCoroutine(read()).addErrback(lambda f: f.value).addCallback(got.append)
        return got

    def assertAtRest(self):
        servers = [host.server for host in self.hosts.values() if host.server]
        held = {(s.wire.buffers.streams, s.wire.buffers.unsent) for s in servers}
        self.assertEqual((held, self.dispatcher.in_flight), ({(0, 0)}, 0))

    @quick
    @given(st.lists(st.sampled_from([0, 1, 5, FIRST_CREDIT, 70_000]), max_size=6), st.booleans())
    def test_every_kind_of_caller_gets_the_same_bytes(self, sizes, has_length):
        self.setUp()
        self.lambda_.script = [bytes([n]) * size for n, size in enumerate(sizes)]
        self.lambda_.head = {"status": 200, "length": sum(sizes) if has_length else None}
        browsers, got = [self.post(), self.post(version=b"1.0")], self.read(self.stream())
        self.call(whole := [], self.core.handler)
        self.clock.advance(0.2)
        outputs = [b"".join(got[:-1]), bytes(whole[0][0].output), *map(Reader.body, browsers)]
        self.assertTrue(outputs == [b"".join(self.lambda_.script)] * 4)
        self.assertEqual((got[-1], browsers[0].closed), (None, False))
        self.assertAtRest()

    def test_pieces_arrive_as_they_are_made_and_may_outlast_a_default_deadline(self):
        self.lambda_.script, self.lambda_.gap = [b"x"] * 4, 0.8 * DEFAULT_TIMEOUT
        browser, got = self.post(), self.read(self.stream())
        self.clock.advance(0.1)
        self.assertEqual((got, browser.data[-6:]), ([b"x"], b"1\r\nx\r\n"))
        self.assertRegex(browser.data, b"X-Edged-Responder: [ab]\r\n")
        self.clock.advance(4 * DEFAULT_TIMEOUT)
        self.assertEqual((got, browser.body()), ([b"x"] * 4 + [None], b"xxxx"))
        for table, column in (("dispatches", 13), ("executions", 8)):
            self.assertEqual([row[column] < 0.01 for row in self.recorder.rows[table]], [True] * 2)

    def test_a_callers_own_deadline_and_a_long_silence_break_a_stream(self):
        self.lambda_.script = [b"x"] * 100
        for self.lambda_.gap, timeout, query in ((1, 5.5, b"?timeout=5.5"), (40, 0, b"")):
            browser, got = self.post(query), self.read(self.stream(timeout))
            self.clock.advance(35)
            self.assertEqual((len(got), type(got[-1])), (7 if timeout else 2, DeadlineExceeded))
            self.assertRaises(http.client.IncompleteRead, browser.body)
            self.assertTrue(browser.closed)
        self.assertAtRest()

    def test_only_a_stream_may_pass_the_frame_limit(self):
        self.lambda_.script = [bytes(MB)] * 20
        got = self.read(self.stream())
        self.call(whole := [], self.core.handler)
        self.clock.advance(5)
        self.assertEqual((sum(map(len, got[:-1])), got[-1]), (20 * MB, None))
        self.assertIn(f"{MAX_OUTPUT:,} bytes", whole[0][0].message)
        self.assertEqual(len(self.lambda_.makers), 2)

    def test_a_stream_that_breaks_is_not_retried_and_never_looks_complete(self):
        self.lambda_.script = [b"x", Response(Code.UNAVAILABLE, message="gone")]
        for self.lambda_.head in ({}, {"status": 200, "length": 2}):
            browser, got = self.post(), self.read(self.stream())
            self.clock.advance(1)
            self.assertEqual((got[0], type(got[1]), browser.closed), (b"x", Unavailable, True))
            self.assertRaises(http.client.IncompleteRead, browser.body)
        self.assertEqual(len(self.lambda_.makers), 4)
        self.assertAtRest()

    def test_a_lost_computer_breaks_its_streams(self):
        self.lambda_.script = [b"x"] * 10_000
        streams = [self.read(self.stream()) for _ in range(2)]
        self.clock.advance(0.1)
        self.hosts["a"].kill()
        self.clock.advance(11)
        self.assertEqual({type(got[-1]) for got in streams}, {Unavailable, type(None)})
        self.assertEqual(len(self.lambda_.makers), 2)

    def test_a_body_of_the_wrong_length_cannot_pass_for_another_answer(self):
        self.lambda_.script, self.lambda_.head = [b"abc", b"def"], {"status": 200, "length": 4}
        long = self.post()
        self.clock.advance(1)
        self.lambda_.head["length"] = 7
        short = self.post()
        self.clock.advance(1)
        self.assertEqual((long.data[-8:], short.closed), (b"\r\n\r\nabcd", True))

    def test_slow_readers_hold_back_their_makers_and_no_other_call(self):
        self.lambda_.script = [bytes(10_000)] * 1000
        browser, stream = self.post(), self.stream()
        browser.transport.pauseProducing()
        first = begin(anext(stream))
        greedy = self.plug(Stranger(), self.front)  # It allows everything and reads nothing.
        greedy.transport.pauseProducing()
        request = pb.LambdaRequest(name="work", stream=True)
        greedy.transport.write(codec.control_frame(pb.Frame(id=1, request=request)))
        self.clock.advance(0.1)
        greedy.transport.write(codec.control_frame(pb.Frame(id=1, grant=2**32 - 1)))
        self.clock.advance(5)
        self.assertEqual([m.made < MAX_CREDIT for m in self.lambda_.makers], [True] * 3)
        self.lambda_.script = [b"quick"]
        self.call(answers := [], self.core.handler)
        self.clock.advance(0.01)
        self.assertAllOk(answers)
        browser.transport.resumeProducing()
        rest = self.read(stream)
        self.clock.advance(3)
        sizes = len(browser.body()), sum(map(len, [self.successResultOf(first), *rest[:-1]]))
        self.assertEqual(sizes, (10 * MB, 10 * MB))

    def test_a_steady_slow_reader_keeps_its_stream(self):
        self.lambda_.script, self.site.bandwidth = [bytes(100_000)] * 20, 15_000
        browser = self.post()
        self.clock.advance(220)
        self.assertEqual(len(browser.body()), 2 * MB)

    def test_many_stalled_streams_fit_in_the_budget(self):
        self.lambda_.script = [bytes(60_000)] * 100
        for _ in range(1000):
            self.post().transport.pauseProducing()
        self.clock.advance(3)
        self.assertEqual(self.front.server.wire.buffers.streams, 1000)

    def test_a_caller_that_leaves_stops_the_work(self):
        self.lambda_.script, self.lambda_.gap = [b"x"] * 100, 10
        browser, stream = self.post(), self.stream()
        begin(anext(stream))
        self.clock.advance(0.1)
        browser.transport.abortConnection()
        begin(stream.aclose())
        self.clock.advance(0.01)
        self.clock.advance(END_GRACE)
        self.clock.advance(0.01)
        self.assertEqual([maker.ended for maker in self.lambda_.makers], [True, True])
        self.assertAtRest()

    def test_a_peer_that_would_drop_a_method_or_a_path_is_not_sent_them(self):
        self.front.server.welcome = lambda: pb.Welcome(role="dispatcher")
        answers = []
        for parts in (Http(b"GET"), Http(target=b"/p"), Http()):
            self.core.handler.handle(Request("work", b"", 0, http=parts), answers.append)
        self.clock.advance(1)
        self.assertEqual([a.code for a in answers], [Code.UNKNOWN_LAMBDA] * 2 + [OK])

    def test_a_peer_that_sends_more_than_its_credit_is_given_up(self):
        self.lambda_.script, self.lambda_.gap = [b"x"] * 2, 10
        got = self.read(self.stream())
        self.clock.advance(0.1)
        [session] = self.front.server.sessions
        session.send_control(pb.Frame(id=1, piece=bytes(FIRST_CREDIT)))
        self.clock.advance(0.1)
        self.assertIn("not asked for", str(got[-1]))
