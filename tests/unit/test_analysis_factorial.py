"""The expected figures are those of the examples in chapters 17 and 18 of Jain's book."""

import itertools
import json
import random

from edged.analysis.design import read_design
from edged.analysis.factorial import analyse
from tests.support.records import FolderTestCase

MEMORY_AND_CACHE = {
    (0, 0): (15, 18, 12),
    (1, 0): (45, 48, 51),
    (0, 1): (25, 28, 19),
    (1, 1): (75, 75, 81),
}


def study(a=(-1, 1), b=(-1, 1), separator=",", scale=1):
    rows = [
        (a[high_a], b[high_b], y * scale)
        for (high_a, high_b), responses in MEMORY_AND_CACHE.items()
        for y in responses
    ]
    random.Random(1).shuffle(rows)
    return "".join(separator.join(map(str, row)) + "\n" for row in [("A", "B", "y"), *rows])


class FactorialTests(FolderTestCase):
    def file(self, text, name="design.csv", encoding="utf-8"):
        (self.folder / name).write_bytes(text.encode(encoding))
        return self.folder / name

    def effects(self, path, metric="y", factors=None):
        analysis = analyse(read_design(path, metric, factors))
        return [round(each.effect, 9) for each in analysis.effects.values()]

    def json(self, text, *options):
        _, output, _ = self.edged("factorial", self.file(text), "--metric=y", "--json", *options)
        return json.loads(output, parse_constant=self.fail)

    def test_replicated_example(self):
        result = self.json(study(), "--confidence", "0.9")
        expected = {
            "mean": (41, 39.08, 42.91, None),
            "A": (21.5, 19.58, 23.41, 0.7888),
            "B": (9.5, 7.58, 11.41, 0.1540),
            "A*B": (5, 3.08, 6.91, 0.0427),
        }
        self.assertEqual(list(result["effects"]), list(expected))
        for name, (effect, low, high, share) in expected.items():
            found = result["effects"][name]
            self.assertClose(found["effect"], effect)
            self.assertClose(found["low"], low, 0.01)
            self.assertClose(found["high"], high, 0.01)
            self.assertEqual(found["share"] and round(found["share"], 4), share)
        self.assertClose(result["unexplained"], 102 / 7032)

    def test_three_factors_without_replication(self):
        responses = [14, 22, 10, 34, 46, 58, 50, 86]
        signs = itertools.product((-1, 1), repeat=3)
        rows = [f"{a},{b},{c},{y}\n" for (c, b, a), y in zip(signs, responses, strict=True)]
        result = self.json("A,B,C,y\n" + "".join(rows), "--plots", self.folder)
        effects = {name: each["effect"] for name, each in result["effects"].items()}
        expected = {"mean": 40, "A": 10, "B": 5, "C": 20, "A*B": 5, "A*C": 2, "B*C": 3, "A*B*C": 1}
        self.assertEqual(effects, expected)
        self.assertClose(result["effects"]["C"]["share"], 3200 / 4512)
        self.assertEqual((result["effects"]["C"]["low"], result["unexplained"]), (None, None))
        self.assertEqual(sorted(f.stem for f in self.folder.glob("*.png")), ["effects", "qq"])

    def test_table_and_plots(self):
        options = "--metric=y", "--confidence=0.9", "--plots", self.folder
        _, text, _ = self.edged("factorial", self.file(study()), *options)
        lines = [" ".join(line.split()) for line in text.splitlines()]
        self.assertIn("A 21.5 19.583 23.417 78.88% yes", lines)
        self.assertIn("unexplained 1.45%", lines)
        self.assertEqual(len(list(self.folder.glob("*.png"))), 3)

    def test_logarithm_makes_a_product_a_sum(self):
        effects = self.json("A,B,y\n0,0,1\n1,0,100\n0,1,10\n1,1,1000\n", "--log")["effects"]
        self.assertEqual([each["effect"] for each in effects.values()], [1.5, 1, 0.5, 0])

    def test_no_variation(self):
        result = self.json("A,y\n" + "0,0.1\n1,0.1\n" * 3)
        self.assertEqual((result["effects"]["A"]["share"], result["unexplained"]), (None, None))

    def test_which_level_is_high(self):
        for levels in [
            ("low", "high"),
            ("No", "YES"),
            ("-", "+"),
            ("-1", "+1"),
            (9, 10),
            ("500 ms", "2 s"),
            ("64 MB", "1 GB"),
            ("est", "rr"),
        ]:
            self.assertEqual(self.effects(self.file(study(a=levels))), [41, 21.5, 9.5, 5], levels)

    def test_one_level_in_two_spellings(self):
        path = self.file("A,y\ncaf\u00e9,1\nCafe\u0301,1\ntea,3\ntea,3\n")
        self.assertEqual(self.effects(path), [2, 1])

    def test_as_a_european_spreadsheet_saves_it(self):
        text = study(separator=";", scale=0.5).replace(".", ",")
        saved = f"My study;;\n\n{text};;\n".replace("\n", "\r\n")
        self.assertEqual(
            self.effects(self.file(saved, encoding="utf-16")), [20.5, 10.75, 4.75, 2.5]
        )

    def test_campaign(self):
        _, *rows = study(a=("100", "10"), b=("rr", "est")).splitlines()
        lines = [f"{n},{n % 3},{n},{row},{n}\n" for n, row in enumerate(rows)]
        path = self.file("run,replication,seed,A,B,y,other\n" + "".join(lines), "results.csv")
        self.assertEqual(self.effects(path, factors=["A", "B"]), [41, -21.5, -9.5, 5])
        self.file(json.dumps({"factors": {"A": [100.0, 10], "B": ["rr", "est"]}}), "campaign.json")
        self.assertEqual(self.effects(path), [41, 21.5, 9.5, 5])
        self.assertEqual(self.effects(self.folder), [41, 21.5, 9.5, 5])

    def test_refusals(self):
        for text, cause in [
            ("", "is empty"),
            ("A,y\n", "no runs"),
            ("A,yy\n1,2\n", "did you mean 'yy'?"),
            ("A,B,y\n0,0,1\n0,1,1\n1,0,1\n", "none has A=1, B=1"),
            (study() + "1,-1,50\n", "A=1, B=-1 has 4 where others have 3"),
            (study() + "0,1,50\n", "'A' has 3"),
            (study() + "1,1,inf\n", "line 14: y is inf"),
            (study() + "1,1,n/a\n", "'n/a' is not a number"),
            (study() + "1,1,2,5\n", "4 cells under 3 headings"),
            (study().replace("B", "A"), "2 columns are named 'A'"),
            (study().replace("B", "mean"), "mistaken for an effect"),
        ]:
            self.assertRefused(cause, read_design, self.file(text), "y")
