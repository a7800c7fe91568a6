"""On a fake clock: how a computer's queue is shared among clients."""

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Response
from edged.computer.config import Linear, QueueConfig, SimulatedLambda
from edged.computer.fair_queue import SHORT_QUEUE
from tests.support.logic import Bench, quick, run_until
from tests.support.servers import served_by

GREEDY, POLITE = 1, 2
UNBOUNDED = {"wait": 1e9}


def simulated(workers=1, **queue):
    """Each call takes a second."""
    work = SimulatedLambda(workers, Linear(1))
    return Bench(workers, queue=QueueConfig(**UNBOUNDED | queue), work=work)


def pooled(workers=1, **queue):
    bench = Bench()
    runner = served_by(
        lambda _, done: bench.clock.callLater(1, done, Response(OK)), workers, bench.clock
    )
    bench.computer.install({"work": runner}, [], QueueConfig(**UNBOUNDED | queue))
    return bench


def flood(bench, count, client=GREEDY, size=0):
    return [bench.call(size, client=client) for _ in range(count)]


def codes(outcomes):
    return [outcome[0].code for outcome in outcomes]


class Simulated(SynchronousTestCase):
    bench = staticmethod(simulated)

    def test_a_call_passes_a_flood_which_keeps_its_order(self):
        bench = self.bench()
        greedy, polite = flood(bench, 100), bench.call(0, client=POLITE)
        # It waits for the running call, the spare one, and the flood's turn.
        self.assertEqual(bench.ends(polite), [4])
        self.assertEqual(bench.ends(*greedy), [1, 2, 3, *range(5, 102)])

    def test_a_short_queue_or_an_unfair_one_keeps_the_order_of_arrival(self):
        for count, fair in ((SHORT_QUEUE + 1, True), (100, False)):
            bench = self.bench(fair=fair)
            flood(bench, count)
            self.assertEqual(bench.ends(bench.call(0, client=POLITE)), [count + 1])

    def test_floods_get_equal_shares_whenever_they_began(self):
        bench = self.bench(workers=4)
        floods = [flood(bench, 200, client) for client in (1, 2, 3)]
        run_until(bench.clock, 75.5)
        for outcomes in floods:
            self.assertApproximates(sum(map(len, outcomes)), 100, 4)

    def test_a_flood_is_refused_for_a_wait_that_others_are_spared(self):
        bench = self.bench(wait=50)
        bench.call(0)
        run_until(bench.clock, 2)  # It has learnt how long a call takes.
        greedy = flood(bench, 100)
        self.assertLess(bench.call(0, client=POLITE, dry=True)[0].estimate, 5)
        self.assertGreater(bench.call(0, client=GREEDY, dry=True)[0].estimate, 50)
        polite, late = bench.call(0, client=POLITE, timeout=6), bench.call(0, client=GREEDY)
        bench.ends()
        self.assertEqual(codes(greedy), [OK] * 51 + [Code.OVERLOADED] * 49)
        self.assertEqual(codes([polite, late]), [OK, Code.OVERLOADED])

    def test_in_a_full_queue_the_floods_newest_call_gives_way(self):
        for bound in ({"calls": 19}, {"bytes": 2000}):
            bench = self.bench(**bound)
            greedy = flood(bench, 20, size=100)
            polite, late = bench.call(100, client=POLITE), bench.call(100, client=GREEDY)
            bench.ends()
            self.assertEqual(codes(greedy), [OK] * 19 + [Code.OVERLOADED])
            self.assertEqual(codes([polite, late]), [OK, Code.OVERLOADED])

    def test_equal_clients_take_nothing_from_each_other(self):
        for bound in ({"calls": 19}, {"bytes": 2000}):
            bench = self.bench(**bound)
            outcomes = [bench.call(100, client=client) for client in range(21)]
            bench.ends()
            self.assertEqual(codes(outcomes), [OK] * 20 + [Code.OVERLOADED])


class Pooled(Simulated):
    bench = staticmethod(pooled)

    def test_a_replaced_lambda_is_not_idle_while_calls_are_parked(self):
        bench = self.bench()
        outcomes, idle = flood(bench, 20) + flood(bench, 20, POLITE), []
        bench.computer.lambdas["work"].runner.retire("", lambda: idle.append(bench.clock.seconds()))
        bench.computer.install({}, [], QueueConfig())
        bench.ends()
        self.assertEqual((codes(outcomes), idle), ([OK] * 40, [40]))


class Invariants(SynchronousTestCase):
    @quick
    @given(
        st.sampled_from([simulated, pooled]),
        st.lists(
            st.tuples(st.integers(1, 3), st.integers(1, 15), st.sampled_from([0, 3.5, "cancel"])),
            max_size=12,
        ),
    )
    def test_every_call_ends_once_no_worker_idles_and_nothing_is_left(self, kind, bursts):
        bench = kind(workers=2, calls=30)
        stats, kept = bench.computer.lambdas["work"], []
        for client, count, fate in bursts:
            timeout = 0 if fate == "cancel" else fate
            outcomes = [bench.call(1, client=client, timeout=timeout) for _ in range(count)]
            if fate == "cancel":
                for outcome in filter(lambda outcome: outcome.ticket, outcomes):
                    outcome.ticket.cancel()
            else:
                kept += outcomes
            run_until(bench.clock, bench.clock.seconds() + 0.7)
            self.assertGreaterEqual(stats.present - stats.queue.parked, min(stats.present, 3))
        bench.ends()
        self.assertEqual([len(outcome) for outcome in kept], [1] * len(kept))
        left = (bench.computer.present, bench.computer.bytes_present, stats.queue.parked)
        self.assertEqual((left, stats.queue.clients), ((0, 0, 0), {}))

    def test_parked_calls_that_take_no_time_do_not_deepen_the_stack(self):
        bench = Bench(work=SimulatedLambda(1, Linear(0, 1)))
        outcomes = [bench.call(1, client=GREEDY), *flood(bench, 900), *flood(bench, 900, POLITE)]
        self.assertEqual(set(bench.ends(*outcomes)), {1})
