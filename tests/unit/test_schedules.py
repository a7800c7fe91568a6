import copy
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.controller.daemons import ConnectedDaemons
from edged.controller.schedules import GRACE, Schedules
from edged.deployment.manifest import read_manifest
from edged.errors import EdgedError
from edged.files.settings import parse_toml
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.operations import Operations


def read(keys):
    return read_manifest(parse_toml(f"[lambdas.f]\n{keys}", "edged.toml"))["f"].schedule


def due_times(cron, start, count):
    """As day and time in UTC, for a schedule in Rome."""
    schedule = read(f'schedule = "{cron}"\ntimezone = "Europe/Rome"')
    now, found = datetime.fromisoformat(start).replace(tzinfo=UTC).timestamp(), []
    for _ in range(count):
        now = schedule.next_due(now, now + 0.01)
        found.append(f"{datetime.fromtimestamp(now, UTC):%d %H:%M}")
    return found


class Expressions(SynchronousTestCase):
    def test_a_skipped_time_runs_once(self):
        self.assertEqual(due_times("30 2 * * *", "2027-03-28", 2), ["28 01:00", "29 00:30"])
        self.assertEqual(due_times("*/30 2 * * *", "2027-03-28", 2), ["28 01:00", "29 00:00"])

    def test_a_repeated_time_runs_once(self):
        self.assertEqual(due_times("30 2 * * *", "2027-10-31", 2), ["31 00:30", "01 01:30"])
        self.assertEqual(due_times("*/30 2 * * *", "2027-10-31", 2), ["31 00:30", "01 01:00"])
        self.assertEqual(due_times("30 2 * * *", "2027-10-31 01:10", 1), ["01 01:30"])

    def test_an_hourly_one_runs_in_every_real_hour(self):
        self.assertEqual(due_times("@hourly", "2027-10-31", 2), ["31 01:00", "31 02:00"])

    def test_a_fault_names_its_key(self):
        for keys, cause in [
            ('schedule = "61 * * * *"', "schedule: .*bad minute"),
            ('schedule = "0 0 30 2 *"', "schedule: .*day-of-month"),
            ('schedule = "* * * * * *"', "schedule: .*five fields"),
            ('schedule = "@reboot"', "schedule: .*five fields"),
            ('schedule = "@daily"\ntimezone = "Europe"', "timezone: .*not a time zone"),
            ('schedule = "@daily"\ntimezone = "../x"', "timezone: .*not a time zone"),
            ('schedule = "@daily"\nevery = "1h"', "every: remove it"),
            ('every = "1h"\ntimezone = "UTC"', "timezone: remove it"),
            ('every = "1ms"', "every: must be at least 1"),
        ]:
            self.assertRegex(str(self.assertRaises(EdgedError, read, keys)), f"lambdas.f.{cause}")


class Saved:
    def __init__(self):
        self.data = {}

    @asynccontextmanager
    async def change(self):
        yield (draft := copy.deepcopy(self.data))
        self.data = draft


class Dispatcher:
    role = "dispatcher"

    def __init__(self, name):
        self.name = self.session = name
        self.jobs, self.new_state, self.answer = {}, "succeeded", succeed

    def ask(self, operation, asked, timeout=None):
        if operation == "jobs.schedule" and not self.new_state:
            return succeed({"refused": "it is full"})
        if operation == "jobs.schedule":
            self.jobs.setdefault(asked["id"], self.new_state)
        elif asked["action"] == "cancel" and asked["id"] in self.jobs:
            self.jobs[asked["id"]] = "cancelled"
        return self.answer({"state": self.jobs[asked["id"]]} if asked["id"] in self.jobs else {})


class Runs(SynchronousTestCase):
    def setUp(self):
        self.clock, self.saved, self.events = Clock(), Saved(), []
        self.a, self.b = Dispatcher("a"), Dispatcher("b")
        self.restart()

    def restart(self):
        daemon = SimpleNamespace(reactor=self.clock, clock=self.clock, operations=Operations())
        lambdas = {"f": pb.Deployed(name="f", every=60)}
        self.store = store = SimpleNamespace(document=lambda name: self.saved, lambdas=lambdas)
        registry = SimpleNamespace(note=lambda event, detail: self.events.append(event))
        self.daemons = ConnectedDaemons()
        self.schedules = Schedules(daemon, store, registry, self.daemons, self.clock.seconds)
        self.daemons.add(self.a)
        self.daemons.add(self.b)
        self.schedules.start()

    def run_until(self, time):
        self.clock.pump([1] * int(time - self.clock.seconds()))
        return [*self.a.jobs.values()], [*self.b.jobs.values()]

    def test_one_run_makes_up_for_an_outage_and_the_period_keeps_its_phase(self):
        self.assertEqual(self.run_until(130), (["succeeded"] * 2, []))
        self.schedules.stop()
        self.run_until(1000)
        self.restart()
        self.assertEqual([len(self.run_until(time)[0]) for time in (1019, 1020)], [3, 4])

    def test_an_answer_that_is_lost_with_the_controller_makes_no_second_run(self):
        self.a.answer = lambda job: Deferred()
        self.run_until(60)
        self.schedules.stop()
        self.a.answer = succeed
        self.restart()
        self.assertEqual(self.run_until(119), (["succeeded"], []))

    def test_a_run_is_skipped_while_the_last_goes_on(self):
        self.a.new_state = "running"
        self.assertEqual(self.run_until(190), (["running"], []))
        self.assertEqual(self.events, ["schedule-run", "schedule-skip", "schedule-skip"])

    def test_a_dispatcher_that_stays_away_is_replaced_and_its_run_cancelled(self):
        self.a.new_state = "running"
        self.run_until(115)
        self.a.answer = lambda job: fail(EdgedError("it is silent"))
        self.assertEqual(self.run_until(115 + GRACE), (["running"], []))
        self.assertEqual(self.run_until(117 + GRACE), (["running"], ["succeeded"]))
        self.daemons.add(self.a)
        self.assertEqual(list(self.a.jobs.values()), ["cancelled"])

    def test_a_queued_run_goes_with_its_schedule(self):
        self.a.new_state = "queued"
        self.run_until(61)
        self.store.lambdas = {}
        self.assertEqual((self.run_until(200), self.saved.data), ((["cancelled"], []), {}))

    def test_a_run_that_is_refused_goes_to_another(self):
        self.a.new_state = ""
        self.assertEqual(self.run_until(62), ([], ["succeeded"]))
