import base64
import csv
import json
import re
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

from edged.analysis import plots, summarise
from edged.analysis.figures import save
from tests.support.records import FolderTestCase, small_run

TOOLS = Path(__file__).resolve().parents[2] / "tools"
ODD_NAME = "=<b>$\\x$\x1b[2J"


class ReportTests(FolderTestCase):
    def setUp(self):
        super().setUp()
        self.path = self.database(**small_run(fast=ODD_NAME))

    def test_table(self):
        status, text, _ = self.edged("report", self.path, "--by", "workload")
        lines = [" ".join(line.split()) for line in text.splitlines()]
        self.assertEqual(status, 0)
        self.assertIn("all 105 5 10.0 50.5 50.5 90.1 99.0 100.0 94.6 inf", lines)
        self.assertIn("slow 25.0% 20.0% 20.0%", lines)
        self.assertIn("tagged 10 0.000 0.000 2.00 2.00", lines)
        self.assertIn("Warning: the host could not keep up", lines)
        self.assertIn("Failed: 5 OVERLOADED", lines)
        self.assertNotIn("\x1b", text)

    def test_json_is_strict(self):
        _, text, _ = self.edged("report", self.path, "--json", "--by=computer", "--warm-up=2000 ms")
        document = json.loads(text, parse_constant=self.fail)
        self.assertEqual(document["total"]["p99_all"], "inf")
        self.assertIsNone(document["groups"][""]["p50"])
        self.assertEqual(document["computers"][ODD_NAME]["share"], 0.75)

    def test_csv(self):
        _, text, errors = self.edged("report", self.path, "--format", "csv", "--by", "computer")
        _, odd, slow, total = csv.DictReader(text.splitlines())
        self.assertTrue(odd["name"].startswith("'="))
        self.assertEqual((slow["p50"], slow["share"], slow["load"]), ("0.088", "0.25", "0.2"))
        self.assertEqual((total["group"], total["calls"]), ("all", "105"))
        self.assertIn("could not keep up", errors)

    def test_page(self):
        page = self.folder / "new" / "report.html"
        self.assertEqual(self.edged("report", self.path, "--html", page)[0], 0)
        html = page.read_text()
        self.assertIn("=&lt;b&gt;", html)
        self.assertNotIn("<b>", html)
        sources = re.findall(r'(?:src|href)="([^"]*)"', html)
        self.assertEqual([s.split(",")[0] for s in sources], ["data:image/svg+xml;base64"] * 6)
        drawn = [ElementTree.fromstring(base64.b64decode(s.split(",")[1])) for s in sources]
        self.assertIn("=<b>$\\x$\\x1b[2J", drawn[-1].itertext())

    def test_plots(self):
        self.assertEqual(self.edged("report", self.path, "--plots", self.folder / "plots")[0], 0)
        names = sorted(file.name for file in (self.folder / "plots").iterdir())
        kinds = ["delay", "estimates", "load", "share", "timeline", "topology"]
        self.assertEqual(names, [f"{kind}.{form}" for kind in kinds for form in ("pdf", "png")])
        for kind in kinds:
            pdf = (self.folder / "plots" / f"{kind}.pdf").read_bytes()
            self.assertEqual((b"/Type3" in pdf, b"/FontFile2" in pdf), (False, True))
            self.assertIn(b"/MediaBox [ 0 0 244.8 ", pdf)

    def test_tables(self):
        self.assertEqual(self.edged("report", self.path, "--tables", self.folder)[0], 0)
        _, odd, slow = csv.reader((self.folder / "computers.csv").read_text().splitlines())
        self.assertEqual((odd[0][:2], slow), ("'=", ["slow", "25.0%", "20.0%", "20.0%"]))
        latex = (self.folder / "computers.tex").read_text()
        self.assertIn(r"slow & 25.0\% & 20.0\% & 20.0\% \\", latex)
        self.assertIn(r"=\textless{}b\textgreater{}\$\textbackslash{}x\$", latex)
        (self.folder / "delays.tex").unlink()
        self.assertIn(
            "did not make it", self.edged("report", self.path, "--tables", self.folder)[2]
        )

    def test_the_example_queries_come_with_the_package(self):
        self.assertIn("slowest_calls", self.edged("queries")[1])
        self.assertIn("SELECT", self.edged("queries", "throughput")[1])
        rows = list(csv.DictReader(self.edged("queries", "throughput", self.path)[1].splitlines()))
        self.assertEqual(sum(int(row["failed"]) for row in rows), 5)

    def test_the_labels_of_shares_do_not_touch(self):
        summary = replace(summarise(self.path), shares={"a": 0.36, "b": 0.32, "c": 0.32})
        figure = plots.computer_shares(summary)
        figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in figure.axes[0].get_xticklabels()]
        self.assertGreater(min(right.x0 - left.x1 for left, right in pairwise(boxes)), 5)

    def test_a_series_with_no_answer_keeps_its_place_in_the_legend(self):
        good = (*summarise(self.path).total.calls.curve, 105)
        figure = plots.distributions({"lost": (good[0][:0], good[1][:0], 9), "good": good})
        labels = [text.get_text() for text in figure.legends[0].get_texts()]
        self.assertEqual(labels, ["lost (none OK)", "good"])

    def test_failures_keep_the_cdf_below_one(self):
        delays, shares = plots.delay_cdf(summarise(self.path)).axes[0].lines[0].get_data()
        self.assertEqual((delays[-1], shares[-1]), (100, 100 / 105))

    def test_only_our_own_files_are_replaced(self):
        before = self.path.read_bytes()
        status, _, errors = self.edged("report", self.path, "--html", self.path)
        self.assertEqual((status, self.path.read_bytes()), (1, before))
        self.assertIn("edged did not make it", errors)
        figure = plots.computer_shares(summarise(self.path))
        for name in ("a.png", "a.svg", "a.pdf"):
            save(figure, save(figure, self.folder / name))
        (self.folder / "a.png").write_bytes(b"a photograph")
        self.assertRefused("did not make it", save, figure, self.folder / "a.png")

    def test_empty_database(self):
        page = self.folder / "report.html"
        status, text, _ = self.edged("report", self.database("empty.db"), "--html", page)
        self.assertEqual((status, text), (0, "No calls in 0.0 s\n"))
        self.assertIn("No calls", page.read_text())

    def test_faults_are_one_line(self):
        for words, cause in [
            ([self.folder / "absent.db"], "no such file"),
            ([__file__], "not an edged database"),
            ([self.path, "--warm-up", "soon"], "--warm-up: 'soon' is not a duration"),
            ([self.path, "--plots", self.path], "name a folder"),
        ]:
            status, _, errors = self.edged("report", *words)
            self.assertEqual((status, errors.count("\n")), (1, 1))
            self.assertIn(cause, errors)

    def test_scripts(self):
        for name in ("delay", "load", "share", "estimates"):
            command = [sys.executable, TOOLS / f"plot_{name}.py", self.path]
            subprocess.run(command, cwd=self.folder, check=True, capture_output=True)
            self.assertEqual((self.folder / f"{name}.png").read_bytes()[:4], b"\x89PNG")

    def test_benchmark(self):
        script = TOOLS / "bench" / "report.py"
        command = [sys.executable, script, "--calls=3000", "--jobs", "--by=client"]
        self.assertIn("client: 3,000 calls", subprocess.check_output(command, text=True))
