"""On a fake clock: clients that hoard, dribble or flood, beside one that behaves."""

import gc
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

from edged.calls import Code
from edged.net.flow.front import LINGER, STALL_TIME
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Tokens
from edged.net.wire.connection import Wire
from edged.net.wire.framing import PREFIX
from edged.net.wire.link import Link
from tests.support.virtual import LATENCY, Stranger, VirtualTestCase
from tools.chaos.traffic import request_bytes

MB = 2**20


class RudeClients(VirtualTestCase):
    def start(self, seconds=0.001, output=0):
        self.computer("a", seconds, cores=1000, output=output)
        self.dispatch()
        self.front = self.serve("front", self.dispatcher, "dispatcher")
        self.server = self.front.server
        self.buffers = self.server.wire.buffers
        self.polite = Link(Wire(self.clock), self.connector("front"), "front")

    def stranger(self, data):
        stranger = self.plug(Stranger(), self.front)
        stranger.transport.write(data)
        return stranger

    def test_one_that_never_reads_is_held_back_and_then_dropped(self):
        self.start(output=100_000)
        hoarder = self.stranger(b"")
        hoarder.transport.pauseProducing()
        answers = self.load(5, 2 * STALL_TIME, handler=self.polite)
        for number in range(200):
            hoarder.transport.write(request_bytes(number, "work"))
            self.clock.advance(0.01)
        self.assertTrue(MB < self.buffers.unsent < 2 * MB, self.buffers.unsent)
        self.clock.advance(2 * STALL_TIME)
        self.assertEqual((self.buffers.unsent, len(self.server.sessions)), (0, 1))
        self.assertAllOk(answers)
        self.assertLess(max(delay for _, delay in answers), 0.01)

    def test_a_burst_of_calls_with_long_outputs_breaks_no_link_to_a_computer(self):
        self.start(seconds=0.1, output=MB)
        hoarder = self.stranger(b"".join(request_bytes(number, "work") for number in range(200)))
        hoarder.transport.pauseProducing()
        self.clock.advance(0.09)
        self.call(answers := [], self.polite)
        for _ in range(100):
            self.clock.advance(0.005)
            self.assertLessEqual(self.buffers.unsent, self.buffers.budget)
        self.assertAllOk(answers)

    def test_one_that_dribbles_is_told_why_and_dropped(self):
        self.start()
        dribbler = self.stranger(PREFIX.pack(10_000))
        for _ in range(int(2 * STALL_TIME + LINGER) + 1):
            dribbler.transport.write(b"\0")
            self.clock.advance(1)
        [response] = dribbler.responses
        self.assertEqual(response.code, Code.DEADLINE_EXCEEDED)
        self.assertEqual((self.buffers.held, self.server.sessions), (0, {}))

    def test_unfinished_frames_are_bounded_and_crowd_out_no_finished_one(self):
        self.start()
        hoarders = [self.stranger(PREFIX.pack(2 * MB) + bytes(MB)) for _ in range(80)]
        self.clock.advance(1)
        self.assertLessEqual(self.buffers.held, self.buffers.budget)
        self.assertEqual({r.code for h in hoarders for r in h.responses}, {Code.OVERLOADED})
        self.call(answers := [], self.polite, size=10 * MB)
        self.clock.advance(1)
        self.assertAllOk(answers)

    def test_unfinished_frames_and_unread_answers_have_a_bound_together(self):
        self.start(output=MB)
        hoarder = self.stranger(request_bytes(1, "work") * 45)
        hoarder.transport.pauseProducing()
        self.clock.advance(1)
        self.assertGreater(self.buffers.unsent, 40 * MB)
        for _ in range(45):
            self.stranger(PREFIX.pack(2 * MB) + bytes(MB))
        self.clock.advance(1)
        self.assertEqual(self.buffers.unsent, 0)  # It held more than the others together.
        self.assertGreater(self.buffers.held, 45 * MB)

    def test_answers_that_are_nearly_sent_do_not_keep_all_their_memory(self):
        self.start()

        def answer_many():
            for _ in range(50):
                reader = self.stranger(b"")
                reader.dataReceived = lambda data: None
                session = reader.transport.other.protocol
                session.send(b"head", bytes(4 * MB))
                while session.unsent > MB // 4:
                    self.clock.advance(LATENCY)
                reader.transport.pauseProducing()

        self.assertLess(self.growth(answer_many), 1.2 * self.buffers.budget)
        self.assertEqual(len(self.server.sessions), 50)

    def growth(self, action):
        """Bytes kept by `action`. tracemalloc sees every thread, such as the test runner's own."""

        def measure():
            gc.collect()
            tracemalloc.start(100)
            try:
                action()
                self.clock.advance(0.5)
                gc.collect()
                return tracemalloc.take_snapshot()
            finally:
                tracemalloc.stop()

        with ThreadPoolExecutor(1) as thread:  # A short stack is much quicker to record.
            snapshot = thread.submit(measure).result()
        ours = tracemalloc.Filter(True, __file__, all_frames=True)
        return sum(trace.size for trace in snapshot.filter_traces([ours]).traces)

    def test_growth_counts_this_thread_alone(self):
        kept = []
        other = threading.Thread(target=kept.extend, args=(map(bytes, [MB]),))
        self.assertLess(self.growth(lambda: (other.start(), other.join())), MB)
        self.assertGreater(self.growth(lambda: kept.append(bytes(MB))), MB)

    def test_padding_round_a_small_input_is_not_kept(self):
        self.start(seconds=20)
        frame = pb.Frame(request=pb.LambdaRequest(name="work", input=b"x"))
        frame.request.MergeFromString(b"\x7a\x80\x80\x40" + bytes(MB))  # An unknown field.

        def send():
            for _ in range(20):
                self.stranger(codec.control_frame(frame))

        self.assertLess(self.growth(send), MB)
        self.assertEqual(self.dispatcher.in_flight, 20)

    def test_made_up_names_grow_nothing(self):
        self.start()
        self.call([], self.polite)  # Connecting takes 15 kB once, which is no growth.
        self.clock.advance(0.5)

        def send():
            for number in range(5000):
                self.call([], self.polite, name=f"made-up-{number}", size=number)
                self.clock.advance(0.0001)

        self.assertLess(self.growth(send), 20_000)
        self.assertEqual(self.dispatcher.outcomes.failures, {Code.UNKNOWN_LAMBDA: 5000})

    def test_a_flood_of_status_requests_is_refused(self):
        self.start()
        flooder = self.stranger(codec.control_frame(pb.Frame(status_request=pb.Empty())) * 2000)
        self.clock.advance(0.1)
        self.assertEqual([response.code for response in flooder.responses], [Code.OVERLOADED])

    def test_idle_connections_make_room_for_a_new_one(self):
        self.start(seconds=5)
        self.server.max_connections = 5
        self.call(answers := [], self.polite)
        for _ in range(10):
            self.clock.advance(0.3)
            self.stranger(b"")
        latest = self.stranger(request_bytes(1, "work"))
        self.clock.advance(6)
        self.assertEqual(len(self.server.sessions), 5)
        self.assertAllOk(answers)
        self.assertEqual([response.code for response in latest.responses], [Code.OK])

    def test_a_stranger_without_a_token_gets_neither_memory_nor_time(self):
        self.front = self.serve("front", None, tokens=Tokens(client="secret"))
        strangers = [self.stranger(b""), self.stranger(PREFIX.pack(MB) + bytes(MB - 1))]
        self.clock.advance(0.1)
        self.assertEqual(self.front.server.wire.buffers.held, 0)
        self.clock.advance(STALL_TIME + LINGER)
        self.assertEqual([r.code for s in strangers for r in s.responses], [Code.UNAUTHORIZED] * 2)
        self.assertEqual(self.front.server.sessions, {})
