"""Real daemons: kill -9, and databases that cannot be written."""

import re
import resource
import sqlite3
from contextlib import closing

from edged.net.wire import edged_pb2 as pb
from tests.support.daemons import ECHO, wait_until
from tests.support.faults import FaultTestCase

COUNT = "SELECT count(*) FROM executions"


class Records(FaultTestCase):
    def start(self, *flags):
        self.node = self.computer("a", ECHO, *flags)
        self.caller = self.peer(self.node)
        self.echo(1)
        wait_until(lambda: self.node.status()["rows_written"])

    def echo(self, count):
        for start in range(0, count, 500):
            batch = [self.caller.request("echo") for _ in range(min(500, count - start))]
            self.assertEqual({self.caller.receive().response.code for _ in batch}, {pb.OK})

    def wait_for_rows(self, count):
        wait_until(lambda: self.node.query(COUNT) == [(count,)], f"{count} rows")

    def test_kill_leaves_a_sound_database_that_a_restart_appends_to(self):
        self.start()
        self.echo(999)
        self.wait_for_rows(1000)
        traffic = self.traffic(self.node, "echo", 2000)
        wait_until(lambda: self.node.query(COUNT) > [(1000,)])
        self.node.kill()
        traffic.close()
        self.assertEqual(self.node.query("PRAGMA integrity_check"), [("ok",)])
        [(kept,)] = self.node.query(COUNT)
        self.assertGreater(kept, 1000)
        self.peer(self.node.start()).call("echo")
        self.wait_for_rows(kept + 1)

    def test_a_lock_or_a_long_read_stalls_no_call_and_loses_no_row(self):
        self.start()
        with closing(sqlite3.connect(self.node.db, isolation_level=None)) as other:
            other.execute("BEGIN EXCLUSIVE")
            self.echo(1000)
            wait_until(lambda: "database is locked" in self.node.log())
            self.echo(1000)
            other.execute("ROLLBACK")
            self.wait_for_rows(2001)
            other.execute("BEGIN")
            other.execute(COUNT).fetchall()
            self.echo(1000)
            self.wait_for_rows(3001)
        self.assertEqual(self.node.status()["rows_dropped"], 0)

    def test_a_full_disk_stalls_no_call_and_lost_rows_are_counted(self):
        self.start()
        pid, unlimited = self.node.process.pid, resource.RLIM_INFINITY
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (200_000, unlimited))
        self.echo(110_000)  # More than may wait in memory.
        self.assertGreater(self.node.status()["rows_dropped"], 0)
        wait_until(lambda: "cannot write to" in self.node.log())
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        wait_until(lambda: self.node.query(COUNT) > [(100_000,)], "the rows that waited")
        self.node.stop()
        dropped = int(re.findall(r"(\d+) rows dropped", self.node.log())[-1])
        self.assertEqual(self.node.query(COUNT), [(110_001 - dropped,)])
        self.assertEqual(self.node.query("PRAGMA integrity_check"), [("ok",)])

    def test_retention_bounds_the_file_and_keeps_the_newest_rows(self):
        self.start("--retention", "1MB")
        for done in range(1, 11):  # Some 2.5 MB of rows.
            self.echo(5000)
            wait_until(lambda done=done: self.node.status()["rows_written"] > done * 5000)
        self.caller.call("echo", call_id=42)
        self.node.stop()
        self.assertLess(self.node.db.stat().st_size, 1_500_000)
        self.assertEqual(self.node.query(f"{COUNT} WHERE call_id = 42"), [(1,)])
