"""Inputs that arrive in chunks, and the ends of a WebSocket's frames."""

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from websockets.frames import Frame, Opcode

from edged.calls import OK, Offer, Request, Response
from edged.calls.inflow import MAX_WINDOW, Inflow
from edged.calls.websocket import GOING_AWAY, ServerFrames
from edged.computer.core import Computer
from edged.computer.runner import Runner
from edged.telemetry.recorder import NullRecorder

quick = settings(max_examples=60, derandomize=True, deadline=None)
SIZES = st.lists(st.sampled_from([0, 1, 125, 126, 65_535, 65_536]), max_size=4)


def frame(opcode, payload):
    return Frame(opcode, payload).serialize(mask=False)


class Frames(SynchronousTestCase):
    @quick
    @given(SIZES, st.data())
    def test_our_close_comes_at_the_next_end_of_a_frame_and_nothing_follows(self, sizes, data):
        frames = [frame(Opcode.BINARY, b"\x88" * size) for size in sizes]
        whole = b"".join(frames)
        cut, at, later = sorted(data.draw(st.integers(0, len(whole))) for _ in range(3))
        watched = ServerFrames()
        sent = watched.feed(whole[:cut]) + watched.feed(whole[cut:at])
        sent += watched.close(GOING_AWAY, "bye")
        sent += watched.feed(whole[at:later]) + watched.feed(whole[later:])
        ends = (sum(map(len, frames[:count])) for count in range(len(frames) + 1))
        end = next(end for end in ends if end >= at)
        self.assertEqual(sent, whole[:end] + frame(Opcode.CLOSE, b"\x03\xe9bye"))

    def test_a_servers_own_close_is_not_followed_by_ours(self):
        watched, own = ServerFrames(), frame(Opcode.CLOSE, b"\x0f\xa0")
        sent = watched.feed(own[:3]) + watched.close(GOING_AWAY, "") + watched.feed(own[3:])
        self.assertEqual(sent, own)


class Flow(SynchronousTestCase):
    @quick
    @given(st.lists(st.integers(1, 2 * MAX_WINDOW), max_size=8))
    def test_a_reader_gets_all_in_order_and_never_more_than_a_window_ahead(self, sizes):
        inflow, got, unread = Inflow(None, float, lambda size: None), [], []
        chunks = [bytes([number]) * size for number, size in enumerate(sizes)]
        for chunk in chunks:
            inflow.write(chunk)
        inflow.end()
        inflow.read(unread.append)
        inflow.took()
        while unread:
            self.assertLessEqual(sum(map(len, unread)), MAX_WINDOW)
            got.append(unread.pop(0))
            inflow.took(len(got[-1]))
        self.assertEqual((b"".join(got), got.index(b"")), (b"".join(chunks), len(got) - 1))

    def test_an_input_that_is_given_up_never_looks_whole(self):
        inflow, got = Inflow(None, float, lambda size: None), []
        inflow.write(b"half")
        inflow.close()
        inflow.read(got.append)
        inflow.took()
        self.assertEqual(got, [])


class Admission(SynchronousTestCase):
    def test_open_websockets_are_not_taken_for_a_queue(self):
        class Server(Runner):
            offer, large_inputs = Offer("f", cores=1, workers=4096, http=True), "stream"

            def submit(self, job):
                job.started = True
                if job.request.inflow is None:
                    job.finish(Response(OK, service_time=0.5))

        computer, answers = Computer("c", clock := Clock(), NullRecorder()), []
        computer.put("f", Server())
        for _ in range(300):
            socket = Request("f", b"", 0, inflow=Inflow(None, float, print, is_websocket=True))
            for request in (Request("f", b"", 0), socket):
                computer.handle(request, answers.append)
            clock.advance(0.05)
        self.assertEqual([answer.code for answer in answers], [OK] * 300)
        self.assertEqual(computer.present, 300)
