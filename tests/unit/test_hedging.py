"""Hedging, and the chain of stages, on a fake clock."""

from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Offer, Response
from edged.dispatcher.stages.hedging import Hedging
from tests.support.logic import ScriptedComputer, run_until
from tests.unit.test_dispatcher_logic import Bench
from tools.bench.hedging import simulate


class Streaming(ScriptedComputer):
    """It begins a stream after `opens` seconds, if that is set."""

    opens = None

    def handle(self, request, reply):
        if self.opens is not None:
            self.clock.callLater(self.opens, request.outlet.open, Response(OK), None)
        return super().handle(request, reply)


class Heads(list):
    def open(self, head, source):
        self.append(head)


class Hedges(SynchronousTestCase):
    def prepare(self, **offer):
        """Two computers, of which the first has answered 100 calls in 10 ms and now needs 0.5 s."""
        self.bench = bench = Bench()
        self.first, self.second = Streaming(bench.clock, "a"), Streaming(bench.clock, "b")
        for computer in (self.first, self.second):
            offers = [Offer("work", 8, 8, **{"hedge": True} | offer)]
            bench.dispatcher.endpoints.join(computer.name, offers, computer)
        self.first.fields = {"processing_time": 0.01, "service_time": 0.01}
        for _ in range(100):
            bench.call(then=0.1)
        self.first.delay = 0.5
        bench.outcomes.clear(), bench.recorder.rows["dispatches"].clear()
        return bench

    def test_a_stage_that_is_not_in_use_is_not_on_the_path(self):
        dispatcher = self.prepare().dispatcher
        self.assertEqual(dispatcher.handle, dispatcher.stage(Hedging).handle)
        dispatcher.endpoints.leave("b")
        self.assertEqual(dispatcher.handle, dispatcher.forward)

    def test_the_first_answer_wins_and_the_other_attempt_is_cancelled(self):
        for delay, winner, loser in ((0.01, (2, "b"), (1, "a")), (0.9, (1, "a"), (2, "b"))):
            bench = self.prepare()
            self.second.delay = delay
            bench.call(then=2)
            self.assertEqual([each.responder for each in bench.outcomes], [winner[1]])
            self.assertEqual(bench.attempts(), [(*winner, "OK"), (*loser, "CANCELLED")])
            counted = bench.dispatcher.outcomes.counters()["calls"]
            self.assertEqual((counted, bench.dispatcher.bytes_in_flight), ({"OK": 101}, 0))

    def test_a_hedge_that_fails_leaves_the_call_to_the_first(self):
        bench = self.prepare()
        self.second.code = Code.FAILED
        bench.call()
        self.assertEqual(bench.attempts(), [(2, "b", "FAILED"), (1, "a", "OK")])
        self.assertEqual(bench.outcomes.codes, [OK])

    def test_a_cancel_or_a_deadline_ends_both_attempts_and_counts_once(self):
        for code in (Code.CANCELLED, Code.DEADLINE_EXCEEDED):
            bench = self.prepare()
            self.second.delay = 0.5
            ticket = bench.call(then=0.1, timeout=0.3)
            if code is Code.CANCELLED:
                ticket.cancel()
            run_until(bench.clock, 100)
            self.assertEqual((self.second.calls, bench.dispatcher.in_flight), (1, 0))
            self.assertEqual(bench.dispatcher.outcomes.failures, {code: 1})
            self.assertEqual(bench.outcomes.codes, [code] * (code is not Code.CANCELLED))

    def test_what_must_not_run_twice_is_never_hedged(self):
        for offer, fields in (({"retry": False}, {}), ({}, {"no_retry": 1}), ({"hedge": 0}, {})):
            self.prepare(**offer).call(**fields)
            self.assertEqual(self.second.calls, 0)

    def test_a_stream_that_has_begun_is_not_hedged_and_the_first_to_begin_wins(self):
        for opens, attempts in ((0.001, ["OK"]), (0.1, ["CANCELLED", "OK"])):
            bench, heads = self.prepare(), Heads()
            self.first.opens, self.second.opens, self.second.delay = opens, 0.2, 0.3
            bench.call(outlet=heads)
            self.assertEqual([code for *_, code in bench.attempts()], attempts)
            self.assertEqual((len(heads), bench.outcomes[0].responder), (1, "a"))

    def test_at_most_5_percent_are_hedged(self):
        bench = self.prepare()
        for number in range(900):
            self.first.delay = 0.01 if number % 4 else 0.09
            bench.dispatcher.endpoints.pools["work"].members[
                bench.dispatcher.endpoints.computers["a"]
            ].delay = 0.01
            bench.call(then=0.1)
        self.assertIn(self.second.calls, range(45, 51))


class InTheLab(SynchronousTestCase):
    def test_it_cuts_the_tail_of_stalls(self):
        plain, hedged = simulate({"computer.lambdas.work.hedge": False}), simulate({})
        self.assertLess(hedged.p99, 0.4 * plain.p99)
        self.assertTrue(plain.hedged == 0 < hedged.hedged <= 0.05)

    def test_it_stops_under_overload(self):
        self.assertLess(simulate({"workloads.calls.rate": 350, "duration": 20}).hedged, 0.002)
