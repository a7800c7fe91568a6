import gzip
import math
import subprocess
import sys
from pathlib import Path
from random import Random

import numpy as np
from twisted.trial.unittest import SkipTest

from edged.lab.milan import read_city
from edged.lab.milan.synthetic import MILAN
from tests.support.records import FolderTestCase

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = ROOT.parent / "shared" / "data" / "milan"
MIDNIGHT = 1383260400000  # In Rome, on 1 November 2013.
RAW = (
    f"7\t{MIDNIGHT}\t0\t0.5\t\t\t\t\n"
    f"7\t{MIDNIGHT}\t33\t\t\t\t\t2.5E-1\n"
    f"7\t{MIDNIGHT}\t39\t0.1\t0.2\t0.3\t0.4\t10.5\n"
    f"7\t{MIDNIGHT + 600_000}\t0\t0.5\n"
    f"10000\t{MIDNIGHT + 143 * 600_000}\t39\t\t\t\t\t3\n"
)
HEADER = "GridID,TimeInterval,countrycode,smsin,smsout,callin,callout,internet\n"


def tool(name, *words):
    command = [sys.executable, "-m", f"tools.{name}", *words]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


class FormTests(FolderTestCase):
    def read(self, content):
        path = self.folder / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_city(path)

    def test_raw(self):
        city = self.read(RAW)
        found = [city.activity(7, 0), city.activity(7, 1), city.activity(10000, 143)]
        self.assertEqual((found, city.cells), ([10.75, 0, 3], [7, 10000]))
        self.assertTrue(math.isnan(city.activity(7, 2)))

    def test_other_forms_give_the_same(self):
        commas = RAW.replace("\t", ",")
        expected = self.read(RAW).grid
        for content in [
            gzip.compress(RAW.encode()),
            RAW.replace("\n", "\r\n").encode("utf-16"),
            "Milan, 2013\n\n" + HEADER + "".join(reversed(commas.splitlines(keepends=True))),
            HEADER + commas.replace("\n", "\n" + HEADER, 1),
            (HEADER + commas).replace(",", ";").replace(".", ","),
            "internet,Square id,time\n10.75,7,1383260400\nNA,7,1383261000\n3,10000,1383346200\n",
            "cell,time,internet\n7,2013-10-31T23:00Z,10.75\n7,2013-11-01 00:10,0\n"
            "10000,2013-11-01 23:50:00+01:00,3\n",
            "cell,time,internet\n7,11/1/13 12:00 AM,10.75\n7,11/1/13 12:10 AM,0\n"
            "10000,11/1/13 11:50 PM,3\n",
        ]:
            np.testing.assert_array_equal(self.read(content).grid, expected)

    def test_hours_are_spread_over_slots(self):
        city = self.read("datetime,CellID,internet\n2013-11-01 02:00:00,5,60\n")
        self.assertEqual((city.slots, city.activity(5, 17)), (list(range(12, 18)), 10))
        self.assertIn("hourly", city.description)

    def test_days_are_averaged(self):
        city = self.read(RAW + f"7\t{MIDNIGHT + 86_400_000}\t39\t\t\t\t\t1.25\n")
        self.assertEqual((city.activity(7, 0), city.activity(10000, 143)), (6, 3))
        self.assertIn("the mean of 2 days", city.description)

    def test_summer_time(self):
        self.assertEqual(self.read("cell,time,internet\n1,2013-07-01T10:00Z,1\n").slots, [72])

    def test_refusals(self):
        header = "cell,time,internet\n"
        for content, cause in [
            ("", "not a Milan trace"),
            ("square_id,slot0,slot1\n1,2,3\n", "tools.convert_milan"),
            ("cell,time,sms\n", "one internet column"),
            (f"1,{MIDNIGHT},5\n", "column 8 holds no internet activity"),
            (header + "1,1.38327E+12,5\n", "a spreadsheet has rounded"),
            (header + "1,17,5\n", "not a Unix time"),
            (header + "1,noon,5\n", "line 2: 'noon' is not a time"),
            (header + "1,10:05,5\n", "not the start of a ten-minute slot"),
            (header + "10001,10:00,5\n", "not a cell"),
            (header + "1,10:00,-5\n", "negative"),
            (header + "1,10:00,5,25\n", "at most 3 fields"),
            (gzip.compress(RAW.encode())[:-10], "incomplete gzip"),
        ]:
            self.assertRefused(cause, self.read, content)

    def test_converter(self):
        wide, out = self.folder / "wide.csv", self.folder / "long.csv.gz"
        wide.write_text("square_id,slot0,slot1,slot2\n4,1.5,,3\n")
        self.assertEqual(tool("convert_milan", wide, out, "--start=23:50").returncode, 0)
        self.assertIn("File exists", tool("convert_milan", wide, out).stderr)
        city = read_city(out)
        self.assertEqual({slot: city.activity(4, slot) for slot in city.slots}, {143: 1.5, 1: 3})


class SampleTests(FolderTestCase):
    RAW = SAMPLES / "sms-call-internet-mi-2013-11-01.txt"
    SHUFFLED = SAMPLES / "26-cells-2013-11-01_shuffled_header.csv"
    SUMMED = SAMPLES / "six-cells-2013-11-01_internet_total.csv"
    GRID = SAMPLES / "full-grid-30-slots.csv.gz"

    def setUp(self):
        if not SAMPLES.is_dir():
            raise SkipTest("the excerpts of Telecom Italia's traces are not in ../shared/data")
        super().setUp()

    def test_daily_sums(self):
        sums = {1: 1507.0483, 10: 912.2801, 100: 2749.3796, 1000: 3823.8113}
        for city in map(read_city, (self.RAW, self.SHUFFLED)):
            for cell, expected in sums.items():
                self.assertClose(city.grid[cell - 1].sum(), expected, 1e-4)

    def test_summed(self):
        city = read_city(self.SUMMED)
        self.assertEqual((len(city.cells), len(city.slots)), (6, 144))
        self.assertClose(city.activity(4259, 1), 189.42267, 1e-5)

    def test_hourly_export(self):
        city = read_city(SAMPLES / "kaggle-excerpt-2013-11-01.csv")
        self.assertClose(city.activity(1, 3), (0.0261 + 57.7729) / 6)

    def test_converted_grid(self):
        tool("convert_milan", self.GRID, self.folder / "long.csv")
        city = read_city(self.folder / "long.csv")
        self.assertEqual((len(city.cells), city.activity(2, 109)), (10000, 12.9583))
        cells = city.drop(Random(1)).cells
        self.assertEqual(cells[-1] - cells[0], 202)

    def test_the_fit_gives_the_shipped_model(self):
        fit = tool("fit_milan", "--grid", self.GRID, "--days", self.SHUFFLED, self.SUMMED)
        self.assertEqual(fit.stdout.splitlines()[0], repr(MILAN))
