import contextlib
import struct

from google.protobuf.message import DecodeError
from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import Code, Request, Response
from edged.errors import EdgedError
from edged.net.wire import codec, payload
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.address import parse_address
from edged.net.wire.framing import FrameReader
from tests.support.logic import quick

ids = st.integers(0, 2**64 - 1)
payloads = st.builds(
    lambda unit, count: unit * count,
    st.binary(min_size=1, max_size=3),
    st.sampled_from([0, 1, codec.LONG - 1, codec.LONG, 100_000]),
)


def prefixed(body):
    return struct.pack(">I", len(body)) + body


class Framing(SynchronousTestCase):
    @quick
    @given(st.lists(st.binary(max_size=40)), st.lists(st.integers(1, 50), min_size=1))
    def test_any_cutting_of_the_stream_gives_the_same_frames(self, bodies, cuts):
        stream = b"".join(map(prefixed, bodies))
        reader, frames = FrameReader(), []
        while stream:
            cuts.append(cut := cuts.pop(0))
            frames += reader.feed(stream[:cut])
            stream = stream[cut:]
        self.assertEqual([bytes(frame) for frame in frames], bodies)
        self.assertEqual((reader.held, reader.missing), (0, 0))

    @quick
    @given(st.lists(st.binary(max_size=9), max_size=30), st.integers(1, 5), st.integers(0, 200))
    def test_batches_lose_nothing_and_are_no_longer_than_asked(self, bodies, batch, cut):
        stream, reader = b"".join(map(prefixed, bodies)), FrameReader()
        reader.batch = batch
        batches = [reader.feed(stream[:cut]), reader.feed(stream[cut:])]
        while reader.has_more:
            batches.append(reader.feed(b""))
        self.assertEqual([bytes(frame) for frames in batches for frame in frames], bodies)
        self.assertLessEqual(max(map(len, batches)), batch)
        self.assertEqual((reader.held, reader.missing), (0, 0))

    def test_frames_before_an_oversize_one_count_and_none_after(self):
        reader = FrameReader(limit=5)
        frames = reader.feed(prefixed(b"12345") + prefixed(b"123456") + prefixed(b"1"))
        self.assertEqual(([bytes(frame) for frame in frames], reader.oversize), ([b"12345"], 6))
        self.assertEqual(reader.feed(prefixed(b"1")), [])

    def test_claiming_a_long_frame_reserves_nothing(self):
        reader = FrameReader()
        reader.feed(struct.pack(">I", 16 * 2**20) + b"x")
        self.assertEqual((reader.held, reader.oversize), (5, 0))


class Codec(SynchronousTestCase):
    def body(self, parts):
        whole = b"".join(parts)
        self.assertEqual(struct.unpack(">I", whole[:4])[0], len(whole) - 4)
        return whole[4:]

    @quick
    @given(ids, st.text(max_size=9), payloads, st.integers(0, 2**63 - 1), st.booleans())
    def test_requests_agree_with_plain_protobuf(self, frame_id, name, data, call_id, dry):
        request = Request(name, data, len(data), call_id, 1.5, dry)
        message = pb.LambdaRequest(name=name, input=data, call_id=call_id, timeout_ms=1500, dry=dry)
        plain = pb.Frame(id=frame_id, request=message)
        ours = self.body(codec.request_frame(frame_id, request))
        self.assertTrue(pb.Frame.FromString(ours) == plain)  # A diff this long takes minutes.
        for encoded in (ours, plain.SerializeToString()):
            frame, apart = codec.decode(encoded)
            self.assertTrue(
                (frame.id, codec.read_request(frame.request, apart)) == (frame_id, request)
            )

    @quick
    @given(ids, payloads, st.sampled_from([Code.OK, Code.FAILED]))
    def test_responses_survive_the_trip(self, frame_id, data, code):
        cause = "" if code is Code.OK else "why"
        response = Response(
            code, data, len(data), "c", 0.5, 0.25, 0.125, 2.0, 3, 4.0, message=cause
        )
        frame, apart = codec.decode(self.body(codec.response_frame(frame_id, response)))
        self.assertTrue(
            (frame.id, codec.read_response(frame.response, apart)) == (frame_id, response)
        )

    def test_a_long_payload_is_not_copied(self):
        encoded = pb.Frame(id=1, request={"name": "x", "input": bytes(10**5)}).SerializeToString()
        frame, apart = codec.decode(encoded)
        _, tail = codec.request_frame(2, codec.read_request(frame.request, apart))
        self.assertIs(tail.obj, encoded)

    def test_a_short_timeout_does_not_become_the_default(self):
        for timeout, milliseconds in ((1e-9, 1), (1e30, 2**32 - 1)):
            body = self.body(codec.request_frame(1, Request("x", b"", 0, timeout=timeout)))
            self.assertEqual(pb.Frame.FromString(body).request.timeout_ms, milliseconds)

    @quick
    @given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 255)), max_size=3), st.binary())
    def test_stepping_round_the_payload_never_changes_a_frames_meaning(self, damage, extra):
        message = pb.LambdaRequest(name="name", input=b"payload", dry=True, timeout_ms=300)
        encoded = bytearray(pb.Frame(id=300, request=message).SerializeToString())
        for place, byte in damage:
            encoded[place % len(encoded)] = byte
        encoded = bytes(encoded) + extra
        rest, apart = payload.detach(encoded)
        ours = plain = None
        with contextlib.suppress(DecodeError):
            plain = pb.Frame.FromString(encoded)
        with contextlib.suppress(DecodeError):
            ours = pb.Frame.FromString(bytes(rest))
            if apart is not None and ours.HasField("request"):
                ours.request.input = bytes(apart)
            elif apart is not None:
                ours.response.output = bytes(apart)
        self.assertEqual(ours, plain)


class Addresses(SynchronousTestCase):
    def test_the_three_forms(self):
        for text, expected in {
            "10.0.0.1:80": ("10.0.0.1", 80),
            "edge-1.example:6475": ("edge-1.example", 6475),
            "[::1]:6475": ("::1", 6475),
            "tcp:6475:interface=127.0.0.1": ("", 0),
            "unix:/run/edged.sock": ("", 0),
        }.items():
            address = parse_address(text)
            self.assertEqual((address.host, address.port), expected)

    def test_anything_else_is_refused(self):
        for text in ("", "6475", "host", "host:", "host:65536", "::1:80", "[x]:80", "a b:1"):
            self.assertRaises(EdgedError, parse_address, text)
