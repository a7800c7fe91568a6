"""On a fake clock: a client that floods, and one that shares the links and computers with it."""

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Offer, Request, Response
from edged.net.flow.backlog import Backlog
from edged.net.flow.quota import GREEDY_TIME
from edged.net.wire import codec
from edged.net.wire.connection import Wire
from edged.net.wire.link import Link
from tests.support.logic import quick
from tests.support.virtual import Stranger, VirtualTestCase
from tools.chaos.traffic import request_bytes

MB = 10**6
FRAME_TIME = 0.1  # Of a megabyte, on the link to the computer.


class Sizer:
    """Answers at once, or after `delay`, with as many bytes as the lambda's name says."""

    def __init__(self, clock):
        self.clock = clock
        self.delay = None
        self.calls = []
        self._zeros = memoryview(bytes(MB))

    def handle(self, request, reply):
        self.calls.append(request.client)
        size = int(request.name)
        response = Response(OK, self._zeros[:size], size)
        if self.delay is None:
            return reply(response)
        return self.clock.callLater(self.delay, reply, response)


class SharedLink(VirtualTestCase):
    def setUp(self):
        super().setUp()
        self.sizer = Sizer(self.clock)
        self.far = self.serve("a", self.sizer, offers=[Offer("10"), Offer(str(MB))])
        self.far.bandwidth = MB / FRAME_TIME
        self.buffers = self.far.server.wire.buffers
        self.start()

    def start(self):
        self.dispatch()
        self.front = self.serve("front", self.dispatcher, "dispatcher")
        self.front.server.check_quota = self.dispatcher.check_quota
        self.polite = Link(Wire(self.clock), self.connector("front"), "front")

    def flood(self, count, name, data=b"", reads=False, timeout=0.0):
        flooder = self.plug(Stranger(), self.front)
        if not reads:
            flooder.transport.pauseProducing()
        for number in range(count):
            flooder.transport.write(request_bytes(number, name, data, timeout))
        return flooder

    def assertPoliteWaitsUnder(self, seconds, **how):
        answers = self.load(20, 3, handler=self.polite, name="10", **how)
        self.clock.advance(9)
        self.assertGreater(len(answers), 40)
        self.assertAllOk(answers)
        self.assertLess(max(delay for _, delay in answers), seconds)

    def test_a_short_call_passes_the_long_inputs_of_others(self):
        for _ in range(4):
            self.flood(10, "10", bytes(MB))
        self.assertPoliteWaitsUnder(1.5 * FRAME_TIME)
        self.assertGreater(len(self.sizer.calls), 80)

    def test_a_short_answer_passes_the_long_outputs_of_another(self):
        self.flood(500, str(MB))
        self.assertPoliteWaitsUnder(1.5 * FRAME_TIME)

    def test_outputs_that_fill_a_computers_buffer_fail_no_call_of_another_client(self):
        self.sizer.delay = 0.01  # So all have started before the first output shows their size.
        self.flood(300, str(MB))
        self.clock.advance(0.05)
        self.assertGreater(self.buffers.unsent, self.buffers.unsent_each - MB)
        self.call(answers := [], self.polite, name=str(MB))
        self.clock.advance(3.1 * FRAME_TIME)  # The frame under way, and its own at half the pace.
        self.assertAllOk(answers)
        self.assertPoliteWaitsUnder(1.5 * FRAME_TIME)

    def test_a_burst_of_long_outputs_is_made_as_the_link_takes_them(self):
        reader = self.flood(100, str(MB), reads=True)
        self.clock.advance(1)
        self.assertLess(len(self.sizer.calls), 1 / FRAME_TIME + 5)
        self.clock.advance(100 * FRAME_TIME + 5)
        self.assertEqual([response.code for response in reader.responses], [OK] * 100)
        self.assertEqual((self.buffers.postponed, self.buffers.unsent), (0, 0))

    def test_a_postponed_call_is_not_run_after_its_deadline(self):
        reader = self.plug(Stranger(), self.far)  # A dispatcher would cancel it.
        reader.transport.write(request_bytes(1, str(MB), timeout=1.0) * 60)
        self.clock.advance(5)
        codes, run = [response.code for response in reader.responses], len(self.sizer.calls)
        self.assertLess(run, 1 / FRAME_TIME + 5)
        self.assertEqual(codes, [OK] * run + [Code.DEADLINE_EXCEEDED] * (60 - run))

    def test_the_calls_of_a_client_that_has_gone_leave_the_link_in_both_directions(self):
        for data, name in ((bytes(MB), "10"), (b"", str(MB))):
            self.sizer.calls.clear()
            flooder = self.flood(40, name, data, reads=True)
            self.clock.advance(2 * FRAME_TIME)
            flooder.transport.abortConnection()
            self.clock.advance(10)
            self.assertLess(len(self.sizer.calls), 8)
            self.assertEqual((self.dispatcher.in_flight, self.buffers.postponed), (0, 0))

    def test_many_greedy_clients_leave_room_at_the_dispatcher(self):
        self.far.bandwidth, self.sizer.delay = 1e9, 5
        flooders = [self.flood(20, "10", bytes(MB), reads=True) for _ in range(8)]
        self.clock.advance(1)
        refusals = [r.code for flooder in flooders for r in flooder.responses]
        self.assertEqual(
            refusals, [Code.OVERLOADED] * self.dispatcher.outcomes.failures[Code.OVERLOADED]
        )
        self.assertGreater(len(refusals), 80)
        self.call(answers := [], self.polite, size=MB, name="10")
        self.clock.advance(6)
        self.assertAllOk(answers)

    def test_clients_that_ask_for_more_than_their_share_count_as_one_for_a_while(self):
        def clients_seen_after(seconds):
            self.clock.advance(seconds)
            self.sizer.calls.clear()
            for flooder in flooders:
                flooder.transport.write(request_bytes(1, "10"))
            self.call([], self.polite, name="10")
            self.clock.advance(0.01)
            return len(self.sizer.calls), len(set(self.sizer.calls))

        self.far.bandwidth, self.sizer.delay = 1e9, 0.3
        flooders = [self.flood(52, "10", bytes(MB), reads=True) for _ in range(4)]
        self.assertEqual(clients_seen_after(0.9), (5, 2))
        self.assertEqual(clients_seen_after(GREEDY_TIME), (5, 5))

    def test_one_client_may_have_half_the_calls_in_flight(self):
        self.sizer.delay = 5
        flooder = self.flood(5100, "10", reads=True)
        self.clock.advance(1)
        self.assertEqual((self.dispatcher.in_flight, len(flooder.responses)), (5000, 100))

    def test_a_client_cannot_pass_for_many(self):
        stranger = self.plug(Stranger(), self.front)
        for number in range(1, 4):
            stranger.transport.write(
                codec.request_frame(1, Request("10", b"", 0, client=number))[0]
            )
        self.call([], self.polite, name="10")
        self.clock.advance(1)
        self.assertEqual((len(self.sizer.calls), len(set(self.sizer.calls))), (4, 2))

    def test_one_read_of_many_calls_does_not_hold_the_reactor(self):
        flooder, other = (self.plug(Stranger(), self.far) for _ in range(2))
        flooder.transport.other.protocol.dataReceived(request_bytes(1, "10") * 1000)
        other.transport.other.protocol.dataReceived(request_bytes(1, "10"))
        self.clock.advance(1)
        self.assertEqual(self.sizer.calls.index(other.transport.other.protocol.number), 64)
        self.assertEqual((len(flooder.responses), self.buffers.held), (1000, 0))


class ManyComputers(VirtualTestCase):
    def test_their_long_outputs_arrive_a_few_at_a_time_and_a_dead_one_holds_up_nobody(self):
        hosts = [self.computer(name, 0.01, output=15 * MB) for name in "abcdefgh"]
        for host in hosts:
            host.bandwidth = 5 * MB  # So some wait for longer than a computer may be silent.
        self.dispatch("least-outstanding")
        self.serve("front", self.dispatcher, "dispatcher")
        client, answers, most = Link(Wire(self.clock), self.connector("front"), "front"), [], 0
        for _ in hosts:
            self.call(answers, client)
        self.clock.advance(0.5)
        readers = [host.ends[0].other.protocol.reader for host in hosts]
        max(zip(readers, hosts, strict=True), key=lambda pair: pair[0].held)[1].kill()
        for _ in range(200):
            self.clock.advance(0.1)
            most = max(most, sum(reader.held for reader in readers))
        self.assertTrue(15 * MB < most < 32 * 2**20, most)
        self.assertEqual([response.code for response, _ in answers], [OK] * 8)
        self.assertEqual(self.dispatcher.retries, 1)


class TakingTurns(SynchronousTestCase):
    @quick
    @given(
        st.lists(
            st.tuples(st.sampled_from(["add", "add", "take", "recall"]), *[st.integers(0, 3)] * 2)
        )
    )
    def test_each_clients_bytes_leave_whole_and_in_order_unless_recalled(self, steps):
        backlog, added, taken = Backlog(), {client: {} for client in range(4)}, bytearray()
        for number, (step, client, length) in enumerate(steps):
            if step == "add":
                unit = bytes([client, number % 256])
                backlog.add(client, unit, unit * length, number)
                added[client][number] = unit * (1 + length)
            elif step == "take" and backlog.size:
                taken += b"".join(backlog.take())
            elif step == "recall" and backlog.recall(client, number - length):
                del added[client][number - length]
        while backlog.size:
            taken += b"".join(backlog.take())
        units = [taken[at : at + 2] for at in range(0, len(taken), 2)]
        for client, frames in added.items():
            self.assertEqual(
                b"".join(u for u in units if u[0] == client), b"".join(frames.values())
            )
        self.assertEqual(backlog.clients, 0)

    def test_clients_get_equal_bytes_whatever_their_frames(self):
        backlog, sent = Backlog(), {b"a": 0, b"b": 0}
        for _ in range(1000):
            backlog.add(1, b"a", bytes(999))
            backlog.add(2, b"b", bytes(9999))
        while sent[b"a"] < 500_000:
            head, tail = backlog.take()
            sent[head] += len(head) + len(tail)
        self.assertApproximates(sent[b"b"], 500_000, 10_000)

    def test_one_that_always_comes_back_starves_nobody(self):
        backlog = Backlog()
        backlog.add(1, b"long", bytes(1000))
        heads = []
        for _ in range(30):
            backlog.add(2, b"s" * 100)
            heads.append(backlog.take()[0])
        self.assertIn(b"long", heads[10:])
