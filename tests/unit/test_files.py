import gzip
import math

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.errors import EdgedError
from edged.files import text, units
from edged.files.numerals import parse_number
from edged.files.settings import as_integer, parse_toml
from edged.files.tabular import read_rows
from edged.files.text import read_text
from tests.support.lambdas import saved, scratch_folder

quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)
finite = st.floats(allow_nan=False, allow_infinity=False)


class Text(SynchronousTestCase):
    def test_every_encoding_and_line_end_gives_the_same_text(self):
        clean = "# caf\u00e9 \U0001f600\na = 1\n"
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
            for mark in ("", "\ufeff"):
                for end in ("\n", "\r\n", "\r"):
                    data = (mark + clean.replace("\n", end)).encode(encoding)
                    for content in (data, gzip.compress(data)):
                        self.assertEqual(read_text(saved(self, content)), clean, content)

    def test_what_cannot_be_read_names_its_cause(self):
        for content, cause in [
            (
                "a\n# caf\u00e9\n".encode("cp1252"),
                "line 2: the byte 0xE9 .* save the file as UTF-8",
            ),
            (b"SQLite format 3\0", "line 1: .* not text"),
            (gzip.compress(b"abc" * 99)[:-9], "incomplete gzip"),
            ("abc".encode("utf-16")[:-1], "begins as UTF-16"),
            (gzip.compress(b"a" * text.MAX_LINE, 1), "line 1: longer than"),
        ]:
            with self.assertRaisesRegex(EdgedError, cause):
                read_text(saved(self, content))
        with self.assertRaisesRegex(EdgedError, "absent: No such file"):
            read_text(scratch_folder(self) / "absent")


class Numbers(SynchronousTestCase):
    @quick
    @given(finite)
    def test_either_decimal_mark_round_trips(self, value):
        for mark in ".,":
            self.assertEqual(parse_number(repr(value).replace(".", mark), mark), value)

    def test_thousands_are_understood(self):
        for form in (
            "1,234.5",
            "1.234,5",
            "1\u00a0234,5",
            "1'234.5",
            "1_234.5",
            "1,2345E3",
            "\uff11234\uff0e5",
        ):
            self.assertEqual(parse_number(form), 1234.5, form)

    def test_nonsense_is_refused(self):
        for form in ("", "-", ".", "nan", "inf", "1e999", "1,2,3", "12 34", "0x10", "1,234"):
            self.assertRaises(EdgedError, parse_number, form)

    def test_units(self):
        for parse, value, forms in [
            (
                units.duration,
                1e-4,
                ["100 us", "100\u00b5s", "0,1 ms", "1e-4", 1e-4, " .1\u00a0ms "],
            ),
            (units.duration, 90, ["1.5 min", "90 S", 90]),
            (units.size, 8 * 10**9, ["8 GB", "8G", "8,000,000,000", 8e9]),
            (units.size, 2**24, ["16 MiB", "16mib"]),
            (units.rate, 25e6, ["25 Mb/s", "25Mbps", "25 Mbit/s", "25mbit", "3.125 MB/s"]),
        ]:
            self.assertEqual([parse(form) for form in forms], [value] * len(forms))

    def test_bad_quantities_are_refused(self):
        for parse in (units.duration, units.size, units.rate):
            for value in (math.nan, math.inf, -1, "-1", True, None, "", "5 cubits", 10**400, [1]):
                self.assertRaises(EdgedError, parse, value)
        with self.assertRaisesRegex(EdgedError, "could be 1.5 or 1500"):
            units.duration("1,500 ms")
        with self.assertRaisesRegex(EdgedError, "in bits"):
            units.size("8 Gb")


class Tables(SynchronousTestCase):
    def numbers(self, content):
        rows = read_rows(saved(self, content))
        return [[row.number(i) for i in range(len(row.cells))] for row in rows if row.is_number(0)]

    def test_every_dialect_gives_the_same_numbers(self):
        for content in [
            "a,b\n1,0.5\n2,1.234\n",
            "a;b\r\n1;0,5\r\n2;1,234",
            "a\tb\n1\t0,5\n2\t1,234\n",
            "1;0,5\n2;1,234\n",
            "sep=;\na;b\n1;0.5\n2;1.234\n",
            '"a;x","b"\n"1", "0,5"\n"2", "1,234"\n',
            "A title, with a comma\n\n a ; b ;;\n;;\n 1 ; 0,5 ;;\n\n2;1,234;;\n",
        ]:
            self.assertEqual(self.numbers(content), [[1, 0.5], [2, 1.234]], content)

    @quick
    @given(st.lists(st.tuples(finite, finite), max_size=5), st.sampled_from([",.", ";,", "\t,"]))
    def test_numbers_round_trip(self, rows, dialect):
        delimiter, mark = dialect
        rows = [[0.5, 1.0], *map(list, rows)]
        content = "\n".join(delimiter.join(map(repr, row)) for row in rows)
        self.assertEqual(self.numbers(content.replace(".", mark)), rows)

    def test_what_is_ambiguous_or_wrong_names_its_place(self):
        for content, cause in [
            ("a;b\n\n1;1,234\n", "file, line 3: column 2: '1,234' could be 1.234 or 1234"),
            ("a;b\n1;0,5\n2;1.234\n", "line 3: column 2: '1.234' could be"),
            ('"a\nb",c\n1,nan\n', "line 3: column 2: 'nan' is not a number"),
            ("1,,2\n", "line 1: column 2 is empty"),
            ('a,b\n1,2\n"3,4\n5,6\n', "line 3: .*quote"),
        ]:
            with self.assertRaisesRegex(EdgedError, cause):
                self.numbers(content)


class Settings(SynchronousTestCase):
    def test_arrays_and_their_places(self):
        top = parse_toml("one = 3\n[[links]]\n[[links]]\nrate = '-1 Mb/s'", "a.toml")
        self.assertEqual(top.array("one", as_integer), [3])
        with self.assertRaisesRegex(EdgedError, r"^a\.toml: links\[2\]\.rate: .*negative"):
            top.sections("links")[1].rate("rate")

    def test_common_slips_get_a_hint(self):
        for line, hint in [
            ("a = 1,5", "decimal point"),
            ("a = 100 ms", "quantity in quotes"),
            ("a = echo", "text in quotes"),
            ("a = True", "lower case"),
            ("a = \u201cb\u201d", "straight quotes"),
            ("a\u00a0= 1", "no-break"),
        ]:
            with self.assertRaisesRegex(EdgedError, f"^a.toml: .*line 2.*{hint}"):
                parse_toml(f"\n{line}\n", "a.toml")
