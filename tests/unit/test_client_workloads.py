import asyncio
import io
import itertools
import json
import math
import statistics
from random import Random
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Response
from edged.calls.arrivals import gaps
from edged.cli.call.detection import detect
from edged.cli.call.histogram import Histogram
from edged.cli.call.load_generator import Generator, Load
from edged.errors import EdgedError
from edged.telemetry import tables
from edged.telemetry.recorder import MemoryRecorder
from edged.vision.faces import Rectangle, crop, read_rectangles
from tests.support.logic import ScriptedComputer, quick, run_until


def named(rows):
    return [dict(zip(tables.calls.columns.keys(), row, strict=True)) for row in rows]


class Arrivals(SynchronousTestCase):
    def test_each_kind_has_its_mean_and_spread(self):
        for kind, deviation in {"poisson": 0.5, "uniform": 12**-0.5, "periodic": 0}.items():
            sample = list(itertools.islice(gaps(kind, 0.5, Random(1)), 20_000))
            self.assertApproximates(statistics.fmean(sample), 0.5, 0.01)
            self.assertApproximates(statistics.pstdev(sample), deviation, 0.01)


class Percentiles(SynchronousTestCase):
    @quick
    @given(st.lists(st.floats(1e-6, 1e3), min_size=1), st.integers(0, 5), st.integers(1, 100))
    def test_they_agree_with_sorting(self, delays, failures, percent):
        histogram = Histogram()
        for delay in delays:
            histogram.add(Response(OK), delay)
        for _ in range(failures):
            histogram.add(Response(Code.FAILED), 0.0)
        for with_failures in (False, True):
            ordered = sorted(delays) + [math.inf] * failures * with_failures
            exact = ordered[-(-len(ordered) * percent // 100) - 1]
            found = histogram.percentile(percent, with_failures)
            self.assertTrue(math.isclose(found, exact, rel_tol=0.00051), (found, exact))


class Generating(SynchronousTestCase):
    def start(self, delay=0.01, code=OK, inputs=(b"x",), **fields):
        self.clock, self.rows, self.ends = Clock(), [], []
        computer = ScriptedComputer(self.clock, "c", delay, code)
        load = Load("work", inputs, **fields)
        self.generator = Generator(load, computer, self.clock, self.rows.append, "me")
        self.generator.start(lambda: self.ends.append(self.clock.seconds()))

    def finish(self):
        run_until(self.clock, 1000)
        self.assertEqual((len(self.ends), self.generator.in_flight), (1, 0))
        return named(self.rows)

    def test_an_open_loop_keeps_its_rate_however_slow_the_answers(self):
        self.start(5, arrivals="periodic", rate=10, duration=3, in_flight=100)
        rows = self.finish()
        self.assertEqual([round(row["time"], 6) for row in rows], [n / 10 for n in range(30)])
        self.assertEqual((self.generator.late, len({row["call_id"] for row in rows})), (0, 30))

    def test_a_stall_of_the_generator_counts_in_the_delays(self):
        self.start(arrivals="periodic", rate=10, calls=10, in_flight=100)
        self.clock.advance(0.55)
        delays = [round(row["delay"], 6) for row in self.finish()]
        self.assertEqual(delays[1:7], [0.46, 0.36, 0.26, 0.16, 0.06, 0.01])
        self.assertEqual(self.generator.late, 5)

    def test_calls_wait_for_room_and_those_never_sent_are_counted(self):
        self.start(0.6, arrivals="periodic", rate=10, duration=2, in_flight=1)
        delays = [round(row["delay"], 6) for row in self.finish()]
        self.assertEqual(delays[:3], [0.6, 1.1, 1.6])
        self.assertTrue(self.generator.hit_limit)
        self.assertApproximates(len(delays) + self.generator.unsent, 20, 1)

    def test_a_closed_loop_pauses_after_each_answer(self):
        self.start(0.1, in_flight=3, pause=0.15, duration=1, warm_up=0.4)
        times = [round(row["time"], 6) for row in self.finish()]
        self.assertEqual(times, sorted([0, 0.25, 0.5, 0.75] * 3))
        self.assertEqual(self.generator.histogram.ok, 6)

    def test_answers_that_come_at_once_neither_recurse_nor_spin(self):
        self.start(None, calls=5000)
        self.assertEqual(len(self.finish()), 5000)
        self.start(None, Code.UNAVAILABLE, duration=1)
        self.assertEqual(len(self.finish()), 100)

    def test_a_seed_gives_the_same_arrivals_whatever_the_inputs(self):
        def times(seed, *inputs):
            self.start(inputs=inputs, arrivals="poisson", rate=9, calls=40, in_flight=99, seed=seed)
            rows = self.finish()
            self.assertEqual({row["input_size"] for row in rows}, set(map(len, inputs)))
            return [row["time"] for row in rows]

        self.assertEqual(times(1, b"x"), times(1, b"x", b"yy"))
        self.assertNotEqual(times(1, b"x"), times(2, b"x"))

    def test_stopping_waits_for_the_calls_in_flight(self):
        self.start(2, arrivals="periodic", rate=1, in_flight=9)
        run_until(self.clock, 1.5)
        self.generator.stop()
        self.assertEqual((len(self.finish()), self.ends, self.generator.unsent), (2, [3], 0))


def picture_on_its_side(size, red):
    """Stored turned, with the EXIF tag that makes a viewer show a red square at `red`."""
    image = Image.new("RGB", size, "white")
    image.paste("red", (red.x, red.y, red.x + red.width, red.y + red.height))
    exif, encoded = Image.Exif(), io.BytesIO()
    exif[ExifTags.Base.Orientation] = 6
    image.transpose(Image.Transpose.ROTATE_90).save(encoded, "JPEG", exif=exif)
    return encoded.getvalue()


def output(*rectangles):
    return json.dumps({"rectangles": [r._asdict() for r in rectangles]}).encode()


class Detecting(SynchronousTestCase):
    faces = Rectangle(100, 20, 40, 40), Rectangle(10, 50, 30, 30)

    def setUp(self):
        self.clock, self.recorder = Clock(), MemoryRecorder()
        self.picture = picture_on_its_side((160, 100), self.faces[0])
        eye = Response(OK, output(Rectangle(5, 6, 7, 8)))
        self.script = [(1, Response(OK, output(*self.faces))), (3, eye), (2, eye)]
        self.requests = []

    def handle(self, request, reply):
        self.requests.append(request)
        delay, response = self.script.pop(0)
        return self.clock.callLater(delay, reply, response)

    def start(self):
        record = self.recorder.sink("calls")
        core = SimpleNamespace(handler=self, clock=self.clock, record=record, name="me")
        return asyncio.create_task(detect(core, self.picture, "faces", "eyes"))

    async def settle(self):
        for _ in range(10):
            await asyncio.sleep(0)

    async def detect(self):
        task = self.start()
        while not task.done():
            if self.clock.getDelayedCalls():
                self.clock.advance(1)
            await self.settle()
        return task.result()

    def test_eyes_are_sought_in_all_faces_at_once_and_mapped_back(self):
        found = asyncio.run(self.detect())
        self.assertEqual((found.code, found.delay), (OK, 4))
        self.assertEqual([f.eyes for f in found.faces], [((105, 26, 7, 8),), ((15, 56, 7, 8),)])
        first_crop = Image.open(io.BytesIO(self.requests[1].input))
        self.assertEqual(first_crop.size, (40, 40))
        self.assertLess(first_crop.getpixel((20, 20))[1], 30)
        rows = named(self.recorder.rows["calls"])
        self.assertEqual([row["job_id"] for row in rows], [rows[0]["call_id"]] * 3)
        self.assertEqual(len({row["call_id"] for row in rows}), 3)

    def test_one_failure_fails_the_job_at_its_last_reply(self):
        self.script[2] = 2, Response(Code.OVERLOADED, message="full")
        found = asyncio.run(self.detect())
        self.assertEqual((found.code, found.message, found.delay), (Code.OVERLOADED, "full", 4))

    def test_a_cancelled_job_cancels_its_call_and_sends_nothing_more(self):
        async def cancel_after(seconds):
            task = self.start()
            await self.settle()
            self.clock.advance(seconds)
            await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])

        for seconds in (0, 1):  # Before the faces are found, and just after.
            self.setUp()
            asyncio.run(cancel_after(seconds))
            self.assertEqual((len(self.requests), self.clock.getDelayedCalls()), (1, []))

    def test_a_huge_picture_is_cropped_reduced_and_mapped_back_whole(self):
        face = Rectangle(3000, 1000, 800, 800)
        [part] = crop(picture_on_its_side((4800, 3000), face), (face,))
        image = Image.open(io.BytesIO(part.data))
        self.assertLess(image.width, 500)
        self.assertLess(image.getpixel((9, 9))[1], 30)
        for found, true in zip(part.in_picture(Rectangle(0, 0, *image.size)), face, strict=True):
            self.assertApproximates(found, true, 3)

    def test_rectangles_beyond_the_picture_are_clipped(self):
        parts = crop(self.picture, (Rectangle(-5, 90, 20, 50), Rectangle(999, 999, -1, 0)))
        self.assertEqual([part.place for part in parts], [(0, 90, 15, 10), (159, 99, 1, 1)])

    def test_output_that_is_no_list_of_rectangles_is_named(self):
        huge = output(Rectangle(10**400, 0, 0, 0))
        for bad in (b"", b"\xff", b"[]", b'{"rectangles": [{"x": 1}]}', b"[" * 10**5, huge):
            with self.assertRaises(EdgedError):
                read_rectangles(bad)
