"""Files as each released format saved them. They must open for ever, so never edit them."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from edged.analysis.metrics import run_metrics
from edged.calls import Announcement, Offer
from edged.computer.config import load_config
from edged.dispatcher.table import load_table
from edged.lab import Experiment, load_scenario
from edged.lab.campaign import load_campaign
from edged.telemetry import database

FORMAT_1 = Path(__file__).parents[1] / "released" / "format-1"


class Format1(SynchronousTestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def assert_three_calls_of_30_ms(self, path):
        metrics = run_metrics(path)
        self.assertEqual((metrics["calls"], metrics["failed"]), (3, 0))
        self.assertApproximates(metrics["p50"], 0.030, 0.001)

    def test_a_database_keeps_every_row_and_column(self):
        path = self.folder / "results.db"
        with closing(sqlite3.connect(path)) as old:
            old.executescript((FORMAT_1 / "results.sql").read_text())
            saved = {}
            for (table,) in old.execute("SELECT name FROM sqlite_master").fetchall():
                rows = old.execute(f"SELECT * FROM {table}")
                columns = ", ".join(f'"{column[0]}"' for column in rows.description)
                saved[f"SELECT {columns} FROM {table}"] = rows.fetchall()
        self.assert_three_calls_of_30_ms(path)
        with closing(database.open_for_writing(path)) as new:
            self.assertEqual({query: new.execute(query).fetchall() for query in saved}, saved)

    def test_a_configuration(self):
        config = load_config(FORMAT_1 / "computer.toml")
        self.assertEqual(
            list(config.lambdas), ["ar", "face_detection", "echo", "thumbnail", "figlet"]
        )
        self.assertEqual(
            (config.cores, config.processor.memory, config.queue.wait), (1.5, 8e9, 0.5)
        )
        self.assertEqual(config.lambdas["ar"].operations(1000), 5.5e5 + 1690e3)
        self.assertFalse(config.lambdas["thumbnail"].retry)

    def test_a_scenario_and_a_campaign(self):
        scenario = load_scenario(FORMAT_1 / "scenario.toml")
        self.assert_three_calls_of_30_ms(Experiment(scenario).run(self.folder))
        self.assertEqual(load_campaign(FORMAT_1 / "campaign.toml").size, 8)

    def test_a_dispatchers_table(self):
        table = load_table(FORMAT_1 / "dispatcher.db.table", "127.0.0.1:6470")
        self.assertEqual(
            table, [Announcement("c", "127.0.0.1:6480", (Offer("echo", 2, 4, False),))]
        )
