import sqlite3
from contextlib import closing
from pathlib import Path

from edged.telemetry import database, tables
from tests.support.records import FolderTestCase, small_run
from tools.schema import schema

ROOT = Path(__file__).resolve().parents[2]
SCHEMA = ROOT / "schema"


class SchemaTests(FolderTestCase):
    def test_sql_matches_the_tables(self):
        self.assertEqual((SCHEMA / "edged.sql").read_text(), schema())
        columns = {name: table.c.keys() for name, table in tables.metadata.tables.items()}
        self.assertEqual(database.COLUMNS, columns)

    def test_sql_makes_a_database_of_ours(self):
        with closing(sqlite3.connect(self.folder / "new.db")) as connection:
            connection.executescript((SCHEMA / "edged.sql").read_text())
        with closing(database.open_for_reading(self.folder / "new.db")) as connection:
            self.assertEqual(connection.execute("SELECT count(*) FROM calls").fetchone(), (0,))

    def test_every_column_is_documented(self):
        page = (ROOT / "docs" / "records.rst").read_text()
        names = {
            n for table in tables.metadata.sorted_tables for n in (table.name, *table.c.keys())
        }
        self.assertEqual([name for name in names if f"``{name}``" not in page], [])


class QueryTests(FolderTestCase):
    def rows(self, name, **content):
        with closing(database.open_for_reading(self.database(**content or small_run()))) as reader:
            rows = reader.execute((SCHEMA / "queries" / f"{name}.sql").read_text())
            return [tuple(round(v, 6) if isinstance(v, float) else v for v in row) for row in rows]

    def test_every_query_has_a_test(self):
        names = [file.stem for file in (SCHEMA / "queries").glob("*.sql")]
        self.assertEqual([name for name in names if not hasattr(self, f"test_{name}")], [])

    def test_delay_percentiles(self):
        self.assertEqual(self.rows("delay_percentiles"), [("f", 106, 5, 0.051, 0.091, 0.1)])

    def test_computer_shares(self):
        expected = [("fast", 76, 0, 0.752475), ("slow", 25, 0, 0.247525)]
        self.assertEqual(self.rows("computer_shares"), expected)

    def test_estimation_errors(self):
        expected = [("fast", 76, 0, 0.002), ("slow", 25, 0, 0.002)]
        self.assertEqual(self.rows("estimation_errors"), expected)

    def test_slowest_calls(self):
        rows = self.rows("slowest_calls")
        self.assertEqual(len(rows), 10)
        self.assertEqual(rows[1], (2**61 + 100, "f", "slow", 0.1, 0, 0.02, 0.03, 0.05))

    def test_job_delays(self):
        calls = [
            {"time": 1.0, "call_id": 1, "job_id": 1, "delay": 0.1},
            {"time": 1.1, "call_id": 2, "job_id": 1, "delay": 0.2},
            {"time": 2.0, "call_id": 3, "delay": 0.5, "code": "FAILED"},
        ]
        self.assertEqual(self.rows("job_delays", calls=calls), [(1, 2, 1, 0.3), (3, 1, 0, 0.5)])

    def test_mean_load(self):
        expected = [("fast", "computer", 12, 0.666667, 1), ("slow", "computer", 12, 0.333333, 1)]
        self.assertEqual(self.rows("mean_load"), expected)

    def test_throughput(self):
        rows = self.rows("throughput")
        self.assertEqual((rows[1], rows[-1]), ((2, 11, 0), (11, 0, 5)))
