import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

from twisted.trial.unittest import SynchronousTestCase

from edged.errors import EdgedError
from edged.telemetry import database, wall, writer
from edged.telemetry.retention import Retention


class Telemetry(SynchronousTestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.path = Path(folder.name) / "a b?.db"

    def write(self, rows, retention=None):
        recorder = writer.Writer(self.path, retention)
        record = recorder.sink("events")
        recorder.start()
        for row in rows:
            record(row)
        recorder.stop()
        return recorder

    def sql(self, statement):
        with closing(sqlite3.connect(self.path, isolation_level=None)) as connection:
            return connection.execute(statement).fetchall()

    def test_a_clean_stop_loses_nothing_and_a_restart_appends(self):
        rows = [(float(n), "'); DROP TABLE events; --", "join", None) for n in range(3000)]
        self.write(rows[:1777])
        self.write(rows[1777:])
        self.assertEqual(self.sql("SELECT * FROM events"), rows)
        self.assertEqual(self.sql("PRAGMA journal_mode"), [("wal",)])

    def test_rows_past_the_bound_are_counted(self):
        self.patch(writer, "MAX_WAITING_ROWS", 10)
        recorder = writer.Writer(self.path)
        for number in range(25):
            recorder.sink("events")((number, "n", "join", ""))
        recorder.start()
        recorder.stop()
        self.assertEqual((recorder.written, recorder.dropped), (10, 15))

    def assert_refused(self, cause):
        before = self.path.read_bytes()
        for opener in (writer.Writer, database.open_for_writing, database.open_for_reading):
            self.assertIn(cause, str(self.assertRaises(EdgedError, opener, self.path)))
        self.assertEqual(self.path.read_bytes(), before)

    def test_files_that_are_not_ours_are_left_untouched(self):
        self.sql("CREATE TABLE calls (mine)")
        self.assert_refused("not an edged database")
        for text in (b"x", b"notes\n" * 1000):
            self.path.write_bytes(text)
            self.assert_refused("not an edged database")

    def test_a_newer_format_is_left_untouched(self):
        self.write([])
        self.sql(f"PRAGMA user_version = {database.FORMAT_VERSION + 1}")
        self.assert_refused("newer")

    def with_next_format(self, *statements):
        self.write([(1.0, "n", "join", "")])
        self.patch(database, "MIGRATIONS", {database.FORMAT_VERSION: statements})
        self.patch(database, "FORMAT_VERSION", database.FORMAT_VERSION + 1)

    def test_an_older_format_is_migrated_for_writers_and_not_for_readers(self):
        self.with_next_format("ALTER TABLE events ADD COLUMN extra DEFAULT 7")
        with closing(database.open_for_reading(self.path)) as reader:
            self.assertEqual(reader.execute("SELECT extra FROM events").fetchall(), [(7,)])
        self.assertEqual(self.sql("PRAGMA user_version"), [(database.FORMAT_VERSION - 1,)])
        self.write([(2.0, "n", "leave", "")])
        self.assertEqual(self.sql("SELECT time, extra FROM events"), [(1, 7), (2, 7)])

    def test_an_older_format_is_read_in_place_if_the_new_one_only_adds_to_it(self):
        self.with_next_format("ALTER TABLE events ADD COLUMN extra FLOAT", "CREATE TABLE more (x)")
        with closing(database.open_for_reading(self.path)) as reader:
            query = "SELECT rowid, node, extra, (SELECT count(*) FROM more) FROM events"
            self.assertEqual(reader.execute(query).fetchall(), [(1, "n", None, 0)])
            self.assertEqual(reader.execute("PRAGMA database_list").fetchone()[2], str(self.path))

    def test_any_other_older_format_is_copied_for_readers(self):
        self.with_next_format("UPDATE events SET node = 'm'")
        with closing(database.open_for_reading(self.path)) as reader:
            self.assertEqual(reader.execute("SELECT node FROM events").fetchall(), [("m",)])
        self.assertEqual(self.sql("SELECT node FROM events"), [("n",)])

    def test_inserts_keep_to_an_older_sqlites_999_variables(self):
        with closing(database.open_for_writing(self.path)) as connection:
            connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
            for table, width in database.WIDTHS.items():
                database.insert(connection, table, [1] * width * 1000)
                self.assertEqual(self.sql(f"SELECT count(*) FROM {table}"), [(1000,)])

    def test_a_migration_that_fails_changes_nothing(self):
        self.with_next_format("DELETE FROM events", "NONSENSE")
        self.assertRaises(EdgedError, database.open_for_writing, self.path)
        self.assertEqual(self.sql("SELECT count(*) FROM events"), [(1,)])

    def test_every_released_format_has_a_migration(self):
        self.assertEqual(sorted(database.MIGRATIONS), list(range(1, database.FORMAT_VERSION)))

    def test_retention_by_age(self):
        now = time.time()
        ages = [(now - hours * 3600, "n", str(hours), "") for hours in (50, 25, 23, 0)]
        self.write(ages, Retention.parse("1 d"))
        self.assertEqual(self.sql("SELECT event FROM events"), [("23",), ("0",)])

    def test_after_a_step_of_the_clock_rows_are_kept_for_their_true_age(self):
        for step in (-1e8, -30, 30, 1e8):
            clock = SimpleNamespace(steady=1e9, step=0.0)
            clock.time = lambda clock=clock: clock.steady + clock.step
            self.patch(wall, "time", clock)
            self.patch(wall, "steady_time", lambda clock=clock: clock.steady)
            walls = wall.WallTime()
            with closing(database.open_for_writing(f"{self.path}{step}")) as connection:
                for second in range(400):
                    clock.steady, clock.step = 1e9 + second, step * (second >= 150)
                    walls.follow()
                    database.insert(connection, "events", (clock.time(), second, "", ""))
                    Retention(age=100).apply(connection, walls)
                    query = "SELECT count(*) FROM events WHERE node + 100 >= ?"
                    young = connection.execute(query, (second,)).fetchone()[0]
                    self.assertEqual(young, min(second, 100) + 1, (step, second))
                self.assertEqual(
                    connection.execute("SELECT count(*) FROM events").fetchone(), (101,)
                )

    def test_retention_by_size_keeps_the_newest(self):
        for batch in range(20):
            self.write([(batch, "n", "join", "x" * 200)] * 1000, Retention.parse("1MB"))
        self.assertLess(self.path.stat().st_size, 1_300_000)
        self.assertEqual(self.sql("SELECT min(time), max(time) FROM events"), [(15, 19)])

    def test_a_lower_limit_shrinks_the_file(self):
        self.write([(1.0, "n", "join", "x" * 200)] * 20_000)
        self.assertGreater(self.path.stat().st_size, 4e6)
        self.write([(2.0, "n", "join", "last")], Retention.parse("1MB"))
        self.assertTrue(0.9e6 < self.path.stat().st_size <= 1e6)

    def test_retention_needs_a_unit_that_leaves_no_doubt(self):
        for text in ("100", "5 kB", "soon", "500M", "0d", "500Mb", "-1d"):
            self.assertRaises(EdgedError, Retention.parse, text)
        kept = [str(Retention.parse(text)) for text in ("500mb", "1G", "30m", "7 days")]
        self.assertEqual(kept, ["500 MB", "1000 MB", "0.5 hours", "168 hours"])
