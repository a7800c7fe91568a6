"""`edged demo`."""

from PIL import Image

from edged.lab import Experiment
from tests.support.realtime import RealTimeTestCase
from tests.support.scenarios import column, edged, small

FACE_COLOUR, EYE_COLOUR = (0x00, 0xE0, 0x40), (0xFF, 0xD0, 0x00)


class DemoTests(RealTimeTestCase):
    def test_the_demo_replaces_an_earlier_one_and_reports(self):
        out = self.folder / "edged-demo"
        Experiment(small({"name": "demo"})).run(out)
        demo = self.command("demo")
        self.assertSucceeds(demo)
        for words in "1 face and 2 eyes", "p99", "OK/s", "share", "latency mean", "processing mean":
            self.assertIn(words, demo.out)
        self.assertRegex(demo.out, r"shout is at version \w+ on computer\n.*call shout\nHELLO\n")
        plots = "delay", "load", "share", "estimates", "timeline", "topology"
        pictures = {f"{name}.png" for name in (*plots, "detections")}
        self.assertEqual({file.name for file in out.iterdir()}, pictures | {"results.db"})
        self.assertEqual(
            column(out / "results.db", "SELECT DISTINCT lambda_name FROM calls ORDER BY 1"),
            ["ar", "eyes_detection", "face_detection"],
        )
        with Image.open(out / "detections.png") as picture:
            for colour, area in [
                (FACE_COLOUR, (165, 55, 285, 175)),
                (EYE_COLOUR, (180, 80, 222, 125)),
                (EYE_COLOUR, (226, 80, 270, 125)),
            ]:
                self.assertIn(colour, [c for _, c in picture.crop(area).getcolors(2**24)])

    def test_other_results_are_not_replaced(self):
        database = self.simulate(small())
        before = database.read_bytes()
        status, _, errors = edged("demo", "--out", database.parent)
        self.assertEqual((status, database.read_bytes()), (1, before))
        self.assertIn("is not from the demo", errors)

    def test_a_users_picture_is_not_replaced(self):
        picture = self.write("load.png", "mine")
        status, _, errors = edged("demo", "--out", self.folder)
        self.assertEqual((status, picture.read_text()), (1, "mine"))
        self.assertIn("did not make it", errors)
