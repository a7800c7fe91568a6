from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code
from edged.daemon import placement_frames
from edged.placement.foresight import Foresight
from edged.placement.planner import Planner
from edged.placement.settings import Capacity, Terms
from edged.placement.updates import PINNED, Held, Order, Report, Use, Warmth
from edged.telemetry.recorder import MemoryRecorder
from tests.support.logic import quick
from tests.support.placement import MB, Kept, Time


class Starting(SynchronousTestCase):
    def test_a_call_starts_its_lambda_and_records_the_wait(self):
        kept = Kept(100)
        kept.deploy("a")
        self.assertEqual(kept.warm, [])
        first, second = kept.call("a", then=0.4), kept.call("a", then=2)
        third = kept.call("a", then=1)
        self.assertEqual(first.codes + second.codes + third.codes, [OK] * 3)
        self.assertEqual((kept.starts, kept.cold_starts), (["a"], [1.0, 0.6, 0.0]))

    def test_footprint_and_start_up_are_measured(self):
        kept = Kept(500)
        kept.deploy("a", size=123, start_up=0.7, declared=False)
        kept.call("a", then=1)
        (held,) = kept.manager.warmth().held
        self.assertEqual((held.footprint, round(held.start_up, 3)), (123 * MB, 0.7))
        kept.alive[0].holds = 200 * MB
        kept.call("a", then=3)
        self.assertEqual(kept.manager.used, 200 * MB)

    def test_a_failed_start_answers_the_calls_and_backs_off(self):
        kept = Kept(100)
        kept.deploy("a", failure="no module named a")
        outcomes = [kept.call("a", then=1.1), kept.call("a", then=1), kept.call("a", then=2)]
        for (response,) in outcomes:
            self.assertEqual((response.code, response.not_run), (Code.UNAVAILABLE, True))
            self.assertIn("no module named a", response.message)
        kept.clock.advance(120)
        times = [row[0] for row in kept.recorder.rows["events"] if row[2] == "start"]
        pauses = [round(later - sooner - 1, 3) for sooner, later in pairwise(times)]
        self.assertEqual(pauses, [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6, 30, 30])
        self.assertEqual(kept.manager.used, 0)

    def test_one_that_cannot_restart_is_not_offered_as_ready_until_it_has(self):
        kept = Kept(100)
        kept.deploy("a")
        kept.call("a", then=2)
        kept.failures["a"] = "the licence has expired"
        kept.alive[0].crash("killed")
        kept.clock.advance(5)
        self.assertFalse(kept.computer.offers[0].ready)
        self.assertEqual(kept.manager.warmth().held, ())
        self.assertIn("licence", kept.call("a")[0].message)
        kept.failures.clear()
        kept.clock.advance(5)  # No call is needed, since dispatchers would send none.
        self.assertTrue(kept.computer.offers[0].ready)
        self.assertEqual(kept.call("a", then=0.1).codes, [OK])

    def test_only_a_call_evicts_another_lambda_for_one_that_keeps_failing(self):
        kept = Kept(100)
        kept.failures["a"] = "broken"
        kept.deploy("a"), kept.deploy("b")
        kept.call("a", then=1.05), kept.call("b", then=20)
        self.assertEqual((kept.starts, kept.warm), (["a", "b"], ["b"]))
        kept.failures.clear()
        self.assertEqual(kept.call("a", then=2).codes, [OK])

    def test_one_that_turns_out_too_large_is_refused(self):
        kept = Kept(100)
        kept.deploy("a", size=150, declared=False)
        (response,) = kept.call("a", then=2)
        self.assertIn("it holds 150 MB, and deployed.memory is 100 MB", response.message)
        self.assertEqual(kept.warm, [])

    def test_instances_come_with_load_and_go_to_zero(self):
        kept = Kept(1000)
        kept.deploy("a", start_up=0.05, service=1.0, instances=4)
        outcomes = [kept.call("a") for _ in range(8)]
        kept.clock.advance(2.5)
        self.assertEqual((kept.warm, [o.codes for o in outcomes]), (["a"] * 4, [[OK]] * 8))
        for _ in range(10):
            kept.call("a", then=1.5)
        self.assertEqual(kept.warm, ["a"])
        kept.clock.advance(35)
        self.assertEqual((kept.warm, kept.manager.used), ([], 0))

    def test_idle_sets_how_long_one_stays(self):
        kept = Kept(100, idle=1.0)
        kept.deploy("a")
        kept.call("a", then=1.9)
        self.assertEqual(kept.warm, ["a"])
        kept.clock.advance(1.2)
        self.assertEqual(kept.warm, [])


class Evicting(SynchronousTestCase):
    def test_the_least_worth_goes(self):
        kept = Kept(200)
        for name in ("often", "once", "new"):
            kept.deploy(name)
        for _ in range(10):
            kept.call("often", then=3)
        kept.call("once", then=2)
        kept.call("new", then=2)
        self.assertEqual(kept.warm, ["new", "often"])

    def test_a_running_call_is_waited_for(self):
        kept = Kept(100)
        kept.deploy("long", service=50.0)
        kept.deploy("other")
        long, other = kept.call("long", then=2), kept.call("other", then=60)
        self.assertEqual((long.times, round(other.times[0], 2)), ([51.0], 52.01))

    def test_two_that_do_not_fit_take_turns(self):
        for clients in (1, 3):
            kept = Kept(100)
            kept.deploy("a", start_up=0.5), kept.deploy("b", start_up=0.5)
            delays = [kept.keep_calling(name, clients) for name in "ab"]
            kept.clock.advance(60)
            for each in delays:
                self.assertGreater(len(each), 1700)  # Of 2,500 to 3,000 if starts were free.
                self.assertLess(max(each), 2.6)
            self.assertEqual(kept.peak, 100 * MB)

    def test_further_instances_make_way_though_busy_and_pinned(self):
        kept = Kept(300)
        kept.deploy("a", start_up=0.1, service=0.2, instances=3), kept.deploy("b", start_up=0.1)
        kept.manager.obey([Order("a", PINNED, hold=True)])
        kept.keep_calling("a", clients=6)
        kept.clock.advance(5)
        self.assertEqual(kept.warm, ["a"] * 3)
        self.assertEqual((kept.call("b", then=0.85).codes, kept.warm), ([OK], ["a", "a", "b"]))

    def test_one_endless_call_does_not_hold_up_its_lambdas_others(self):
        kept = Kept(100)
        kept.deploy("a", service=20.0, each=2), kept.deploy("b")
        kept.call("a", then=2)
        kept.alive[0].service = 0.01
        delays, other = kept.keep_calling("a"), kept.call("b", then=15)
        self.assertLess(max(delays), 0.1)
        self.assertGreater(len(delays), 1000)
        kept.clock.advance(6)
        self.assertEqual(other.codes, [OK])

    def test_what_is_pinned_stays_and_the_refusal_says_so(self):
        kept = Kept(150)
        kept.deploy("a"), kept.deploy("b")
        kept.manager.obey([Order("a", PINNED, hold=True)])
        kept.manager.forget_orders()
        kept.clock.advance(10_000)
        (response,) = kept.call("b", then=5)
        self.assertEqual((kept.warm, response.code), (["a"], Code.OVERLOADED))
        self.assertIn("always warm", response.message)

    def test_an_order_evicts_only_lesser_ones(self):
        kept = Kept(100)
        kept.deploy("a"), kept.deploy("b")
        kept.call("a", then=2)
        for worth, warm in ((1.0, ["a"]), (3.0, ["b"])):
            kept.manager.obey([Order("a", 2.0), Order("b", worth, hold=True)])
            kept.clock.advance(2)
            self.assertEqual(kept.warm, warm)

    def test_less_memory_after_a_reload_is_honoured(self):
        kept = Kept(300)
        for name in "abc":
            kept.deploy(name)
            kept.call(name, then=2)
        kept.manager.configure(Capacity(100 * MB))
        kept.clock.advance(1)
        self.assertEqual(len(kept.warm), 1)

    @quick
    @given(
        st.lists(
            st.tuples(
                st.sampled_from([30, 60, 100]),
                st.sampled_from([0.0, 0.05, 2.0]),
                st.sampled_from([0.0, 0.01, 7.0]),
                st.integers(1, 3),
                st.sampled_from([0.0, 0.5]),
            ),
            min_size=4,
            max_size=4,
        ),
        st.lists(
            st.tuples(
                st.sampled_from("abcd"), st.sampled_from([0, 0.01, 0.3, 5]), st.integers(0, 9)
            )
        ),
    )
    def test_every_call_is_answered_within_the_memory(self, lambdas, calls):
        kept = Kept(130)
        for name, (size, start_up, service, most, stopping) in zip("abcd", lambdas, strict=True):
            kept.deploy(
                name,
                size=size,
                start_up=start_up,
                service=service,
                instances=most,
                stopping=stopping,
            )
        outcomes = []
        for name, pause, chance in calls:
            if chance == 0:
                kept.manager.obey([Order(name, 1.0, hold=True)])
            outcome = kept.call(name, then=pause)
            if chance == 1 and outcome.ticket:
                outcome.ticket.cancel()
            else:
                outcomes.append(outcome)
        kept.manager.forget_orders()
        kept.clock.advance(10 * len(calls) + 10)
        self.assertEqual([outcome.codes for outcome in outcomes], [[OK]] * len(outcomes))
        self.assertLessEqual(kept.peak, 130 * MB)
        self.assertEqual(kept.manager.used, sum(process.holds for process in kept.alive))


class Versions(SynchronousTestCase):
    def test_old_calls_finish_on_the_old_version(self):
        kept, notes = Kept(200), []
        old = kept.deploy("a", label="old", service=5.0)
        running, queued = kept.call("a", then=1.5), kept.call("a")
        new = kept.add("a", label="new")
        new.warm_up(notes.append)
        kept.clock.advance(1.5)
        kept.serve(new)
        kept.manager.remove(old, lambda: notes.append("gone"))
        later = kept.call("a", then=10)
        self.assertEqual([o[0].output for o in (running, queued, later)], [b"old", b"old", b"new"])
        self.assertEqual((notes, kept.warm, kept.cold_starts[0]), (["", "gone"], ["new"], 0.0))

    def test_a_pinned_version_makes_way_for_its_successor(self):
        kept, notes = Kept(100), []
        kept.deploy("a", label="old")
        kept.manager.obey([Order("a", PINNED, hold=True)])
        kept.clock.advance(2)
        kept.add("a", label="new").warm_up(notes.append)
        kept.clock.advance(2)
        self.assertEqual((notes, kept.warm), ([""], ["new"]))

    def test_stopping_ends_every_instance(self):
        kept, notes = Kept(200), []
        kept.deploy("a", stopping=1.0), kept.deploy("b")
        kept.call("a", then=2)
        starting = kept.call("b")
        kept.manager.stop(lambda: notes.append(kept.clock.now))
        kept.clock.advance(5)
        self.assertEqual((notes, kept.warm, starting.codes), ([3.0], [], [Code.UNAVAILABLE]))


class Orders(SynchronousTestCase):
    def test_one_that_is_ignored_is_repeated_less_often_and_evicts_nothing(self):
        clock, times = Time(), []
        planner = Planner(Foresight(), clock, MemoryRecorder(), lambda *_: times.append(clock.now))
        planner.deploy({"a": Terms(100), "b": Terms(100, warm=1)})
        planner.heard(Warmth("c", 100, frozenset(), (Held("a", 100, 1.0),)))
        clock.advance(200)
        self.assertEqual(list(planner.territory.sites["c"].held), ["a"])
        gaps = [round(later - sooner) for sooner, later in pairwise(times)]
        self.assertEqual(gaps, sorted(gaps))
        self.assertTrue(gaps[0] <= 5 and 30 <= gaps[-1] <= 35, gaps)


class Frames(SynchronousTestCase):
    def test_news_survives_the_wire(self):
        held = Held("a", 5, 0.25, PINNED, False, True, Order("a", PINNED, True, 9.0))
        warmth = Warmth("c", 100, frozenset("xy"), (held, Held("b", 1, 1.0)))
        self.assertEqual(
            placement_frames.read_warmth(placement_frames.warmth_frame(warmth).warmth, "c"), warmth
        )
        report = Report([Use(f"f{n}", 1, 0.5, 0.25) for n in range(300)], {"c": 0.125})
        parts = [
            placement_frames.read_report(f.report)
            for f in placement_frames.report_frames("d", report)
        ]
        self.assertEqual([use for part in parts for use in part.uses], report.uses)
        self.assertEqual([part.distances for part in parts], [report.distances, {}, {}])

    @quick
    @given(st.lists(st.floats(), min_size=6, max_size=6), st.integers(0, 2**32 - 1))
    def test_no_figure_in_them_breaks_a_round(self, figures, count):
        clock, orders = Time(), []
        planner = Planner(Foresight(), clock, MemoryRecorder(), lambda _, new: orders.extend(new))
        planner.deploy({"a": Terms(), "b": Terms(warm=1)})
        start_up, worth, ago, load, near, far = figures
        for _ in range(4):
            for name in "cd":
                frame = placement_frames.warmth_frame(Warmth(name, 2**40, frozenset(), ()))
                frame.warmth.held.add(
                    name="a", footprint=count, start_up=start_up, worth=worth, ready=True
                )
                planner.heard(placement_frames.read_warmth(frame.warmth, name))
            report = Report([Use("a", count, ago, load)], {"c": near, "d": far})
            (frame,) = placement_frames.report_frames("x", report)
            planner.reported("x", placement_frames.read_report(frame.report))
            clock.advance(1)
        self.assertIn(Order("b", PINNED, True), orders)
        self.assertTrue(all(order.worth >= 0 for order in orders))
