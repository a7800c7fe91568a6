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
from tests.support.placement import MB, Managed, Time


class Starting(SynchronousTestCase):
    def test_a_call_starts_its_lambda_and_records_the_wait(self):
        box = Managed(100)
        box.deploy("a")
        self.assertEqual(box.warm, [])
        first, second = box.call("a", then=0.4), box.call("a", then=2)
        third = box.call("a", then=1)
        self.assertEqual(first.codes + second.codes + third.codes, [OK] * 3)
        self.assertEqual((box.starts, box.cold_starts), (["a"], [1.0, 0.6, 0.0]))

    def test_footprint_and_start_up_are_measured(self):
        box = Managed(500)
        box.deploy("a", size=123, start_up=0.7, declared=False)
        box.call("a", then=1)
        (held,) = box.manager.warmth().held
        self.assertEqual((held.footprint, round(held.start_up, 3)), (123 * MB, 0.7))
        box.alive[0].holds = 200 * MB
        box.call("a", then=3)
        self.assertEqual(box.manager.used, 200 * MB)

    def test_a_failed_start_answers_the_calls_and_backs_off(self):
        box = Managed(100)
        box.deploy("a", failure="no module named a")
        outcomes = [box.call("a", then=1.1), box.call("a", then=1), box.call("a", then=2)]
        for (response,) in outcomes:
            self.assertEqual((response.code, response.not_run), (Code.UNAVAILABLE, True))
            self.assertIn("no module named a", response.message)
        box.clock.advance(120)
        times = [row[0] for row in box.recorder.rows["events"] if row[2] == "start"]
        pauses = [round(later - sooner - 1, 3) for sooner, later in pairwise(times)]
        self.assertEqual(pauses, [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6, 30, 30])
        self.assertEqual(box.manager.used, 0)

    def test_one_that_cannot_restart_is_not_offered_as_ready_until_it_has(self):
        box = Managed(100)
        box.deploy("a")
        box.call("a", then=2)
        box.failures["a"] = "the licence has expired"
        box.alive[0].crash("killed")
        box.clock.advance(5)
        self.assertFalse(box.computer.offers[0].ready)
        self.assertEqual(box.manager.warmth().held, ())
        self.assertIn("licence", box.call("a")[0].message)
        box.failures.clear()
        box.clock.advance(5)  # No call is needed, since dispatchers would send none.
        self.assertTrue(box.computer.offers[0].ready)
        self.assertEqual(box.call("a", then=0.1).codes, [OK])

    def test_only_a_call_evicts_another_lambda_for_one_that_keeps_failing(self):
        box = Managed(100)
        box.failures["a"] = "broken"
        box.deploy("a"), box.deploy("b")
        box.call("a", then=1.05), box.call("b", then=20)
        self.assertEqual((box.starts, box.warm), (["a", "b"], ["b"]))
        box.failures.clear()
        self.assertEqual(box.call("a", then=2).codes, [OK])

    def test_one_that_turns_out_too_large_is_refused(self):
        box = Managed(100)
        box.deploy("a", size=150, declared=False)
        (response,) = box.call("a", then=2)
        self.assertRegex(response.message, r"it holds 10\d MB, and deployed.memory is 100 MB")
        self.assertEqual(box.warm, [])

    def test_instances_come_with_load_and_go_to_zero(self):
        box = Managed(1000)
        box.deploy("a", start_up=0.05, service=1.0, instances=4)
        outcomes = [box.call("a") for _ in range(8)]
        box.clock.advance(2.5)
        self.assertEqual((box.warm, [o.codes for o in outcomes]), (["a"] * 4, [[OK]] * 8))
        for _ in range(10):
            box.call("a", then=1.5)
        self.assertEqual(box.warm, ["a"])
        box.clock.advance(35)
        self.assertEqual((box.warm, box.manager.used), ([], 0))

    def test_a_short_queue_that_never_ends_gets_a_further_instance(self):
        box = Managed(1000)
        box.deploy("a", start_up=2.0, service=0.01, instances=4)
        box.keep_calling("a", clients=2)
        box.clock.advance(9)
        self.assertEqual(box.warm, ["a"] * 2)

    def test_idle_sets_how_long_one_stays(self):
        box = Managed(100, idle=1.0)
        box.deploy("a")
        box.call("a", then=1.9)
        self.assertEqual(box.warm, ["a"])
        box.clock.advance(1.2)
        self.assertEqual(box.warm, [])

    def test_a_lambdas_own_idle_overrides_the_computers_and_the_controllers(self):
        box = Managed(200, idle=100.0)
        box.deploy("a", idle=0.5), box.deploy("b")
        box.call("a"), box.call("b", then=1.4)
        box.manager.obey([Order("a", 1.0, hold=True, stay=60)])
        self.assertEqual(box.warm, ["a", "b"])
        box.clock.advance(0.2)
        self.assertEqual(box.warm, ["b"])


class Growing(SynchronousTestCase):
    def watch(self, box):
        """The most that is held at any millisecond."""
        peak = [0]

        def look():
            peak[0] = max(peak[0], sum(process.memory() for process in box.alive))
            box.clock.callLater(0.001, look)

        look()
        return peak

    def test_idle_ones_are_evicted_before_a_start_of_unknown_size_reaches_the_limit(self):
        box = Managed(450)
        box.deploy("a", size=280, declared=False), box.deploy("b", size=280, declared=False)
        peak = self.watch(box)
        box.call("a", then=2)
        self.assertEqual((box.call("b", then=2).codes, box.starts), ([OK], ["a", "b"]))
        self.assertLessEqual(peak[0], 450 * MB)

    def test_a_start_that_outgrows_the_free_memory_waits_for_the_busy(self):
        box = Managed(450)
        box.deploy("a", size=280, service=3.0), box.deploy("b", size=280, declared=False)
        peak = self.watch(box)
        outcomes = box.call("a", then=1.5), box.call("b", then=6)
        self.assertEqual(([o.codes for o in outcomes], box.starts), ([[OK]] * 2, ["a", "b", "b"]))
        self.assertLessEqual(peak[0], 455 * MB)

    def test_what_a_first_call_loads_is_counted_at_once_and_at_the_next_start(self):
        box = Managed(300)
        lazy = box.deploy("lazy", size=20, service=1.0, declared=False)
        box.deploy("other", size=200)
        box.call("other", then=2), box.call("lazy", then=1.5)
        box.alive[1].holds = 210 * MB
        box.clock.advance(0.06)
        self.assertEqual((box.warm, lazy.resident.footprint), (["lazy"], 210 * MB))
        box.call("other", then=5), box.call("lazy", then=1.5)
        self.assertEqual((box.warm, box.manager.used), (["lazy"], 210 * MB))

    def test_the_limit_is_restored_though_every_lambda_stays_busy(self):
        box = Managed(300)
        for name in "ab":
            box.deploy(name, size=100, declared=False)
            box.keep_calling(name, clients=2)
        box.clock.advance(10)
        box.alive[0].holds = 250 * MB
        box.clock.advance(0.6)
        self.assertLessEqual(box.manager.used, 300 * MB)
        self.assertEqual(len(box.warm), 1)


class Waiting(SynchronousTestCase):
    def test_a_chain_of_long_calls_does_not_starve_one_that_waits_for_memory(self):
        box = Managed(100)
        box.deploy("a", each=9), box.deploy("b")
        box.call("a", then=2)
        process, waiter = box.alive[0], None
        for second in range(60):
            for process.service in [9.0] * (second % 4 == 0) + [0.01] * 5:
                box.call("a", then=0.02)
            waiter = box.call("b") if second == 1 else waiter
            box.clock.advance(0.9)
        self.assertLess(waiter.times[0], 25)

    def test_small_lambdas_do_not_pass_a_large_one_for_ever(self):
        box = Managed(100)
        box.deploy("large")
        for name in "abcd":
            box.deploy(name, size=30, start_up=0.5)
            box.keep_calling(name, clients=2)
            box.clock.advance(0.7)
        self.assertEqual(box.call("large", then=15).codes, [OK])

    def test_a_call_that_times_out_says_what_it_waited_for(self):
        box = Managed(100)
        box.deploy("a", service=50.0), box.deploy("b")
        causes = [box.call(name, then=0.6, timeout=0.5)[0].message for name in "a"]
        box.call("a", then=1)
        causes += [box.call(name, then=0.6, timeout=0.5)[0].message for name in "ab"]
        for cause, awaited in zip(causes, ["start", "a free worker", "memory"], strict=True):
            self.assertIn(awaited, cause)


class Evicting(SynchronousTestCase):
    def test_the_least_worth_goes(self):
        box = Managed(200)
        for name in ("often", "once", "new"):
            box.deploy(name)
        for _ in range(10):
            box.call("often", then=3)
        box.call("once", then=2)
        box.call("new", then=2)
        self.assertEqual(box.warm, ["new", "often"])

    def test_a_running_call_is_waited_for(self):
        box = Managed(100)
        box.deploy("long", service=50.0)
        box.deploy("other")
        long, other = box.call("long", then=2), box.call("other", then=60)
        self.assertEqual((long.times, round(other.times[0], 2)), ([51.0], 52.01))

    def test_two_that_do_not_fit_take_turns(self):
        for clients in (1, 3):
            box = Managed(100)
            box.deploy("a", start_up=0.5), box.deploy("b", start_up=0.5)
            delays = [box.keep_calling(name, clients) for name in "ab"]
            box.clock.advance(60)
            for each in delays:
                self.assertGreater(len(each), 1700)  # Of 2,500 to 3,000 if starts were free.
                self.assertLess(max(each), 2.6)
            self.assertEqual(box.peak, 100 * MB)

    def test_further_instances_make_way_though_busy_and_pinned(self):
        box = Managed(300)
        box.deploy("a", start_up=0.1, service=0.2, instances=3), box.deploy("b", start_up=0.1)
        box.manager.obey([Order("a", PINNED, hold=True)])
        box.keep_calling("a", clients=6)
        box.clock.advance(5)
        self.assertEqual(box.warm, ["a"] * 3)
        self.assertEqual((box.call("b", then=0.85).codes, box.warm), ([OK], ["a", "a", "b"]))

    def test_one_endless_call_does_not_hold_up_its_lambdas_others(self):
        box = Managed(100)
        box.deploy("a", service=20.0, each=2), box.deploy("b")
        box.call("a", then=2)
        box.alive[0].service = 0.01
        delays, other = box.keep_calling("a"), box.call("b", then=15)
        self.assertLess(max(delays), 0.1)
        self.assertGreater(len(delays), 1000)
        box.clock.advance(6)
        self.assertEqual(other.codes, [OK])

    def test_what_is_pinned_stays_and_the_refusal_says_so(self):
        box = Managed(150)
        box.deploy("a"), box.deploy("b")
        box.manager.obey([Order("a", PINNED, hold=True)])
        box.manager.forget_orders()
        box.clock.advance(10_000)
        (response,) = box.call("b", then=5)
        self.assertEqual((box.warm, response.code), (["a"], Code.OVERLOADED))
        self.assertIn("always warm", response.message)

    def test_an_order_evicts_only_lesser_ones(self):
        box = Managed(100)
        box.deploy("a"), box.deploy("b")
        box.call("a", then=2)
        for worth, warm in ((1.0, ["a"]), (3.0, ["b"])):
            box.manager.obey([Order("a", 2.0), Order("b", worth, hold=True)])
            box.clock.advance(2)
            self.assertEqual(box.warm, warm)

    def test_less_memory_after_a_reload_is_honoured(self):
        box = Managed(300)
        for name in "abc":
            box.deploy(name)
            box.call(name, then=2)
        box.manager.configure(Capacity(100 * MB))
        box.clock.advance(1)
        self.assertEqual(len(box.warm), 1)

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
        box = Managed(130)
        for name, (size, start_up, service, most, stopping) in zip("abcd", lambdas, strict=True):
            box.deploy(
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
                box.manager.obey([Order(name, 1.0, hold=True)])
            outcome = box.call(name, then=pause)
            if chance == 1 and outcome.ticket:
                outcome.ticket.cancel()
            else:
                outcomes.append(outcome)
        box.manager.forget_orders()
        box.clock.advance(10 * len(calls) + 10)
        self.assertEqual([outcome.codes for outcome in outcomes], [[OK]] * len(outcomes))
        self.assertLessEqual(box.peak, 130 * MB)
        self.assertEqual(box.manager.used, sum(process.holds for process in box.alive))


class Versions(SynchronousTestCase):
    def test_old_calls_finish_on_the_old_version(self):
        box, notes = Managed(200), []
        old = box.deploy("a", label="old", service=5.0)
        running, queued = box.call("a", then=1.5), box.call("a")
        new = box.add("a", label="new")
        new.warm_up(notes.append)
        box.clock.advance(1.5)
        box.serve(new)
        box.manager.remove(old, lambda: notes.append("gone"))
        later = box.call("a", then=10)
        self.assertEqual([o[0].output for o in (running, queued, later)], [b"old", b"old", b"new"])
        self.assertEqual((notes, box.warm, box.cold_starts[0]), (["", "gone"], ["new"], 0.0))

    def test_versions_that_do_not_both_fit_swap_once(self):
        box = Managed(450)
        old = box.deploy("a", label="old", size=280, declared=False, revision=1)
        delays = box.keep_calling("a", clients=3)
        box.clock.advance(5)
        new = box.add("a", label="new", size=280, declared=False, revision=2)
        new.warm_up(lambda cause: box.clock.callLater(0.5, switch))

        def switch():
            box.serve(new)
            box.manager.remove(old)

        box.clock.advance(10)
        count = len(delays)
        box.clock.advance(1)
        self.assertEqual((box.starts, box.peak), (["old", "new"], 280 * MB))
        self.assertGreater(len(delays), count + 90)
        self.assertLess(max(delays), 1.6)

    def test_the_old_version_returns_if_the_switch_does_not_come(self):
        box = Managed(100)
        box.deploy("a", label="old", revision=1)
        box.add("a", label="new", revision=2).warm_up(lambda cause: None)
        self.assertEqual(box.call("a", then=7.1)[0].output, b"old")

    def test_a_pinned_version_makes_way_for_its_successor(self):
        box, notes = Managed(100), []
        box.deploy("a", label="old")
        box.manager.obey([Order("a", PINNED, hold=True)])
        box.clock.advance(2)
        box.add("a", label="new").warm_up(notes.append)
        box.clock.advance(2)
        self.assertEqual((notes, box.warm), ([""], ["new"]))

    def test_stopping_ends_every_instance(self):
        box, notes = Managed(200), []
        box.deploy("a", stopping=1.0), box.deploy("b")
        box.call("a", then=2)
        starting = box.call("b")
        box.manager.stop(lambda: notes.append(box.clock.now))
        box.clock.advance(5)
        self.assertEqual((notes, box.warm, starting.codes), ([3.0], [], [Code.UNAVAILABLE]))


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


class TwoEvictions(SynchronousTestCase):
    def test_a_small_lambda_does_not_keep_taking_the_room_that_was_made_for_a_large_one(self):
        box = Managed(250)
        box.deploy("a", stopping=0.01)
        box.deploy("b", stopping=0.02)
        box.deploy("large", size=200)
        for name in "ab":
            box.keep_calling(name, clients=2)
        box.clock.advance(2)
        self.assertEqual(box.call("large", then=10).codes, [OK])
