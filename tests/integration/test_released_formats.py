"""Files as each released format saved them. They must open for ever, so never edit them."""

import shutil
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
from tests.support.daemons import wait_until
from tests.support.deployments import FleetTestCase

FORMAT_1 = Path(__file__).parents[1] / "released" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")


class Samples(SynchronousTestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def assert_calls_of_30_ms(self, path, count):
        metrics = run_metrics(path)
        self.assertEqual((metrics["calls"], metrics["failed"]), (count, 0))
        self.assertApproximates(metrics["p50"], 0.030, 0.001)

    def assert_keeps_every_row_and_column(self, samples, calls):
        path = self.folder / "results.db"
        with closing(sqlite3.connect(path)) as old:
            old.executescript((samples / "results.sql").read_text())
            saved = {}
            for (table,) in old.execute("SELECT name FROM sqlite_master").fetchall():
                rows = old.execute(f"SELECT * FROM {table}")
                columns = ", ".join(f'"{column[0]}"' for column in rows.description)
                saved[f"SELECT {columns} FROM {table}"] = rows.fetchall()
        self.assert_calls_of_30_ms(path, calls)
        with closing(database.open_for_writing(path)) as new:
            self.assertEqual({query: new.execute(query).fetchall() for query in saved}, saved)


class Format1(Samples):
    def test_a_database(self):
        self.assert_keeps_every_row_and_column(FORMAT_1, calls=3)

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
        self.assert_calls_of_30_ms(Experiment(scenario).run(self.folder), 3)
        self.assertEqual(load_campaign(FORMAT_1 / "campaign.toml").size, 8)

    def test_a_dispatchers_table(self):
        table = load_table(FORMAT_1 / "dispatcher.db.table", "127.0.0.1:6470")
        self.assertEqual(
            table, [Announcement("c", "127.0.0.1:6480", (Offer("echo", 2, 4, False),))]
        )


class Format2(Samples):
    def test_a_database(self):
        self.assert_keeps_every_row_and_column(FORMAT_2, calls=4)

    def test_a_configuration(self):
        config = load_config(FORMAT_2 / "computer.toml")
        embed, chat, site = config.lambdas.values()
        self.assertEqual((config.deployed.memory, config.deployed.labels), (4e9, {"gpu"}))
        self.assertEqual((embed.batch, embed.start_timeout, embed.error_text), (16, 600, True))
        self.assertEqual((chat.concurrency, site.retry, config.queue.fair), (8, True, False))

    def test_a_scenario(self):
        results = Experiment(load_scenario(FORMAT_2 / "scenario.toml")).run(self.folder)
        self.assert_calls_of_30_ms(results, 4)
        self.assertGreater(run_metrics(results)["p99"], 0.2)  # The first call found it cold.

    def test_a_dispatchers_table(self):
        (computer,) = load_table(FORMAT_2 / "dispatcher.db.table", "127.0.0.1:13009")
        (offer,) = computer.offers
        self.assertEqual(
            (offer.name, offer.revision, offer.footprint), ("f", 1798158694822, 20938752)
        )


class Format2State(FleetTestCase):
    def test_a_controllers_versions_are_served_and_rolled_back(self):
        shutil.copytree(FORMAT_2 / "controller", self.folder / "controller.db.deployed/controller")
        self.start_fleet()
        wait_until(lambda: self.answer() == "two", "the current version")
        self.edged("rollback", "f")
        self.assertEqual(self.answer(), "one")
