"""The tallies, history and sessions behind the web page."""

import socket
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.trial import unittest

from edged.analysis.statistics import percentile
from edged.calls import traffic
from edged.daemon.document import Document
from edged.errors import EdgedError
from edged.files.settings import Section
from edged.ui import history, page, sessions
from edged.ui.watching import watch

DAY = 86_400


def tally_of(*delays, computer="c"):
    counted = traffic.Traffic()
    for delay in delays:
        counted.succeeded("f", computer, delay, 0.0, 0.0)
    return counted.tallies()["f"]


class WithFolder(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))


class Tallies(unittest.TestCase):
    @settings(derandomize=True, database=None, deadline=None, max_examples=50)
    @given(st.lists(st.lists(st.floats(1e-4, 1e4), min_size=1), min_size=1, max_size=4))
    def test_merged_percentiles_are_those_of_the_report(self, parts):
        total = {}
        for part in parts:
            traffic.add(total, tally_of(*part))
        delays = [delay for part in parts for delay in part]
        for percent, ours in zip((50, 99), traffic.percentiles(total, 50, 99), strict=True):
            self.assertApproximates(ours / percentile(delays, percent), 1, 0.016)
        for part in parts:
            traffic.add(total, tally_of(*part), -1)
        self.assertFalse(any(total.values()))

    def test_a_peers_nonsense_is_told_from_a_tally(self):
        self.assertTrue(traffic.is_sound({"f": tally_of(0.0, 1e6)}))
        for bad in [], {"delays": {"x": 1}}, {"delays": {"99999": 1}}, {"calls": {"c": "1"}}:
            self.assertFalse(traffic.is_sound({"f": bad}), bad)


class History(WithFolder):
    def calls(self, span, now):
        seconds, step = history.SPANS[span]
        points = history.History(self.folder / "h.db").read("f", step, now // step * step - seconds)
        return sum(traffic.count(tally, "calls") for tally in points.values())

    def rows(self):
        with closing(sqlite3.connect(self.folder / "h.db")) as database:
            return database.execute("SELECT count(*) FROM tallies").fetchone()[0]

    def test_each_call_counts_once_in_each_span_until_it_expires(self):
        kept = history.History(self.folder / "h.db")
        for count, now in enumerate(range(DAY, DAY + 1000, 35), start=1):
            kept.append({now: {"f": tally_of(0.1)}}, now + 5)
            self.assertEqual((self.calls("1h", now), self.calls("1d", now)), (count, count))
            self.assertEqual(self.calls("5m", now), min(count, 9))
        kept.append({}, now := DAY + 7200)
        self.assertEqual((self.calls("1h", now), self.calls("1d", now), self.rows()), (0, count, 2))
        kept.append({}, 3 * DAY)
        self.assertEqual(self.rows(), 0)

    def test_the_oldest_rows_make_room(self):
        self.patch(history, "MAX_SIZE", 60_000)
        wide = tally_of(0.1, computer="c" * 3000)
        slots = {DAY + 5 * n: {"f": wide} for n in range(12)}
        kept = history.History(self.folder / "h.db")
        kept.append(slots, DAY + 59)
        self.assertIn(self.rows(), range(1, 12))
        self.assertIn(DAY + 55, kept.read("f", 5, 0))

    def test_a_damaged_file_is_named(self):
        (self.folder / "h.db").write_text("not a database" * 100)
        self.assertIn("h.db", str(self.assertRaises(EdgedError, self.calls, "5m", DAY)))


class Sessions(WithFolder):
    async def test_a_link_works_once_and_briefly_and_a_session_for_some_hours(self):
        clock, path = Clock(), self.folder / "sessions.json"
        made = sessions.Sessions(Document(path), clock, lambda member: False)
        code, late = made.invite("ann", ""), made.invite("bob", "")
        token = await made.sign_in(code)
        await self.assertFailure(Deferred.fromCoroutine(made.sign_in(code)), EdgedError)
        clock.advance(sessions.LINK_TIME)
        await self.assertFailure(Deferred.fromCoroutine(made.sign_in(late)), EdgedError)
        self.assertNotIn(token, path.read_text())
        restarted = sessions.Sessions(Document(path), clock, lambda member: False)
        self.assertEqual((restarted.actor_of(token), restarted.actor_of(code)), ("ann", None))
        later = time.time() + sessions.SESSION_TIME
        self.patch(time, "time", lambda: later)
        self.assertIsNone(restarted.actor_of(token))


class Port(unittest.TestCase):
    async def test_only_auto_moves_to_a_free_port(self):
        taken = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        self.patch(page, "DEFAULT_ADDRESS", f"127.0.0.1:{taken.getsockname()[1]}")
        daemon = SimpleNamespace(reactor=reactor)
        self.assertRaises(EdgedError, page._listen, daemon, page.DEFAULT_ADDRESS)
        listener = page._listen(daemon, page.AUTO)
        await listener.stop()
        self.assertTrue(listener.is_local and listener.address != page.DEFAULT_ADDRESS)


class Watching(unittest.TestCase):
    def test_only_changes_are_pushed_and_none_to_a_reader_that_is_behind(self):
        clock, pushed, state = Clock(), [], {"value": 1, "behind": False}

        async def run(name, arguments):
            if name == "b.list":
                raise EdgedError("no")
            return {"value": state["value"]}

        queries = Section({"queries": [{"name": "a.show"}, {"name": "b.list"}]}, "")
        task = Deferred.fromCoroutine(
            watch(
                queries, run, lambda line: pushed.append(line) or 0, lambda: state["behind"], clock
            )
        )
        for change in {}, {"value": 2, "behind": True}, {"value": 3, "behind": False}:
            state |= change
            clock.advance(2)
        first, last = ({"query": 0, "result": {"value": value}} for value in (1, 3))
        self.assertEqual(pushed, [first, {"query": 1, "error": "no"}, {}, {}, last, {}])
        task.cancel()
        self.failureResultOf(task)
        self.assertEqual(clock.getDelayedCalls(), [])
