from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code
from edged.client.failover import Failover
from edged.net.wire.connection import Wire
from tests.support.logic import Outcomes, quick, request, run_until
from tests.support.remotes import Remote


class FailoverCase(SynchronousTestCase):
    def build(self, a=None, b=None, by_estimate=False):
        self.clock = Clock()
        self.a, self.b = Remote(self.clock, "a", **a or {}), Remote(self.clock, "b", **b or {})
        connectors = {"a:1": self.a.connector, "b:1": self.b.connector}
        self.failover = Failover(Wire(self.clock), connectors, by_estimate=by_estimate)
        self.outcomes = Outcomes(self.clock)

    def call(self, wait=0.5, retry=True, **fields):
        ticket = self.failover.handle(request(**fields), self.outcomes, retry)
        self.wait(wait)
        return ticket

    def wait(self, seconds):
        run_until(self.clock, self.clock.seconds() + seconds)

    def assert_answered_by(self, *names):
        self.assertEqual([(r.code, r.responder) for r in self.outcomes], [(OK, n) for n in names])


class MovingOn(FailoverCase):
    def test_a_call_survives_its_dispatcher_which_is_used_again_once_back(self):
        self.build(a={"delay": 1})
        self.call()
        self.a.kill()
        self.call()
        self.a.revive()
        self.wait(3)
        self.call(2)
        self.assert_answered_by("b", "b", "a")
        self.assertApproximates(self.b.script.timeouts[0], 29.5, 0.01)

    def test_a_frozen_dispatcher_costs_one_wait(self):
        self.build()
        self.call()
        self.a.frozen = True
        self.call(2)
        self.call(0.02)
        self.assert_answered_by("a", "b", "b")

    def test_a_frozen_dispatcher_is_found_out_under_short_deadlines_too(self):
        self.build()
        self.call()
        self.a.frozen = True
        for _ in range(6):
            self.call(0.6, timeout=0.1)
        self.assertEqual(self.outcomes.codes[1], Code.DEADLINE_EXCEEDED)
        self.assertEqual(self.outcomes.codes[-2:], [OK, OK])

    def test_a_long_call_is_not_taken_for_silence(self):
        self.build(a={"delay": 20})
        self.call(21)
        self.assert_answered_by("a")

    def test_a_draining_dispatcher_gets_no_real_call_until_it_serves_again(self):
        self.build()
        self.a.script.code = Code.UNAVAILABLE
        for _ in range(10):
            self.call()
        self.assertEqual(self.a.script.calls, 1)
        self.a.revive()
        for _ in range(4):
            self.call()
        self.assertEqual(self.outcomes.codes, [OK] * 14)
        self.assertEqual(self.outcomes[-1].responder, "a")

    def test_only_faults_of_the_dispatcher_move_a_call(self):
        for code in (Code.BAD_INPUT, Code.FAILED, Code.OVERLOADED, Code.DEADLINE_EXCEEDED):
            self.build()
            self.a.script.code = code
            self.call()
            self.assertEqual((self.outcomes.codes, self.b.script.calls), ([code], 0))
        self.build()
        self.a.script.code = Code.UNKNOWN_LAMBDA
        self.call(retry=False)
        self.assert_answered_by("b")

    def test_when_all_fail_every_cause_is_given_with_the_most_telling_code(self):
        self.build(a={"token": "secret"})
        self.b.kill()
        self.call()
        [failure] = self.outcomes
        self.assertEqual(failure.code, Code.UNAUTHORIZED)
        self.assertRegex(failure.message, "a:1: .*token.*; b:1: cannot connect")


class AtMostOnce(FailoverCase):
    def assert_not_repeated(self):
        self.a.kill()
        self.wait(1)
        self.assertEqual((self.outcomes.codes, self.b.script.calls), ([Code.UNAVAILABLE], 0))
        self.assertIn("may have run", self.outcomes[0].message)

    def test_the_caller_can_opt_out(self):
        self.build(a={"delay": 5})
        self.call(retry=False)
        self.assert_not_repeated()

    def test_the_welcome_opts_a_lambda_out(self):
        self.build(a={"delay": 5})
        self.a.opt_out("work")
        self.call()
        self.assert_not_repeated()

    def test_an_opt_out_that_comes_and_goes_during_the_call_holds(self):
        self.build(a={"delay": 5})
        self.call()
        self.a.opt_out("work")
        self.a.opt_out()
        self.wait(0.1)
        self.assert_not_repeated()

    def test_an_opt_out_that_has_ended_binds_no_later_call(self):
        self.build(a={"delay": 5})
        self.a.opt_out("work")
        self.call(dry=True)
        self.a.opt_out("other")
        self.wait(0.1)
        self.call()
        self.a.kill()
        self.wait(1)
        self.assert_answered_by("", "b")

    def test_a_call_that_a_stopping_dispatcher_turned_away_moves_all_the_same(self):
        self.build()
        self.a.script.code = Code.UNAVAILABLE
        self.a.script.fields.update(not_run=True, message="stopping")
        self.call(retry=False)
        self.assert_answered_by("b")

    def test_a_call_that_was_never_sent_moves_all_the_same(self):
        self.build()
        self.a.kill()
        self.call(retry=False)
        self.assert_answered_by("b")


class ByEstimate(FailoverCase):
    def test_the_lowest_estimate_wins_and_only_it_runs_the_call(self):
        self.build({"estimate": 0.05}, {"estimate": 0.02}, by_estimate=True)
        self.call()
        self.a.estimate = 0.01
        self.call()
        self.assert_answered_by("b", "a")
        self.assertEqual((self.a.script.calls, self.b.script.calls), (1, 1))

    def test_the_way_to_a_dispatcher_counts(self):
        self.build({"estimate": 0.04, "latency": 0.01}, {"estimate": 0.05}, by_estimate=True)
        self.call(dry=True)
        self.call()
        self.assert_answered_by("", "b")

    def test_a_frozen_dispatcher_or_a_nonsense_estimate_is_passed_over_quickly(self):
        self.build({"estimate": float("nan")}, by_estimate=True)
        self.call()
        self.a.frozen = True
        self.call(0.05)
        self.assert_answered_by("b", "b")


class Endings(FailoverCase):
    def test_the_deadline_is_kept_here_and_withdraws_the_call(self):
        self.build(a={"delay": 5})
        self.call(1, timeout=0.3)
        self.assertEqual(self.outcomes.codes, [Code.DEADLINE_EXCEEDED])
        self.assertAlmostEqual(self.outcomes.times[0], 0.3)
        self.assertEqual([len(session.calls) for session in self.a.server.sessions], [0])

    def test_closing_answers_calls_and_leaves_no_timer(self):
        self.build(a={"delay": 5})
        self.call()
        self.failover.close()
        self.call(0.01)
        self.assertEqual(self.outcomes.codes, [Code.UNAVAILABLE] * 2)
        self.assertEqual(self.clock.getDelayedCalls(), [])

    @quick
    @given(
        st.booleans(),
        st.lists(
            st.tuples(
                st.sampled_from(["call", "call", "cancel", "kill", "freeze", "drain", "revive"]),
                st.booleans(),
                st.sampled_from([0, 0.002, 0.3, 2]),
            ),
            max_size=25,
        ),
    )
    def test_every_call_not_cancelled_is_answered_exactly_once(self, by_estimate, steps):
        self.build({"delay": 0.4}, {"delay": 0.1}, by_estimate)
        calls, expected = [], []
        for action, flag, wait in steps:
            remote = self.a if flag else self.b
            if action == "call":
                answers = []
                calls.append((self.failover.handle(request(timeout=3), answers.append), answers))
                expected.append(1)
            elif action == "cancel" and calls and calls[-1][0]:
                calls[-1][0].cancel()
                expected[-1] = len(calls[-1][1])
            elif action == "freeze":
                remote.frozen = True
            elif action == "drain":
                remote.script.code = Code.UNAVAILABLE
            elif action in ("kill", "revive"):
                getattr(remote, action)()
            self.wait(wait)
        self.wait(5)
        self.assertEqual([len(answers) for _, answers in calls], expected)
        self.assertEqual(self.failover.calls, {})


class Nearest(FailoverCase):
    def test_it_learns_the_others_and_moves_only_for_a_clear_and_lasting_gain(self):
        self.clock = Clock()
        near, far = (
            Remote(self.clock, "near", latency=0.005),
            Remote(self.clock, "far", latency=0.02),
        )
        far.server.dispatchers = ["far:1", "near:1", "unix:/not/ours"]
        connectors = {"far:1": far.connector, "near:1": near.connector}
        given = {"far:1": far.connector}
        self.failover = Failover(Wire(self.clock), given, discover=connectors.__getitem__)
        self.outcomes = Outcomes(self.clock)
        for latency, seconds in (0.005, 2), (0.022, 5), (0.1, 1), (0.005, 2), (0.1, 5), (0.1, 1):
            self.call(wait=0.3)
            near.latency = latency
            self.wait(seconds)
        self.assert_answered_by("far", "near", "near", "near", "near", "far")
