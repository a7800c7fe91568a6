import statistics

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code
from edged.computer.config import Linear, QueueConfig, SimulatedLambda
from tests.support.logic import Bench, quick, run_until


def by_size(workers, **fields):
    """A lambda that takes a second, and a byte of memory, for each byte of input."""
    return SimulatedLambda(workers, Linear(0, 1), Linear(0, 1), **fields)


class WorkedExamples(SynchronousTestCase):
    """The paper's figures give the order of events but no numbers, so these are worked by hand."""

    def test_two_workers_share_one_core_and_the_third_task_waits(self):
        bench = Bench(work=by_size(2))
        self.assertEqual(bench.call(4, dry=True)[0].estimate, 4)
        first, second, third = bench.call(4, at=0), bench.call(6, at=1), bench.call(1, at=2)
        # The first has 3 left at 1 and half the core. The third starts at 7, and its end brings
        # the second's forward from 13 to 11.
        self.assertEqual(bench.ends(first, second, third), [7, 11, 9])
        self.assertEqual([o[0].processing_time for o in (first, second, third)], [7, 10, 7])

    def test_a_task_short_of_memory_blocks_one_that_would_fit(self):
        bench = Bench(memory=8, work=by_size(2))
        first, second, third = bench.call(4, at=0), bench.call(6, at=1), bench.call(1, at=2)
        self.assertEqual(bench.ends(first, second, third), [4, 11, 6])


class Scheduling(SynchronousTestCase):
    def test_a_task_uses_one_core_at_most(self):
        bench = Bench(cores=2, work=by_size(8))
        self.assertEqual(bench.ends(bench.call(2), bench.call(2), bench.call(4)), [3, 3, 5])

    def test_a_container_short_of_workers_blocks_no_other(self):
        bench = Bench(cores=2, work=by_size(1), other=by_size(1))
        calls = bench.call(5), bench.call(5), bench.call(1, name="other")
        self.assertEqual(bench.ends(*calls), [5, 10, 1])

    def test_memory_blocks_other_containers(self):
        bench = Bench(cores=4, memory=8, work=by_size(2), other=by_size(1))
        calls = bench.call(5), bench.call(5), bench.call(1, name="other")
        self.assertEqual(bench.ends(*calls), [5, 10, 6])

    def test_withdrawing_the_blocker_lets_those_behind_start(self):
        bench = Bench(cores=4, memory=8, work=by_size(3))
        first, blocker, small = bench.call(5), bench.call(5), bench.call(1)
        run_until(bench.clock, 2)
        blocker.ticket.cancel()
        self.assertEqual(bench.ends(first, small), [5, 3])
        self.assertEqual(blocker, [])

    def test_a_task_that_can_never_fit_is_refused_at_once(self):
        bench = Bench(memory=8, work=by_size(2))
        for dry in (False, True):
            [refusal] = bench.call(9, dry=dry)
            self.assertEqual(refusal.code, Code.OVERLOADED)
            self.assertIn("memory", refusal.message)
        self.assertEqual((bench.computer.present, bench.recorder.rows["executions"]), (0, []))

    def test_a_change_of_speed_applies_to_the_work_that_is_left(self):
        bench = Bench(work=by_size(1))
        call = bench.call(4)
        run_until(bench.clock, 2)
        bench.processor.set_speed(0.5)
        self.assertEqual(bench.ends(call), [6])

    def test_load_is_the_busy_share_of_the_second_before_the_call(self):
        bench = Bench(cores=4, work=by_size(4))
        bench.computer.start()
        bench.call(1, at=0.5)
        late = bench.call(1, at=1.25)
        run_until(bench.clock, 3)
        self.assertEqual(late[0].load, 0.125)
        self.assertEqual([row[2] for row in bench.recorder.rows["loads"]], [0.125, 0.3125, 0.0625])

    def test_output_size(self):
        bench = Bench(work=by_size(1, output=Linear(10, 2)))
        call = bench.call(3)
        bench.ends(call)
        self.assertEqual(bytes(call[0].output), bytes(16))

    def test_noise_is_seeded_with_mean_one(self):
        def times(seed):
            bench = Bench(cores=1500, seed=seed, work=by_size(1500, noise=0.5))
            return bench.ends(*(bench.call(1) for _ in range(1500)))

        sample = times(1)
        self.assertEqual(sample, times(1))
        self.assertNotEqual(sample, times(2))
        self.assertApproximates(statistics.mean(sample), 1, 0.05)
        self.assertApproximates(statistics.stdev(sample), 0.5, 0.05)

    def test_a_call_has_the_same_noise_on_every_computer_and_at_every_try(self):
        def times(*ids):
            bench = Bench(cores=9, work=by_size(9, noise=1.0))
            return bench.ends(*(bench.call(1, call_id=call_id) for call_id in ids))

        first, second, again = times(7, 8, 7)
        self.assertNotEqual(first, second)
        self.assertEqual([again, *times(8, 7)], [first, second, first])

    def test_a_service_time_has_the_sharing_of_cores_but_not_the_wait_for_a_worker(self):
        bench = Bench(work=by_size(2))
        calls = bench.call(4, at=0), bench.call(6, at=1), bench.call(1, at=2)
        bench.ends(*calls)
        self.assertEqual([call[0].service_time for call in calls], [7, 10, 2])

    def test_sharing_cores_does_not_inflate_the_expected_wait(self):
        bench = Bench(cores=2, work=by_size(16, noise=0.3))
        for _ in range(400):
            bench.call(1)
        run_until(bench.clock, 100)
        self.assertApproximates(bench.computer.lambdas["work"].time_for(100), 50, 15)

    arrivals = st.lists(
        st.tuples(st.floats(0, 3), st.integers(0, 10), st.sampled_from(["work", "other"])),
        min_size=1,
        max_size=15,
    )

    @quick
    @given(arrivals, st.integers(1, 3), st.integers(10, 30))
    def test_dry_is_exact_and_every_operation_is_done_once(self, arrivals, cores, memory):
        bench = Bench(cores, memory, work=by_size(2), other=by_size(3))
        calls = []
        for gap, size, name in arrivals:
            [dry] = bench.call(size, bench.clock.seconds() + gap, name, dry=True)
            calls.append(bench.call(size, name=name))
        bench.ends(*calls)
        self.assertAlmostEqual(calls[-1][0].processing_time, dry.estimate, places=6)
        work = sum(size for _, size, _ in arrivals)
        self.assertAlmostEqual(bench.processor.sample() * cores * 1e6, work, places=5)
        self.assertEqual([call.codes for call in calls], [[OK]] * len(calls))


class Admission(SynchronousTestCase):
    def test_expired_work_is_dropped_and_running_work_is_answered_on_time(self):
        bench = Bench(work=by_size(1))
        running, queued = bench.call(5, timeout=3), bench.call(5, timeout=2)
        patient = bench.call(1)
        self.assertEqual(bench.ends(running, queued, patient), [3, 2, 6])
        self.assertEqual(running.codes + queued.codes, [Code.DEADLINE_EXCEEDED] * 2)
        self.assertEqual([row[4] for row in bench.recorder.rows["executions"]], [5, 1])
        self.assertEqual((bench.computer.present, bench.computer.bytes_present), (0, 0))

    def test_queues_are_bounded_in_calls_and_in_bytes(self):
        for queue, accepted in ((QueueConfig(calls=2), 3), (QueueConfig(bytes=45), 4)):
            bench = Bench(queue=queue, work=by_size(1))
            calls = [bench.call(10) for _ in range(6)]
            expected = [[]] * accepted + [[Code.OVERLOADED]] * (6 - accepted)
            self.assertEqual([call.codes for call in calls], expected)

    def test_stopping_answers_everyone(self):
        bench = Bench(work=by_size(1))
        running, queued = bench.call(5), bench.call(5)
        bench.computer.stop()
        self.assertEqual(running.codes + queued.codes, [Code.FAILED, Code.UNAVAILABLE])
