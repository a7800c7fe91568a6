import functools
import io
import json
import struct
import subprocess
import sys
import zlib
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import skimage.data
from PIL import ExifTags, Image, ImageOps
from twisted.trial.unittest import SkipTest, SynchronousTestCase, TestCase

from edged import BadInput
from edged.calls import Code
from edged.computer.config import load_config
from edged.errors import EdgedError
from edged.vision.detectors import detector
from edged.vision.pictures import WORKING_PIXELS, decode
from tests.support.lambdas import call, check, made, saved, started

FACES = Path(__file__).absolute().parents[3] / "shared/data/faces"
YUNET = "face_detection_yunet_2023mar.onnx"
CREW = [(123, 165, 62, 62), (259, 80, 61, 61), (401, 175, 57, 57)]
FACE = (177, 66, 95, 95)
EYES = [(10, 20, 29, 29), (56, 23, 28, 28)]  # Within the face.

cached_detector = functools.cache(detector)


def outside(name):
    if not (FACES / name).exists():
        raise SkipTest(f"../shared/data/faces/{name} is absent")
    return FACES / name


@functools.cache
def portrait():
    return Image.fromarray(skimage.data.astronaut()).crop((0, 0, 320, 240))


def face_crop():
    return portrait().crop((177, 66, 272, 161))


def encoded(image, form="PNG", **options):
    file = io.BytesIO()
    image.save(file, form, **options)
    return file.getvalue()


def claiming(width, height):
    """A tiny PNG whose header claims any size."""
    data = encoded(Image.new("L", (1, 1)))
    header = b"IHDR" + struct.pack("!II", width, height) + data[24:29]
    return data[:12] + header + struct.pack("!I", zlib.crc32(header)) + data[33:]


def overlap(a, b):
    width, height = (
        max(0, min(a[i] + a[i + 2], b[i] + b[i + 2]) - max(a[i], b[i])) for i in (0, 1)
    )
    return width * height / (a[2] * a[3] + b[2] * b[3] - width * height)


def assert_found(case, output, expected, note=None):
    rectangles = json.loads(output)["rectangles"]
    found = [(each["x"], each["y"], each["width"], each["height"]) for each in rectangles]
    case.assertEqual(len(found), len(expected), (note, found))
    for one, other in zip(found, expected, strict=True):
        case.assertGreater(overlap(one, other), 0.45, (note, found))


class Decoding(SynchronousTestCase):
    def test_every_form_shows_the_same_face(self):
        colour, grey = portrait(), portrait().convert("L")
        deep = np.asarray(colour).astype(np.uint16)[:, :, ::-1] * 257
        forms = {form: encoded(colour, form) for form in ("JPEG", "PNG", "WEBP", "BMP")} | {
            "grey": encoded(grey, "JPEG"),
            "progressive": encoded(colour, "JPEG", progressive=True),
            "cmyk": encoded(colour.convert("CMYK"), "JPEG"),
            "palette": encoded(colour.quantize()),
            "alpha": encoded(colour.convert("RGBA")),
            "grey and alpha": encoded(grey.convert("LA")),
            "16-bit grey": encoded(Image.fromarray(np.asarray(grey).astype(np.uint16) * 257)),
            "16-bit colour": cv2.imencode(".png", deep)[1].tobytes(),
            "damaged exif": encoded(colour, "JPEG", exif=b"Exif\0\0MM\0*\xff\xff\xff\xff"),
            "trailing bytes": encoded(colour, "JPEG") + b"a motion photo's video",
        }
        for name, data in forms.items():
            assert_found(self, cached_detector("faces", "")(data), [FACE], name)

    def test_every_orientation_is_as_a_viewer_shows_it(self):
        for form in ("JPEG", "PNG", "WEBP"):
            for orientation in range(1, 9):
                exif = Image.Exif()
                exif[ExifTags.Base.Orientation] = orientation
                data = encoded(face_crop().resize((30, 20)), form, exif=exif)
                shown = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
                picture = decode(data, "RGB")
                self.assertEqual((picture.width, picture.height), shown.size)
                np.testing.assert_array_equal(picture.pixels, np.asarray(shown))

    def test_what_is_transparent_is_not_seen(self):
        hidden = portrait().copy()
        hidden.putalpha(0)
        self.assertEqual(decode(encoded(hidden), "L").pixels.min(), 255)

    def test_a_large_rotated_picture_gives_rectangles_in_its_own_pixels(self):
        large = Image.new("L", (6400, 3200), 128)
        large.paste(portrait().convert("L").resize((2560, 1920)), (3000, 1000))
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = 6
        stored = large.transpose(Image.Transpose.ROTATE_90)
        for data in encoded(stored, "JPEG", exif=exif), encoded(large, "BMP"):
            self.assertLess(decode(data, "L").pixels.size, 1.01 * WORKING_PIXELS)
            assert_found(self, cached_detector("faces", "")(data), [(4416, 1528, 760, 760)])

    def test_a_200_megapixel_photograph_is_taken(self):
        picture = decode(encoded(Image.new("L", (16384, 12288), 90), "JPEG"), "L")
        self.assertEqual((picture.width, picture.pixels.shape), (16384, (1536, 2048)))

    def test_bad_input_names_its_cause(self):
        webp = encoded(face_crop(), "WEBP")
        cases = [
            (b"", "empty"),
            (b"hello", "not a JPEG, PNG, WebP or BMP"),
            (b"\0\0\0\x18ftypheic", "HEIC"),
            (claiming(16000, 16000), "16000 by 16000 pixels; the limit is 250,000,000"),
            (claiming(1, 100_000_000), "on a side"),
            (webp[:26] + struct.pack("<HH", 9000, 9000) + webp[30:], "64,000,000 pixels for WEBP"),
        ]
        for form in ("JPEG", "PNG", "WEBP", "BMP"):
            data = encoded(portrait(), form)
            cases.append((data[: len(data) // 2], "damaged"))
        for data, cause in cases:
            with self.assertRaisesRegex(BadInput, cause):
                decode(data, "L")


class Detection(SynchronousTestCase):
    model = ""

    def detect(self, kind, data):
        return cached_detector(kind, self.model)(data)

    def test_eyes_in_a_crop(self):
        assert_found(self, self.detect("eyes", encoded(face_crop())), EYES)

    def test_a_group_upright_and_on_its_side(self):
        for name in ("apollo11_crew.jpg", "apollo11_crew_exif6.jpg"):
            assert_found(self, self.detect("faces", outside(name).read_bytes()), CREW, name)

    def test_a_cat_or_a_speck_has_no_face(self):
        assert_found(self, self.detect("faces", encoded(Image.fromarray(skimage.data.cat()))), [])
        for kind in ("faces", "eyes"):
            for size in ((1, 1), (3000, 1)):
                assert_found(self, self.detect(kind, encoded(Image.new("L", size))), [])


class DetectionWithYuNet(Detection):
    def setUp(self):
        self.model = str(outside(YUNET))


class StartingUp(SynchronousTestCase):
    def test_a_missing_or_bad_model_is_named(self):
        path = saved(self, '[lambdas.f]\nkind = "faces"\nmodel = "net.onnx"')
        with self.assertRaisesRegex(EdgedError, r"lambdas\.f: .*net\.onnx is not a file"):
            check(load_config(path))
        path.with_name("net.onnx").write_text("version https://git-lfs")
        with self.assertRaisesRegex(EdgedError, "is not a YuNet model"):
            check(load_config(path))

    def test_an_opencv_without_cascades_is_named(self):
        with (
            mock.patch("cv2.data.haarcascades", "/nowhere"),
            self.assertRaisesRegex(EdgedError, "is missing; install opencv"),
        ):
            detector("eyes", "")
        with mock.patch.dict(vars(cv2)), self.assertRaisesRegex(EdgedError, "no Haar cascades"):
            del cv2.CascadeClassifier
            detector("faces", "")

    def test_the_daemon_imports_no_opencv_and_installs_no_reactor(self):
        script = (
            "import sys, edged.computer.tap;"
            "print({'cv2', 'twisted.internet.reactor'} & sys.modules.keys())"
        )
        self.assertEqual(subprocess.check_output([sys.executable, "-c", script]), b"set()\n")


class InWorkers(TestCase):
    async def test_faces_and_eyes_are_found_and_junk_is_refused(self):
        path = saved(self, '[lambdas.f]\nkind = "faces"\nworkers = 1\n[lambdas.e]\nkind = "eyes"')
        faces, eyes = started(self, path), started(self, path, "e")
        found = await call(faces, encoded(portrait().resize((640, 480))))
        assert_found(self, found.output, [[2 * side for side in FACE]])
        self.assertEqual((await call(eyes, b"hello")).code, Code.BAD_INPUT)
        assert_found(self, (await call(eyes, encoded(face_crop()))).output, EYES)

    def test_the_offer_states_the_limit(self):
        text = 'cores = 0.5\n[lambdas.f]\nkind = "faces"\nworkers = 3\nretry = false'
        offer = made(self, saved(self, text)).offer
        self.assertEqual((offer.cores, offer.workers, offer.retry), (0.5, 3, False))
